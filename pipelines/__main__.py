"""Compiles the Kubeflow pipeline, runs it on this machine, submits it, or schedules it."""

import argparse
import sys
import time
import uuid
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pipelines import server
from pipelines.definition import COMPILED, compile_pipeline
from pipelines.local import run_locally
from rollwatch.core.dates import parse_time
from rollwatch.errors import InputError, RollwatchError
from rollwatch.settings import Settings, load_settings
from rollwatch.steps.operations.request import Request


def _parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--home", type=Path, help="where state is kept")
    common.add_argument("--config", type=Path, help="the settings file")
    run = argparse.ArgumentParser(add_help=False, parents=[common])
    run.add_argument("--data", help="a dataset folder that the steps can read")
    run.add_argument("--until", help="train on the data before this time, such as now-7d")
    run.add_argument("--seed", type=int)
    run.add_argument("--data-version", help="a snapshot to train on, in place of ingesting")
    run.add_argument("--label-set", choices=["agreed", "hard", "soft", "naive"])
    run.add_argument("--model", help="the one deployment model to train")
    run.add_argument("--detector", help="the one detector to train")
    run.add_argument(
        "--budget", type=float, help="the share of healthy releases that may be stopped"
    )
    run.add_argument("--device", choices=["auto", "cpu", "cuda"])
    run.add_argument("--only", choices=["model", "detector"], help="train just one of the two")

    parser = argparse.ArgumentParser(prog="python -m pipelines", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("compile", parents=[common], help="write the pipeline's YAML")
    command.add_argument("--out", type=Path, default=COMPILED)
    command = commands.add_parser("local", parents=[run], help="run it on this machine")
    command.add_argument("--out", type=Path, default=Path("local_outputs"), help="for artifacts")
    command = commands.add_parser("submit", parents=[run], help="start a run, and print its id")
    command.add_argument("--wait", action="store_true", help="follow the run until it ends")
    command = commands.add_parser("schedule", parents=[run], help="create a recurring run")
    command.add_argument("--cron", help="five fields; by default orchestration.retrain_schedule")
    command.add_argument("--name", default="rollwatch")
    return parser


def _parameters(args: argparse.Namespace, settings: Settings) -> dict[str, Any]:
    if args.data_version and (args.data or args.until):
        raise InputError("--data-version names fixed data, so --data and --until do not apply")
    if args.until:
        # The first pod reads it, so that a recurring run's `now` moves. This finds a mistake now.
        parse_time(args.until, settings.data.timezone, "--until", int(time.time()))
    request = Request(
        run_id="",
        data=args.data,
        data_version=args.data_version,
        label_set=args.label_set,
        model=args.model,
        device=args.device,
        budget=args.budget,
        detector=args.detector,
        seed=args.seed,
    )
    request.applied_to(settings)
    given = {**asdict(request), "until": args.until}
    return {
        **{key: value for key, value in given.items() if value},
        **({} if args.seed is None else {"seed": args.seed}),
        "with_model": args.only != "detector",
        "with_detector": args.only != "model" and settings.detector.enabled,
    }


def _run(args: argparse.Namespace, settings: Settings) -> None:
    orchestration = settings.orchestration
    if args.command == "compile":
        compile_pipeline(orchestration, args.out)
        print(args.out)
    elif args.command == "local":
        outputs = run_locally(settings, args.config, _parameters(args, settings), args.out)
        print(f"The pipeline has run. Its artifacts are in {args.out}.")
        print(*(f"{name}: {value}" for name, value in sorted(outputs.items())), sep="\n")
    elif args.command == "submit":
        name = f"rollwatch-{uuid.uuid4().hex[:8]}"
        run_id = server.submit(orchestration, name, _parameters(args, settings))
        print(run_id, flush=True)
        while args.wait and not server.has_finished(orchestration.kubeflow, run_id):
            time.sleep(orchestration.kubeflow.poll_seconds)
    else:
        cron = args.cron or orchestration.retrain_schedule
        print(server.schedule(orchestration, args.name, cron, _parameters(args, settings)))


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        _run(args, load_settings(args.config, args.home))
    except (RollwatchError, OSError) as error:
        print(f"pipelines: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
