"""`rollwatch benchmark explanations`: how well explanations name the metrics at fault."""

import argparse
from dataclasses import asdict
from pathlib import Path

from rollwatch.cli.output import print_json, print_table
from rollwatch.errors import InputError
from rollwatch.settings import Settings

TABLES = {
    "incidents": (
        "Labelled incidents, each explained as an alarm would be",
        {
            "hit_rate": "hit rate",
            "first": "first right",
            "size": "size",
            "instability": "instability",
            "discordance": "discordance",
            "f1": "accuracy (F1)",
            "milliseconds": "ms",
        },
    ),
    "rollbacks": (
        "Rollbacks during an incident, explained at the moment of decision",
        {"hit_rate": "hit rate", "first": "first right", "series": "series", "milliseconds": "ms"},
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="a dataset with incidents.csv")
    add(
        "--model",
        metavar="ALIAS_OR_VERSION",
        help="the registered model whose rollbacks are explained (default: the built-in judge)",
    )


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.benchmark.explanations.runner import measure
    from rollwatch.decision.judge import Judge
    from rollwatch.registry.registry import Registry
    from rollwatch.sources.files.reader import read_dataset

    bundle = None
    if args.model is not None:
        with Registry(settings) as registry:
            bundle = registry.model(registry.find(args.model))
    dataset = read_dataset(
        args.data, settings, step_seconds=bundle.step_seconds if bundle else None
    )
    rows = measure(dataset, Judge(bundle, settings.decision), settings)
    if not rows:
        raise InputError(
            f"{args.data} has no incident to explain: incidents.csv must name a range that has data"
        )
    judge = "the built-in judge" if bundle is None else f"the model {bundle.name}"
    if args.json:
        print_json({"judge": judge, "rows": [asdict(row) for row in rows]})
        return 0
    for subject, (title, columns) in TABLES.items():
        print(title if subject == "incidents" else f"\n{title}, by {judge}")
        print_table(
            ("ranking", "period", "cases", *columns.values()),
            (
                (row.ranking, row.period, row.cases, *map(row.figures.get, columns))
                for row in rows
                if row.subject == subject
            ),
        )
    return 0
