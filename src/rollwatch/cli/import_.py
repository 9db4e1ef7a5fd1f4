"""`rollwatch import`: converts a public dataset from its published layout."""

import argparse
from pathlib import Path

from rollwatch.cli.output import print_json, print_records
from rollwatch.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "layout",
        choices=("smd", "asd", "jumpstarter", "exathlon", "boutique", "nezha"),
        help="which dataset it is",
    )
    add("source", type=Path, help="the authors' repository, or its data folder")
    add("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    add("--services", nargs="+", default=(), metavar="NAME", help="only these; * matches any text")


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.datasets.public.importer import read_published
    from rollwatch.sources.files.writer import write_dataset

    dataset = read_published(args.layout, args.source, args.services, settings.seed)
    write_dataset(dataset, args.out, metrics_format="parquet")
    counts = {
        "services": len(dataset.services),
        "incidents": len(dataset.incidents),
        "deployments": len(dataset.deployments),
        "labelled": len(dataset.labels),
        "faulty": sum(label.score > 0 for label in dataset.labels),
    }
    if args.json:
        print_json({"out": str(args.out), **counts})
    else:
        print_records([counts])
        if args.layout != "boutique":
            print("The deployments are windows cut from the series, not real rollouts.")
    return 0
