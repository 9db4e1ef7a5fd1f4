"""`rollwatch check`: reads and validates a dataset, and prints what was understood."""

import argparse
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.dates import parse_time
from rollwatch.core.slices import slice_of, whole_of
from rollwatch.core.time import iso
from rollwatch.settings.root import Settings

if TYPE_CHECKING:
    from rollwatch.core.dataset import Dataset

ROWS_SHOWN = 30
MEANING = ("kind", "form", "unit", "bad", "origin")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="the dataset")
    parser.add_argument("--until", metavar="TIME", help="use only the data before this time")
    parser.add_argument("--docs", type=Path, metavar="DIR", help="a new folder for the Data Docs")


def _slices(metrics: tuple[str, ...]) -> dict[str, int]:
    """How many routes, pods and so on a service has."""
    found = {one[1:3] for one in map(slice_of, metrics) if one}
    return dict(sorted(Counter(dimension for dimension, _ in found).items()))


def _services(dataset: "Dataset", settings: Settings) -> list[dict[str, Any]]:
    import numpy as np

    from rollwatch.core.grid import without_slices
    from rollwatch.meaning.resolve import meanings_in

    services = []
    for frame in map(dataset.frame, dataset.services):
        slices, frame = _slices(frame.metrics), without_slices(frame)
        meanings = meanings_in(frame, settings.decision, dataset.definitions)
        metrics = [
            {
                "metric": metric,
                "points": len(values),
                "min": float(values.min()),
                "median": float(np.median(values)),
                "max": float(values.max()),
                "counter": meanings[metric].form == "counter",
                **{key: getattr(meanings[metric], key) for key in MEANING},
                "origin": meanings[metric].basis,
                "doubt": meanings[metric].doubt,
            }
            for metric, row in zip(frame.metrics, frame.values, strict=True)
            if len(values := row[np.isfinite(row)])
        ]
        # A route that is seldom called is not missing while another has a value.
        rows = defaultdict(list)
        for row, metric in enumerate(frame.metrics):
            rows[whole_of(metric)].append(row)
        heard = [np.isfinite(frame.values[own]).any(axis=0) for own in rows.values()]
        services.append(
            {
                "service": frame.service,
                "start": iso(frame.first_slot * frame.step_seconds),
                "end": iso(frame.end_slot * frame.step_seconds),
                "missing_share": float(1 - np.mean(heard)),
                "slices": slices,
                "metrics": metrics,
            }
        )
    return services


def _print_some(header: list[str], rows: list[list[Any]]) -> None:
    print()
    print_table(header, rows[:ROWS_SHOWN])
    if len(rows) > ROWS_SHOWN:
        print(f"and {len(rows) - ROWS_SHOWN:,} more; --json lists them all")


def _print_series(services: list[dict[str, Any]]) -> None:
    rows = [
        [
            each["service"],
            len({whole_of(one["metric"]) for one in each["metrics"]}),
            ", ".join(f"{count} by {name}" for name, count in each["slices"].items()) or "-",
            each["start"],
            each["end"],
            f"{each['missing_share']:.1%}",
        ]
        for each in services
    ]
    _print_some(["service", "metrics", "slices", "from", "to", "missing"], rows)
    by_metric, counters = defaultdict(list), defaultdict[str, list[str]](list)
    for service in services:
        for series in service["metrics"]:
            whole, owner = whole_of(series["metric"]), service["service"]
            by_metric[whole].append(series | {"service": owner})
            if series["counter"] and owner not in counters[whole]:
                counters[whole].append(owner)
    rows = [
        [
            metric,
            len({each["service"] for each in found}),
            f"{sum(each['points'] for each in found):,}",
            f"{min(each['min'] for each in found):.6g}",
            f"{max(each['max'] for each in found):.6g}",
            *(" or ".join(sorted({each[key] or "-" for each in found})) for key in MEANING),
        ]
        for metric, found in sorted(
            by_metric.items(), key=lambda pair: (-max(one["doubt"] for one in pair[1]), pair[0])
        )
    ]
    _print_some(["metric", "services", "points", "min", "max", *MEANING], rows)
    print("The least sure come first. Correct one under [decision.metrics.NAME].")
    if counters:
        print("\nTaken for counters, whose increases are judged (decision.metrics.NAME.counter):")
        for metric, names in sorted(counters.items()):
            print(printable(f"  {metric} of {', '.join(names)}"))
    else:
        print("\nNo series was taken for a counter.")


def _print(report: dict[str, Any]) -> None:
    print(f"The dataset can be used. Deployments set aside: {len(report['set_aside']):,}.")
    print(
        f"services: {len(report['services']):,}, step: {report['step_seconds']} s, "
        f"deployments: {report['deployments']:,}, labels: {report['labels']:,}, "
        f"incidents: {report['incidents']:,}, calls between services: {report['dependencies']:,}"
    )
    _print_series(report["services"])
    if report["deployments"]:
        from rollwatch.labels.truth import COUNTED

        splits = report["splits"]
        rows = [[words, *(one[kind] for one in splits.values())] for kind, words in COUNTED.items()]
        _print_some([f"deployments ({report['label_set']} labels)", *splits], rows)
    if report["metadata"]:
        seen = ", ".join(f"{name} ({kind})" for name, kind in report["metadata"].items())
        print("", printable(f"Metadata that models see: {seen}"), sep="\n")
    if report["set_aside"]:
        _print_some(["set aside", "because"], [list(row) for row in report["set_aside"].items()])
    print()
    for kind in ("note", "warning"):
        for sentence in report[f"{kind}s"]:
            print(printable(f"{kind.capitalize()}: {sentence}"))
    print("Next, see what it would have stopped: rollwatch backtest --data with the same folder.")


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.errors import InputError, UnavailableError
    from rollwatch.labels import truth
    from rollwatch.lake.validation import validate, without
    from rollwatch.meaning.shares import ceilings
    from rollwatch.sources.files.reader import read_dataset
    from rollwatch.store import answers

    if args.docs and args.docs.exists():
        raise InputError(f"{args.docs}: it exists already. Give --docs a new folder")
    # A dataset can be checked from where the installation's database is out of reach.
    with suppress(UnavailableError):
        settings = answers.applied(settings)
    until = None if args.until is None else parse_time(args.until, settings.data.timezone)
    dataset = read_dataset(args.data, settings, until)
    validation = validate(dataset, settings, args.docs, ceilings=ceilings)
    usable = without(dataset, validation.set_aside)
    places = {name: f"{place}: " for name, place in dataset.places.items()}
    report = {
        "step_seconds": dataset.step_seconds,
        "timezone": settings.data.timezone,
        "services": _services(dataset, settings),
        "deployments": len(dataset.deployments),
        "labels": len(dataset.labels),
        "incidents": len(dataset.incidents),
        "dependencies": len(dataset.dependencies),
        "label_set": settings.labels.set,
        "splits": truth.summary(usable, truth.assign(usable, settings)),
        "metadata": {
            name: "text" if isinstance(value, str) else "number"
            for deployment in dataset.deployments
            for name, value in deployment.metadata.items()
        },
        "notes": list(dataset.notes),
        **validation.to_json(),
        "set_aside": {name: places[name] + why for name, why in validation.set_aside.items()},
    }
    (print_json if args.json else _print)(report)
    return 0
