"""`rollwatch data diff`: what changed between two data versions."""

import argparse

from rollwatch.cli.main import named
from rollwatch.cli.output import print_json, print_table
from rollwatch.errors import InputError
from rollwatch.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "old",
        type=named,
        help="a data version's first digits, or champion or challenger for theirs",
    )
    add("new", nargs="?", type=named, default="latest", help="the same, or latest (the default)")
    add("--top", type=int, default=50, metavar="N", help="print so many of each table (50)")


def _version(name: str, settings: Settings) -> str:
    from rollwatch.steps.ingestion import resolved

    if name in ("champion", "challenger"):
        from rollwatch.registry.registry import Registry

        with Registry(settings) as registry:
            model = registry.find(name)
        if model.data_version is None:
            raise InputError(f"{model} was not trained on a data version")
        name = model.data_version
    return resolved(name, settings)


def run(args: argparse.Namespace, settings: Settings) -> None:
    from rollwatch.registry.data_changes import data_changes

    if args.top < 1:
        raise InputError(f"--top: {args.top} is not a positive number")
    found = data_changes(_version(args.old, settings), _version(args.new, settings), settings)
    if args.json:
        print_json(found.to_json())
        return
    if found.old == found.new:
        print(f"Both are data version {found.new}.")
        return
    print(f"From data version {found.old} to {found.new}.")
    if not any(found.tables.values()):
        print("Their deployments, labels, outcomes, incidents and marks are the same.")
    for name, rows in found.tables.items():
        if rows:
            more = f". The first {args.top:,}" * (len(rows) > args.top)
            print(f"\n{name.title()}: {found.counts(name)}{more}")
            header = ("change", rows[0].about.removesuffix("_id"), "what")
            print_table(header, ((one.change, one.name, one.text) for one in rows[: args.top]))
