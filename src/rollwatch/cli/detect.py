"""`rollwatch detect`: the detector's score for every step of every service."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.clock import iso
from rollwatch.errors import InputError
from rollwatch.files import write_csv
from rollwatch.progress import log, track
from rollwatch.settings.root import Settings

if TYPE_CHECKING:
    from rollwatch.data.dataset import Dataset
    from rollwatch.detectors.bundle import DetectorBundle

HEADER = ("service", "timestamp", "score", "alarm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="the dataset")
    parser.add_argument(
        "--from",
        dest="start",
        required=True,
        metavar="TIME",
        help="adapt to each service before this time, and score it from there on",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the CSV to write")
    parser.add_argument(
        "--model",
        default="champion",
        metavar="ALIAS_OR_VERSION",
        help="which version of the detector (default: champion)",
    )


def _rows(
    bundle: "DetectorBundle", dataset: "Dataset", start: int, summary: list[dict[str, Any]]
) -> Iterator[tuple[str, str, float, int]]:
    """A row for each step that was judged. Adds a line to `summary` for each service."""
    import numpy as np

    from rollwatch.detectors.scores import alarm_ranges

    for service in track(dataset.services, "services", len(dataset.services)):
        found = bundle.detect(dataset.frame(service), start)
        steps = np.flatnonzero(found.observed).tolist()
        scores, alarms = found.scores.tolist(), found.alarms.tolist()
        for step in steps:
            yield service, iso(found.time_of(step)), scores[step], int(alarms[step])
        summary.append(
            {
                "service": service,
                "steps": len(steps),
                "not_judged": len(scores) - len(steps),
                "alarm_steps": sum(alarms),
                "alarms": len(alarm_ranges(found)),
            }
        )
    if not any(line["steps"] for line in summary):
        raise InputError(
            f"no step could be judged from {iso(start)} on: the data ends before then, is too "
            "short, or has none of the metrics that the detector reads"
        )


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.data.formats.times import parse_time
    from rollwatch.data.reading import read_dataset
    from rollwatch.registry.registry import Registry

    start = parse_time(args.start, settings.data.timezone)
    if args.out.is_dir():
        raise InputError(f"{args.out} is a folder. Give --out the name of a file")
    with Registry(settings) as registry:
        version = registry.find(args.model, kind="detector")
        bundle = registry.load(version)
    dataset = read_dataset(args.data, settings, labels=False, step_seconds=bundle.step_seconds)
    if reasons := bundle.mismatches(dataset.step_seconds, dataset.definitions):
        raise InputError(f"{args.data} cannot be scored: {'; '.join(reasons)}")
    summary: list[dict[str, Any]] = []
    write_csv(args.out, HEADER, _rows(bundle, dataset, start, summary))
    if unjudged := sum(line["not_judged"] for line in summary):
        log.info("%s steps have no row: they have no data, or too little past.", f"{unjudged:,}")
    if args.json:
        about = {"detector": bundle.name, "version": version.number, "threshold": bundle.threshold}
        print_json({**about, "out": str(args.out), "services": summary})
    else:
        header = ("service", "steps", "not judged", "alarm steps", "alarms")
        print_table(header, (list(line.values()) for line in summary))
        print(
            f"Wrote {printable(str(args.out))}. Detector {version.number} ({bundle.name}) alarms "
            f"at a score of {bundle.threshold:.4g}."
        )
    return 0
