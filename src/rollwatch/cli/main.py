"""Finds the command, loads only its module, and turns users' mistakes into one message.

A command's module has `add_arguments(parser)` and `run(args, settings) -> int`.
"""

import argparse
import importlib
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from rollwatch import __version__
from rollwatch.errors import RollwatchError

COMMANDS = {
    "demo": "Generate a synthetic fleet, train on it, and replay two rollouts",
    "check": "Read and validate a dataset, and print what was understood",
    "backfill": "Write a dataset from Prometheus",
    "import": "Convert a public dataset from its published layout",
    "run": "Run the whole pipeline, from ingest to the gates",
    "score": "Replay deployments step by step, and write their verdicts",
    "backtest": "Show what it would have done to past rollouts, and whether to enforce",
    "detect": "Score every time step of every service with the detector",
    "rank": "List the unlabelled deployments whose labels would teach the most",
    "models": "List, show, promote, reject and revert model versions",
    "serve": "Start the scoring service and the web console",
    "mode": "Switch between observe and enforce",
    "override": "Ship a revision whatever the verdict",
    "watch": "Follow one rollout from a CI job",
    "benchmark": "Compare models, detectors or explanations on a dataset",
    "doctor": "Check the settings, stores, registry and Prometheus",
    "backup": "Copy a home to an archive",
    "restore": "Make a home from an archive",
}
USERS_MISTAKE = 2
# As a shell reports a program that SIGINT or SIGPIPE ended.
INTERRUPTED, READER_GONE = 130, 141


def add_common_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the options that every command and subcommand takes, wherever they are typed."""
    unset = argparse.SUPPRESS
    parser.add_argument("--home", type=Path, default=unset, help="where state is kept")
    parser.add_argument("--config", type=Path, default=unset, help="the settings file")
    parser.add_argument("--json", action="store_true", default=unset, help="print results as JSON")


def _module(command: str) -> ModuleType:
    return importlib.import_module(f"rollwatch.cli.{'import_' if command == 'import' else command}")


def build_parser(commands: Sequence[str]) -> argparse.ArgumentParser:
    """The parser, with the options of the given commands filled in."""
    parser = argparse.ArgumentParser(
        prog="rollwatch", description="Says when to roll back a deployment, and why."
    )
    parser.add_argument("--version", action="version", version=f"rollwatch {__version__}")
    add_common_arguments(parser)
    choices = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = choices.add_parser(name, help=summary, description=f"{summary}.")
        if name in commands:
            _module(name).add_arguments(command)
            add_common_arguments(command)
    return parser


def _show_progress() -> None:
    log = logging.getLogger("rollwatch")
    log.handlers = [logging.StreamHandler(sys.stderr)]
    log.setLevel(logging.INFO)
    log.propagate = False


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser([word for word in words if word in COMMANDS]).parse_args(words)
    for name, default in (("home", None), ("config", None), ("json", False)):
        vars(args).setdefault(name, default)
    _show_progress()
    from rollwatch.settings import load_settings

    status = READER_GONE
    try:
        status = _module(args.command).run(args, load_settings(args.config, args.home))
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has gone: keep Python's own last flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (RollwatchError, OSError) as error:
        print(f"rollwatch: {error}", file=sys.stderr)
        return USERS_MISTAKE
    except KeyboardInterrupt:
        return INTERRUPTED
    return status
