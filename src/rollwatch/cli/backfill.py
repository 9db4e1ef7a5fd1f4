"""`rollwatch backfill`: writes a first dataset from the metrics source."""

import argparse
import time
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rollwatch.cli.main import named
from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.dates import parse_time
from rollwatch.core.slices import slice_of
from rollwatch.core.wording import number
from rollwatch.settings import Settings

if TYPE_CHECKING:
    from rollwatch.sources.backfill import Cost


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--from", dest="start", required=True, metavar="TIME", help="a time, or such as now-14d")
    add("--to", dest="end", default="now", metavar="TIME", help="excluded (default: now)")
    add("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    add("--service", action="append", type=named, help="only this service; may be repeated")
    add_reading_arguments(parser)


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--estimate", action="store_true", help="find the rollouts, say what it costs, and stop")
    add("--fresh", action="store_true", help="ask the source again for what an earlier run read")


def print_cost(cost: "Cost", as_json: bool) -> int:
    if as_json:
        print_json({"cost": vars(cost)})
    else:
        row = cost.services, number(cost.days, 2), cost.rollouts, cost.expected
        print_table(("services", "days", "rollouts", "queries, about"), [row])
    return 0


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.sources import readings
    from rollwatch.sources.backfill import Backfill
    from rollwatch.sources.catalog import open_source
    from rollwatch.sources.files.reader import read_dataset
    from rollwatch.sources.files.writer import write_dataset
    from rollwatch.steps.remembering import remember

    now = time.time()
    start, end = (
        parse_time(text, settings.data.timezone, now=int(now)) for text in (args.start, args.end)
    )
    with open_source(settings) as source:
        store = readings.sweep(settings, now)
        backfill = Backfill(source, start, end, now, args.service or (), store, args.fresh)
        if args.estimate:
            return print_cost(backfill.cost, args.json)
        write_dataset(
            backfill.dataset, args.out, metrics_format="parquet", decimal=settings.data.decimal
        )
        backfill.discard()
    rollouts = Counter(each.services[0] for each in backfill.dataset.deployments)
    if rollouts:
        # From the files, so that the source is not asked for everything again.
        remember(read_dataset(args.out, settings), settings, "source")
    services: list[dict[str, Any]] = [
        {
            "service": service,
            "points": sum(counts.values()),
            "rollouts": rollouts[service],
            "empty_metrics": [
                metric for metric, count in counts.items() if not count and not slice_of(metric)
            ],
        }
        for service, counts in backfill.points.items()
    ]
    if args.json:
        found = {"rollouts": rollouts.total(), "services": services, "cost": vars(backfill.cost)}
        print_json({"out": str(args.out), **found})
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
