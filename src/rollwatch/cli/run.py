"""`rollwatch run`: the whole pipeline, or one step of it."""

import argparse
from typing import TYPE_CHECKING

from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.dates import parse_time
from rollwatch.errors import InputError
from rollwatch.settings import Settings
from rollwatch.settings.labels import LABEL_SETS
from rollwatch.steps.graph import STEPS, step_named

if TYPE_CHECKING:
    from rollwatch.steps.runner import Run

SHOWN = {
    "Model": ("gate", "train", "evaluate"),
    "Detector": ("gate_detector", "train_detector", "evaluate_detector"),
    "Data": ("label", "snapshot"),
}
NEXT = {
    "champion": "start the service, or leave it running to take this up: rollwatch serve",
    "waiting": "read the case for the new model, then decide: rollwatch models show challenger",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", metavar="DIR", help="a dataset to ingest: a folder, s3:// address or .dvc file")
    add("--until", metavar="TIME", help="train on the data before this time")
    add("--data-version", metavar="HASH", help="train on this snapshot, and ingest nothing")
    add("--auto-promote", action="store_true", help="serve the new version if it passes every test")
    add("--model", metavar="NAME", help="train only this model")
    add("--detector", metavar="NAME", help="train only this detector")
    add("--label-set", choices=LABEL_SETS, help="in place of labels.set")
    add("--device", choices=("auto", "cpu", "cuda"), help="in place of model.device")
    add("--seed", type=int, help="in place of seed")
    steps = [step.name for step in STEPS]
    add("--step", choices=steps, metavar="NAME", help=f"run one step alone: {', '.join(steps)}")
    add("--run-id", metavar="ID", help="with --step: steps that share an id read each other")


def _applied(args: argparse.Namespace, settings: Settings) -> Settings:
    def given(**values: object) -> dict[str, object]:
        return {key: value for key, value in values.items() if value is not None}

    return settings.changed(
        model=given(name=args.model, device=args.device),
        detector=given(name=args.detector),
        labels=given(set=args.label_set),
        **given(seed=args.seed),
    )


def _one_step(args: argparse.Namespace, settings: Settings, until: int | None) -> None:
    from rollwatch.steps.context import RunOptions
    from rollwatch.steps.execute import run_step, step_location

    needs = step_named(args.step).needs
    if args.data_version and needs == ("snapshot",):
        needs = ()
    inputs = {name: step_location(settings, args.run_id, name) for name in needs}
    options = RunOptions(args.run_id, args.data, until, args.data_version, args.auto_promote)
    output = step_location(settings, args.run_id, args.step)
    result = run_step(args.step, inputs, output, settings, options)
    if args.json:
        print_json({**result.to_json(), "location": output})
    else:
        print(printable(result.summary))


def described(finished: "Run", settings: Settings) -> dict[str, object]:
    """A run as JSON values."""
    from rollwatch.registry.kinds import KINDS
    from rollwatch.registry.records import REPORT
    from rollwatch.registry.registry import Registry
    from rollwatch.steps.manifest import MANIFEST

    with Registry(settings) as registry:
        champions = {kind: registry.champion(kind) for kind in KINDS}
    results = finished.results
    return {
        "run_id": finished.id,
        "manifest": str(finished.folder / MANIFEST),
        "report": str(finished.folder / "evaluate" / REPORT),
        "data_version": results["snapshot"].details["data_version"],
        "model": {**results["gate"].details, "metrics": results["evaluate"].metrics},
        "detector": {
            **results["gate_detector"].details,
            "metrics": results["evaluate_detector"].metrics,
        }
        if results["gate_detector"].status == "done"
        else None,
        "champion": {kind: found and found.number for kind, found in champions.items()},
        "steps": [
            {key: getattr(result, key) for key in ("step", "status", "summary", "seconds")}
            for result in results.values()
        ],
    }


def print_run(finished: "Run") -> None:
    from rollwatch.registry.records import REPORT

    for title, steps in SHOWN.items():
        result, *details = dict.fromkeys(finished.results[name].summary for name in steps)
        print(
            f"{title}: {printable(result)}", *(f"  {printable(one)}" for one in details), sep="\n"
        )
    if changed := finished.results["gate"].details.get("corrections"):
        print(f"\n{changed['title']}")
        print_table(changed["header"], changed["rows"])
        print()
    print(f"Report: {finished.folder / 'evaluate' / REPORT}")


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.registry.kinds import check_candidates
    from rollwatch.steps.runner import run_pipeline

    if args.data_version and (args.data or args.until):
        raise InputError("--data-version names fixed data, so --data and --until do not apply")
    if bool(args.step) != bool(args.run_id):
        raise InputError("--step and --run-id go together")
    settings = _applied(args, settings)
    check_candidates(settings)
    until = None if args.until is None else parse_time(args.until, settings.data.timezone)
    if args.step:
        _one_step(args, settings, until)
        return 0
    finished = run_pipeline(settings, args.data, until, args.data_version, args.auto_promote)
    if args.json:
        print_json(described(finished, settings))
    else:
        print_run(finished)
        if step := NEXT.get(str(finished.results["gate"].details.get("status"))):
            print(f"Next, {step}")
    return 0
