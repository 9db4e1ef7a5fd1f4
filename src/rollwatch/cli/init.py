"""`rollwatch init`: writes the first settings, from what a metrics source holds."""

import argparse
import time
from pathlib import Path

from rollwatch.cli.output import print_json, printable
from rollwatch.errors import InputError
from rollwatch.settings import Settings
from rollwatch.settings.loading import DEFAULT_FILE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It also reads ROLLWATCH_* variables, and leaves secrets out of the file."
    add = parser.add_mutually_exclusive_group().add_argument
    add("--prometheus", metavar="URL", help="Prometheus, Thanos, Mimir or VictoriaMetrics")
    add("--datadog", metavar="SITE", help="such as datadoghq.eu, with DD_API_KEY and DD_APP_KEY")
    add("--cloudwatch", metavar="REGION", help="with AWS's usual credentials")
    add = parser.add_argument
    add("--loki", metavar="URL", help="logs, in which new kinds of error are looked for")
    add("--out", type=Path, default=DEFAULT_FILE, metavar="FILE", help="default: rollwatch.toml")


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.admin.first_settings import as_toml, coverage_lines, listed, look_at
    from rollwatch.core.files import atomic_file

    if args.out.exists():
        raise InputError(f"{args.out} exists already. Move it away, or name another with --out")
    keys = {"prometheus": "url", "datadog": "site", "cloudwatch": "region", "loki": "url"}
    named = {name: {key: vars(args)[name]} for name, key in keys.items() if vars(args)[name]}
    found = look_at(settings.changed(**named), time.time())
    with atomic_file(args.out) as scratch:
        scratch.write_text(as_toml(found), encoding="utf-8")
    if args.json:
        about = {"metrics": found.metrics, "services": found.services, "calls": found.calls}
        coverage = {service: one.as_json() for service, one in found.coverage.items()}
        print_json({"file": str(args.out), "source": found.source, **about, "coverage": coverage})
        return 0
    config = "" if args.out == DEFAULT_FILE else f" --config {args.out}"
    lines = [
        f"Wrote {args.out}.",
        f"  Services: {listed(found.services)}",
        f"  Metrics: {listed(found.metrics)}",
        f"  Calls between services: {len(found.calls)}",
        *(f"  {one.why}" for one in found.proposals if one.key in (None, "preset", "classes")),
        *(
            f"  Loki: {one.why}"
            for one in found.of_logs
            if one.why and one.key in (None, "selector")
        ),
        f"  {found.check}",
        "What it can see of each service:" * bool(found.coverage),
        *(f"  {line}" for line in coverage_lines(found, with_covered=True)),
        f"Next, see what it would have done to past rollouts: rollwatch backtest{config}",
    ]
    print(*map(printable, filter(str.strip, lines)), sep="\n")
    return 0
