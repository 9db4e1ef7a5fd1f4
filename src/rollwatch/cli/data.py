"""`rollwatch data`: the data versions that runs have stored."""

import argparse
from pathlib import Path

from rollwatch.cli import data_diff
from rollwatch.cli.main import add_common_arguments, named
from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.time import iso
from rollwatch.settings import Settings


def _list(args: argparse.Namespace, settings: Settings) -> None:
    from rollwatch.lake import snapshots

    latest = snapshots.latest(settings)
    versions = [
        {"data_version": version, "stored_at": iso(at), "latest": version == latest}
        for version, at in reversed(snapshots.taken(settings).items())
    ]
    if args.json:
        print_json({"data_versions": versions})
    elif versions:
        rows = ((x["data_version"], x["stored_at"], "yes" if x["latest"] else "") for x in versions)
        print_table(("data version", "stored", "latest"), rows)
    else:
        print("There are no data versions yet. Make one with `rollwatch run --data DIR`.")


def _pull(args: argparse.Namespace, settings: Settings) -> None:
    from rollwatch.lake.snapshots import open_snapshot
    from rollwatch.sources.files.writer import write_dataset
    from rollwatch.steps.ingestion import resolved

    dataset = open_snapshot(resolved(args.version, settings), settings)
    out = Path(args.out)
    write_dataset(dataset, out, metrics_format=args.format, decimal=settings.data.decimal)
    tables = ("services", "deployments", "labels", "incidents")
    counts = {name: len(getattr(dataset, name)) for name in tables}
    marks = len(dataset.false_alarms)
    if args.json:
        where = {"data_version": dataset.version, "folder": str(out)}
        print_json({**where, **counts, "false_alarms_left_out": marks})
        return
    held = ", ".join(f"{name}: {count:,}" for name, count in counts.items())
    print(printable(f"Wrote data version {dataset.version} to {out} ({held})."))
    if marks:
        print(f"A dataset has no table for marks of false alarms, so {marks:,} were left out.")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")

    def action(name: str, summary: str, act: object) -> argparse.ArgumentParser:
        added = actions.add_parser(name, help=summary, description=f"{summary}.")
        added.set_defaults(act=act)
        add_common_arguments(added)
        return added

    action("list", "List the data versions, the newest first", _list)
    add = action("pull", "Write a data version as a dataset folder", _pull).add_argument
    add("version", nargs="?", type=named, default="latest", help="its first digits, or latest")
    add("--out", type=named, required=True, metavar="DIR", help="a new or empty folder")
    add("--format", choices=("parquet", "csv"), default="parquet", help="of the metrics")
    summary = "List the labels, outcomes, incidents and marks that differ between two versions"
    data_diff.add_arguments(action("diff", summary, data_diff.run))


def run(args: argparse.Namespace, settings: Settings) -> int:
    args.act(args, settings)
    return 0
