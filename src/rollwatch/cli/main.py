"""Finds the command, loads only its module, and turns users' mistakes into one message.

A command's module has `add_arguments(parser)` and `run(args, settings) -> int`.
"""

import argparse
import importlib.util
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from rollwatch import __version__
from rollwatch.core.addresses import without_secrets
from rollwatch.errors import InputError, RollwatchError

JUDGING = ("backfill", "backtest", "detect", "rank", "score")
COMMANDS = {
    "demo": "Generate a synthetic fleet, train on it, and replay two rollouts",
    "init": "Look at a metrics source, and write rollwatch.toml for it",
    "check": "Read and validate a dataset, and print what was understood",
    "backfill": "Write a dataset from the metrics source",
    "import": "Convert a public dataset from its published layout",
    "run": "Take in new data, train, and test the new model before it serves",
    "data": "List the data versions, or write one out as a dataset",
    "dvc": "Run the pipeline with DVC",
    "score": "Replay deployments step by step, and write their verdicts",
    "backtest": "Show what it would have done to past rollouts, and whether to enforce",
    "detect": "Score every time step of every service with the detector",
    "rank": "List the unlabelled deployments whose labels would teach the most",
    "labels": "Find wrong labels, withdraw a labeler, or settle a dispute",
    "models": "List, show, promote, reject, revert, reproduce and export model versions",
    "serve": "Start the scoring service and the web console",
    "mode": "Choose whether rollouts are only observed, or stopped",
    "meanings": "List the metrics whose meaning is a guess, or say which way one is bad",
    "memory": "Show what is remembered of releases, or strike one out",
    "override": "Ship a revision whatever the verdict",
    "watch": "Follow one rollout from a CI job",
    "benchmark": "Compare methods on a dataset",
    "doctor": "Check the settings, stores, registry and metrics source",
    "prune": "Delete what the retention settings no longer keep",
    "forget": "Remove a service, a range of time or a deployment",
    "backup": "Copy a home to an archive",
    "restore": "Make a home from an archive",
}
# Python's own status for a crash is 1, which a CI job takes for a rollback.
USERS_MISTAKE, OUR_MISTAKE = 2, 70
# As a shell reports a program that SIGINT or SIGPIPE ended.
INTERRUPTED, READER_GONE = 130, 141


def named(text: str) -> str:
    """For an argument that narrows a command. An unset shell variable must not widen it."""
    if not text.strip():
        raise InputError("an argument is empty. Is a shell variable not set?")
    return text


def _place(text: str) -> Path:
    return Path(named(text))


def add_common_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the options that every command and subcommand takes, wherever they are typed."""
    unset = argparse.SUPPRESS
    parser.add_argument("--home", type=_place, default=unset, help="where state is kept")
    parser.add_argument("--config", type=_place, default=unset, help="the settings file")
    parser.add_argument("--json", action="store_true", default=unset, help="print results as JSON")


def _module(command: str) -> ModuleType:
    return importlib.import_module(f"rollwatch.cli.{'import_' if command == 'import' else command}")


def _only_the_client() -> bool:
    """Whether this is `rollwatch-client`, which has one command and no settings."""
    return importlib.util.find_spec("rollwatch.settings") is None


def build_parser(commands: Sequence[str]) -> argparse.ArgumentParser:
    """The parser, with the options of the given commands filled in."""
    parser = argparse.ArgumentParser(
        prog="rollwatch",
        description="Says when to roll back a deployment, and why.",
        epilog="New here? Try `rollwatch demo`. On your own metrics: init, backtest, serve.",
    )
    parser.add_argument("--version", action="version", version=f"rollwatch {__version__}")
    add_common_arguments(parser)
    choices = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = choices.add_parser(name, help=summary, description=f"{summary}.")
        if name in commands and (name == "watch" or not _only_the_client()):
            _module(name).add_arguments(command)
            add_common_arguments(command)
    return parser


def _show_progress() -> None:
    log = logging.getLogger("rollwatch")
    log.handlers = [logging.StreamHandler()]
    log.setLevel(logging.INFO)
    log.propagate = False


def _arguments(words: Sequence[str]) -> argparse.Namespace:
    parser = build_parser([word for word in words if word in COMMANDS])
    if _only_the_client() and parser.parse_known_args(words)[0].command != "watch":
        raise InputError("rollwatch-client only has `watch`: install rollwatch in its place")
    args = parser.parse_args(words)
    for name, default in (("home", None), ("config", None), ("json", False)):
        vars(args).setdefault(name, default)
    return args


def _run(args: argparse.Namespace) -> int:
    settings = None
    if not _only_the_client():
        from rollwatch.settings import load_settings

        settings = load_settings(args.config, args.home)
        if args.command in JUDGING:
            from rollwatch.store import answers

            settings = answers.applied(settings)
    return int(_module(args.command).run(args, settings))


def main(argv: Sequence[str] | None = None) -> int:
    status = READER_GONE
    try:
        args = _arguments(list(sys.argv[1:] if argv is None else argv))
        _show_progress()
        status = _run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has gone: keep Python's own last flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (RollwatchError, OSError) as error:
        print(f"rollwatch: {without_secrets(str(error))}", file=sys.stderr)
        return USERS_MISTAKE
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception:
        traceback.print_exc()
        print("rollwatch: this is a fault in rollwatch, and no verdict", file=sys.stderr)
        return OUR_MISTAKE
    return status
