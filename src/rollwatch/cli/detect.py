"""`rollwatch detect`: the detector's score for every step of every service."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.dates import parse_time
from rollwatch.core.files import write_csv
from rollwatch.core.progress import log, track
from rollwatch.core.slices import spaced_list
from rollwatch.core.time import iso
from rollwatch.errors import InputError
from rollwatch.settings.root import Settings

if TYPE_CHECKING:
    from rollwatch.core.dataset import Dataset
    from rollwatch.detectors.bundle import DetectorBundle
    from rollwatch.detectors.scores import Alarm

HEADER = ("service", "timestamp", "score", "alarm")
ALARMS_HEADER = ("service", "start", "end", "peak", "top_metrics", "rule", "explanation")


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
        "--alarms", type=Path, metavar="FILE", help="also write each alarm with its explanation"
    )
    parser.add_argument(
        "--model",
        default="champion",
        metavar="ALIAS_OR_VERSION",
        help="which version of the detector (default: champion)",
    )


def _rows(
    bundle: "DetectorBundle",
    dataset: "Dataset",
    start: int,
    summary: list[dict[str, Any]],
    raised: "list[Alarm]",
) -> Iterator[tuple[str, str, float, int]]:
    """A row for each step that was judged. Fills `summary` and `raised` on the way."""
    import numpy as np

    from rollwatch.detectors.fleet import launches_of
    from rollwatch.detectors.scores import alarm_ranges

    for service in track(dataset.services, "services", len(dataset.services)):
        found = bundle.detect(dataset.frame(service), start, launches=launches_of(dataset, service))
        steps = np.flatnonzero(found.observed).tolist()
        scores, alarms = found.scores.tolist(), found.alarms.tolist()
        for step in steps:
            yield service, iso(found.time_of(step)), scores[step], int(alarms[step])
        raised += (ranges := alarm_ranges(found))
        summary.append(
            {
                "service": service,
                "steps": len(steps),
                "not_judged": len(scores) - len(steps),
                "alarm_steps": sum(alarms),
                "alarms": len(ranges),
                "threshold": found.threshold,
            }
        )
    if not any(line["steps"] for line in summary):
        raise InputError(
            f"no step could be judged from {iso(start)} on: the data ends before then, is too "
            "short, or has none of the metrics that the detector reads"
        )


def _explained(
    alarms: "list[Alarm]", dataset: "Dataset", settings: Settings
) -> Iterator[tuple[object, ...]]:
    from rollwatch.explain.alarm import explain_alarm

    for one in track(alarms, "alarms explained", len(alarms)):
        why = explain_alarm(dataset.frame(one.service), one.start, one.end, settings.decision)
        place = one.service, iso(one.start), iso(one.end)
        yield *place, one.peak, spaced_list(why.top_metrics), why.rule, why.sentence


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.registry.registry import Registry
    from rollwatch.sources.files.reader import read_dataset

    start = parse_time(args.start, settings.data.timezone)
    for flag, path in (("--out", args.out), ("--alarms", args.alarms)):
        if path is not None and path.is_dir():
            raise InputError(f"{path} is a folder. Give {flag} the name of a file")
    if args.alarms is not None and args.alarms.resolve() == args.out.resolve():
        raise InputError("--alarms and --out must be different files")
    with Registry(settings) as registry:
        version = registry.find(args.model, kind="detector")
        bundle = registry.detector(version)
    dataset = read_dataset(args.data, settings, labels=False, step_seconds=bundle.step_seconds)
    if reasons := bundle.mismatches(dataset.step_seconds, dataset.definitions):
        raise InputError(f"{args.data} cannot be scored: {'; '.join(reasons)}")
    summary: list[dict[str, Any]] = []
    raised: list[Alarm] = []
    write_csv(args.out, HEADER, _rows(bundle, dataset, start, summary, raised))
    if args.alarms is not None:
        write_csv(args.alarms, ALARMS_HEADER, _explained(raised, dataset, settings))
    if unjudged := sum(line["not_judged"] for line in summary):
        log.info("%s steps have no row: they have no data, or too little past.", f"{unjudged:,}")
    if args.json:
        about = {"detector": bundle.name, "version": version.number, "threshold": bundle.threshold}
        print_json({**about, "out": str(args.out), "services": summary})
    else:
        header = ("service", "steps", "not judged", "alarm steps", "alarms", "threshold")
        shown = (line | {"threshold": f"{line['threshold']:.4g}"} for line in summary)
        print_table(header, (list(line.values()) for line in shown))
        print(
            f"Wrote {printable(str(args.out))}. Detector {version.number} ({bundle.name}) alarms "
            f"at a score of {bundle.threshold:.4g} on a typical service."
        )
    return 0
