"""`rollwatch backfill`: writes a first dataset from Prometheus."""

import argparse
import re
import time
from collections import Counter
from pathlib import Path
from typing import Any

from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.settings import Settings

UNITS = {"m": 60, "h": 3600, "d": 86_400, "w": 604_800}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--from", dest="start", required=True, metavar="TIME", help="a time, or such as now-14d")
    add("--to", dest="end", default="now", metavar="TIME", help="excluded (default: now)")
    add("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    add("--service", action="append", help="only this service; may be repeated")


def _time(text: str, now: float, zone: str) -> int:
    from rollwatch.sources.files.formats.times import parse_time

    relative = re.fullmatch(r"now(?:-([0-9]{1,3})([mhdw]))?", text)
    if relative is None:
        return parse_time(text, zone)
    return int(now) - (int(relative[1]) * UNITS[relative[2]] if relative[1] else 0)


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.sources.backfill import Backfill
    from rollwatch.sources.files.writer import write_dataset
    from rollwatch.sources.prometheus.source import PrometheusSource

    now = time.time()
    start, end = (_time(text, now, settings.data.timezone) for text in (args.start, args.end))
    if args.service:
        settings = settings.changed(prometheus={"services": args.service})
    with PrometheusSource(settings.prometheus) as source:
        backfill = Backfill(source, start, end, now)
        write_dataset(backfill.dataset, args.out, metrics_format="parquet")
    rollouts = Counter(each.services[0] for each in backfill.dataset.deployments)
    services: list[dict[str, Any]] = [
        {
            "service": service,
            "points": sum(counts.values()),
            "rollouts": rollouts[service],
            "empty_metrics": [metric for metric, count in counts.items() if not count],
        }
        for service, counts in backfill.points.items()
    ]
    if args.json:
        print_json({"out": str(args.out), "rollouts": rollouts.total(), "services": services})
        return 0
    rows = [
        (each["service"], each["points"], each["rollouts"], " ".join(each["empty_metrics"]) or None)
        for each in services
    ]
    print_table(("service", "points", "rollouts", "metrics with no data"), rows)
    if not rollouts:
        print("\nFound no past rollouts. Add a deployments.csv, or train on the metrics alone.")
    print(printable(f"Next: rollwatch run --data {args.out}"))
    return 0
