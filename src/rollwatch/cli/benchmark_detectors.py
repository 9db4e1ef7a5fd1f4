"""`rollwatch benchmark detectors`: every detector on one dataset, in one table."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.dates import parse_time
from rollwatch.core.time import iso
from rollwatch.errors import InputError
from rollwatch.settings.root import Settings

if TYPE_CHECKING:
    from rollwatch.benchmark.detectors.runner import Fold
    from rollwatch.detectors.similarity import Sharing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="the dataset")
    parser.add_argument(
        "--detectors",
        nargs="+",
        metavar="NAME",
        help="which to compare (default: all). NAME:key=value,... changes detector settings for "
        "one, as in ceadal:scaling=residual",
    )
    parser.add_argument(
        "--protocol",
        choices=("services", "time"),
        default="services",
        help="hold out whole services, or the test period (default: services)",
    )
    parser.add_argument(
        "--folds", type=int, help="how many groups of services are left out in turn (default: 4)"
    )
    parser.add_argument("--from", dest="start", metavar="TIME", help="where judging begins")
    parser.add_argument("--steps", type=int, help="the most gradient steps for each network")
    parser.add_argument("--minutes", type=float, help="the most minutes for each network")
    parser.add_argument("--device", choices=("auto", "cpu", "cuda"), help="where networks train")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="where the report goes, and the finished folds from which a run resumes "
        "(default: benchmarks/detectors in the home)",
    )


def _sentences(folds: "list[Fold]", sharing: "Sharing | None") -> list[str]:
    how = f"Services are left out in {len(folds)} folds" if len(folds) > 1 else "Time is held out"
    sentences = [
        f"{how}, and judged from {iso(folds[0].start)} on. Figures are means over services, with "
        "no point adjustment. Peak F1 takes each service's best threshold with hindsight; F1 and "
        "range F1 take the one chosen beforehand."
    ]
    if sharing is not None:
        sentences.append(
            f"Two days of a service correlate by {sharing.period_similarity:.2f}, and "
            f"{sharing.repeatability:.0%} of pairs of services are more alike than that."
        )
    return sentences


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.benchmark.detectors import runner
    from rollwatch.benchmark.detectors.report import table_of, write_comparison
    from rollwatch.detectors.catalog import DETECTORS
    from rollwatch.detectors.similarity import sharing_in
    from rollwatch.sources.files.reader import read_dataset

    budget = {"steps": args.steps, "minutes": args.minutes}
    settings = settings.changed(
        detector={"training": {key: value for key, value in budget.items() if value is not None}},
        model={"device": args.device or settings.model.device},
    )
    start = None if args.start is None else parse_time(args.start, settings.data.timezone)
    dataset = read_dataset(args.data, settings)
    if args.protocol == "time":
        folds = runner.by_time(dataset, settings, start)
    else:
        count = min(4, len(dataset.services)) if args.folds is None else args.folds
        folds = runner.by_service(dataset, count, start)
    out = args.out or settings.home / "benchmarks" / "detectors"
    labels = args.detectors or DETECTORS.names()
    entries = list(runner.compare(dataset, labels, folds, settings, out / "folds"))
    if all(entry.skipped for entry in entries):
        raise InputError(f"no detector could be run: {entries[0].skipped}")
    sharing = sharing_in(dataset, settings)
    sentences = _sentences(folds, sharing)
    write_comparison(out, entries, sentences)
    if args.json:
        print_json(
            {
                "protocol": args.protocol,
                "folds": len(folds),
                "start": iso(folds[0].start),
                "sharing": sharing and asdict(sharing),
                "detectors": [entry.model_dump(mode="json") for entry in entries],
                "report": str(out / "report.html"),
            }
        )
        return 0
    print_table(*table_of(entries))
    skipped = [f"{entry.label} was not run: {entry.skipped}" for entry in entries if entry.skipped]
    print("", *map(printable, [*sentences, *skipped, f"Report: {out / 'report.html'}"]), sep="\n")
    return 0
