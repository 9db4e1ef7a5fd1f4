"""`rollwatch backfill`: writes a first dataset from the metrics source."""

import argparse
import time
from collections import Counter
from pathlib import Path
from typing import Any

from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.dates import parse_time
from rollwatch.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--from", dest="start", required=True, metavar="TIME", help="a time, or such as now-14d")
    add("--to", dest="end", default="now", metavar="TIME", help="excluded (default: now)")
    add("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    add("--service", action="append", help="only this service; may be repeated")


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.sources.backfill import Backfill
    from rollwatch.sources.catalog import open_source
    from rollwatch.sources.files.reader import read_dataset
    from rollwatch.sources.files.writer import write_dataset
    from rollwatch.steps.remembering import remember

    now = time.time()
    start, end = (
        parse_time(text, settings.data.timezone, now=int(now)) for text in (args.start, args.end)
    )
    only = {"services": args.service} if args.service else {}
    with open_source(settings, **only) as source:
        backfill = Backfill(source, start, end, now)
        write_dataset(backfill.dataset, args.out, metrics_format="parquet")
    rollouts = Counter(each.services[0] for each in backfill.dataset.deployments)
    if rollouts:
        # From the files, so that the source is not asked for everything again.
        remember(read_dataset(args.out, settings), settings, "source")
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
