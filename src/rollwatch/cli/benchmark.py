"""`rollwatch benchmark`: compares deployment models, detectors or explanations."""

import argparse
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

from rollwatch.cli import benchmark_detectors, benchmark_explanations
from rollwatch.cli.main import add_common_arguments
from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.dates import parse_time
from rollwatch.core.progress import log
from rollwatch.errors import InputError
from rollwatch.settings import Settings
from rollwatch.settings.labels import LABEL_SETS

if TYPE_CHECKING:
    from rollwatch.benchmark.models.runner import Request

OTHER_SUBJECTS = {
    "detectors": (benchmark_detectors, "Compare time-step detectors"),
    "explanations": (benchmark_explanations, "Compare ways of naming the metrics at fault"),
}
CURVE = (0, 25, 100, 400, None)


def _label_count(text: str) -> int | None:
    if text != "all" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither a count nor 'all'")
    return None if text == "all" else int(text)


def _add_model_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help="the dataset (required)")
    add(
        "--models",
        nargs="+",
        metavar="NAME",
        default=["all"],
        help="models by name, or the groups all (the default), melody, rivals and ablations",
    )
    add("--seeds", type=int, default=3, metavar="N", help="how many seeds (default: 3)")
    add(
        "--protocol",
        nargs="+",
        choices=("splits", "services"),
        default=["splits"],
        help="the dataset's splits (the default), or four folds of services left out",
    )
    add(
        "--on",
        choices=("validation", "test"),
        default="test",
        help="choose designs on validation, which scores nothing of the test split",
    )
    add("--label-sets", nargs="+", choices=LABEL_SETS, help="default: labels.set")
    labels = parser.add_mutually_exclusive_group().add_argument
    labels(
        "--labels",
        nargs="+",
        type=_label_count,
        metavar="N",
        help="how many labelled deployments to learn from, or 'all'; several make a curve",
    )
    for flag, counts, text in (
        ("--no-labels", (0,), "learn from no labels or incidents"),
        ("--label-curve", CURVE, "the same as --labels 0 25 100 400 all"),
    ):
        labels(flag, dest="labels", action="store_const", const=counts, help=text)
    add("--train-before", metavar="TIME", help="learn before this time, and measure after it")
    add(
        "--budget",
        nargs="+",
        type=float,
        default=[],
        metavar="SHARE",
        help="also set thresholds by these false-rollback budgets, such as 0.01",
    )
    add("--device", choices=("auto", "cpu", "cuda"), help="default: model.device")
    add("--out", type=Path, metavar="DIR", help="for results, and to resume (default: in the home)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # The subjects have options of their own, which must not be taken for short forms of these.
    parser.allow_abbrev = False
    _add_model_arguments(parser)
    subjects = parser.add_subparsers(dest="subject", metavar="[SUBJECT]")
    models = subjects.add_parser("models", help="Compare deployment models (the default)")
    _add_model_arguments(models)
    add_common_arguments(models)
    for name, (module, summary) in OTHER_SUBJECTS.items():
        subject = subjects.add_parser(name, help=summary, description=f"{summary}.")
        module.add_arguments(subject)
        add_common_arguments(subject)


def _request(args: argparse.Namespace, settings: Settings) -> "Request":
    from rollwatch.benchmark.models.contenders import named
    from rollwatch.benchmark.models.runner import Request
    from rollwatch.benchmark.models.scenarios import Scenario

    if args.seeds < 1:
        raise InputError("--seeds must be at least 1")
    if not all(0 < budget < 1 for budget in args.budget):
        raise InputError("--budget is a share between 0 and 1, such as 0.01 for 1%")
    before = parse_time(args.train_before, settings.data.timezone) if args.train_before else None
    choices = args.protocol, args.label_sets or [settings.labels.set], args.labels or [None]
    return Request(
        scenarios=[
            Scenario(protocol=protocol, on=args.on, label_set=name, labels=n, train_before=before)
            for protocol, name, n in product(*choices)
        ],
        models=named(word for words in args.models for word in words.split(",")),
        seeds=range(settings.seed, settings.seed + args.seeds),
        budgets=list(dict.fromkeys([settings.evaluation.false_rollback_budget, *args.budget])),
    )


def _compare_models(args: argparse.Namespace, settings: Settings) -> int:
    if args.data is None:
        raise InputError("benchmark needs a dataset: add --data DIR")
    from rollwatch.benchmark.models import report, runner
    from rollwatch.benchmark.models.summary import summarise
    from rollwatch.benchmark.results import Results
    from rollwatch.sources.files.reader import read_dataset

    if args.device:
        settings = settings.changed(model={"device": args.device})
    request, dataset = _request(args, settings), read_dataset(args.data, settings)
    out = args.out or settings.home / "benchmarks" / "models" / args.data.resolve().name
    cells = runner.run(dataset, request, Results(out / "cells", dataset), settings)
    summary = summarise(cells, settings)
    report.write_results(out, summary)
    log.info("The report is %s", out / "report.html")
    if args.json:
        print_json(summary.model_dump(mode="json"))
        return 0
    for table in report.tables(summary):
        print(table.title)
        print_table(report.HEADER, table.rows)
        print(*map(printable, table.notes), "", sep="\n")
    return 0


def run(args: argparse.Namespace, settings: Settings) -> int:
    if args.subject in OTHER_SUBJECTS:
        return int(OTHER_SUBJECTS[args.subject][0].run(args, settings))
    return _compare_models(args, settings)
