"""`rollwatch watch`: follows one rollout, and tells a CI job what to do by its exit status."""

import argparse
import math
import os
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from rollwatch.cli.output import print_json, printable, situation_lines
from rollwatch.client import WATCH_AGENT, Client, UnknownDeploymentError, Verdict
from rollwatch.core.progress import log
from rollwatch.errors import InputError, RollwatchError, UnavailableError

if TYPE_CHECKING:
    from rollwatch.settings import Settings

HEALTHY, ROLLBACK, UNDECIDED = 0, 1, 3
USUAL_STEP_SECONDS = 60


class _Watch(Client):
    _agent = WATCH_AGENT


def _pair(text: str) -> tuple[str, str]:
    key, separator, value = text.partition("=")
    if not (key and separator):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form KEY=VALUE")
    return key, value


def _seconds(text: str) -> float:
    try:
        if 0 < (seconds := float(text)) < math.inf:
            return seconds
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds above 0")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Exits with 0 for healthy, 1 for rollback and 3 for undecided. Others are errors."
    )
    add = parser.add_argument
    add("deployment_id", metavar="ID", help="the deployment; give a retry a new id")
    add("--url", help="the service (default: ROLLWATCH_URL, else http://127.0.0.1:8000)")
    add("--token-file", type=Path, help="holds the token (default: ROLLWATCH_TOKEN is the token)")
    add("--steps", type=int, default=10, help="steps to see before passing it (default: 10)")
    add("--timeout", type=_seconds, default=3600, help="seconds until undecided (default: 3600)")
    add("--interval", type=_seconds, default=10, help="seconds between looks (default: 10)")
    add("--finish", action="store_true", help="close the deployment once it is decided")
    add = parser.add_argument_group(
        "to open the deployment, with points from the metrics source"
    ).add_argument
    add("--service", action="append", help="a service that it changes; may be repeated")
    add("--start", metavar="TIME", help="when it began, in ISO 8601 (default: now)")
    add("--step-seconds", type=int, help="the step (default: the source's step_seconds, else 60)")
    add("--expected-change", metavar="TEXT", help="such as 'cpu +60%%; old_name -> new_name'")
    for name, meaning in (
        ("--scope", "which pods are new, such as revision=HASH"),
        ("--metadata", "something that is known when it starts"),
    ):
        add(name, action="append", type=_pair, default=[], metavar="KEY=VALUE", help=meaning)


def _typed(text: str) -> float | str:
    try:
        return float(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text


def token_in(file: Path | None) -> str | None:
    if file is None:
        return os.environ.get("ROLLWATCH_TOKEN")
    return file.read_text(encoding="utf-8-sig", errors="replace")


def _look(client: Client, args: argparse.Namespace, began: int) -> Verdict:
    try:
        return client.verdict(args.deployment_id)
    except UnknownDeploymentError as error:
        if not args.service:
            raise InputError(f"{error}. To open it, pass --service") from error
    return client.open(
        args.deployment_id,
        args.service,
        args.start or began,
        args.step_seconds,
        # A commit's hash may look like a number, as 0123e45 does.
        metadata={key: text if key == "commit" else _typed(text) for key, text in args.metadata},
        scope=dict(args.scope),
        expected_change=args.expected_change,
    )


def _status(verdict: Verdict, steps: int) -> int | None:
    """The exit status, or None while it is worth watching on."""
    if verdict.action == "rollback":
        return ROLLBACK
    over = verdict.state != "open" or verdict.overdue or verdict.override
    if verdict.action == "pass":
        return HEALTHY if over or verdict.verdict == "rollback" or verdict.steps >= steps else None
    return UNDECIDED if verdict.action == "pause" or verdict.state != "open" else None


def _follow(client: Client, args: argparse.Namespace) -> tuple[int, Verdict | None]:
    began, deadline = int(time.time()), time.monotonic() + args.timeout
    verdict, said = None, ""
    while True:
        try:
            verdict = _look(client, args, began)
            news = f"{verdict.verdict} after {verdict.steps} steps: {verdict.reason}"
            if (status := _status(verdict, args.steps)) is not None:
                return status, verdict
        except UnavailableError as error:
            news = str(error)
        if news != said:
            log.info("%s", printable(said := news))
        if (left := deadline - time.monotonic()) <= 0:
            return HEALTHY if verdict and verdict.mode == "observe" else UNDECIDED, verdict
        time.sleep(min(args.interval, left))


def _finish(client: Client, verdict: Verdict, status: int) -> None:
    passed = "succeeded" if verdict.verdict == "healthy" else "unknown"
    try:
        client.finish(verdict.deployment_id, "rolled_back" if status == ROLLBACK else passed)
    except RollwatchError as error:
        # The job must still learn the verdict.
        log.warning("could not close the deployment: %s", printable(str(error)))


def _situation(client: Client, verdict: Verdict | None) -> list[str]:
    """For a rollout that was not simply sound. The job must learn the verdict without it too."""
    with suppress(RollwatchError):
        if verdict and (verdict.verdict != "healthy" or verdict.override):
            return situation_lines(client.timeline(verdict.deployment_id)["situation"])
    return []


def _print(verdict: Verdict | None, status: int, situation: list[str]) -> None:
    word = {HEALTHY: "pass", ROLLBACK: "rollback", UNDECIDED: "undecided"}[status]
    if verdict is None:
        print(f"{word}: the service never answered")
        return
    print(printable(f"{word}: {verdict.deployment_id} after {verdict.steps} steps"))
    if verdict.mode == "observe":
        print(f"  Observing only. The verdict is {verdict.verdict}.")
    lines = [verdict.reason]
    if asked := verdict.expected_change:
        lines.append(f"Expected change, asked for by {asked['by'] or 'anonymous'}: {asked['text']}")
    if verdict.verdict == "rollback":
        lines += [verdict.explanation or "", f"Rule: {verdict.rule}" if verdict.rule else ""]
    lines += [f"Warning: {one['text']}" for one in verdict.warnings]
    lines += [*situation, verdict.link or ""]
    for line in dict.fromkeys(filter(None, lines)):
        print(f"  {printable(line)}")


def run(args: argparse.Namespace, settings: "Settings | None") -> int:
    usual = settings.source.step_seconds if settings else USUAL_STEP_SECONDS
    args.step_seconds = args.step_seconds or usual
    url = args.url or os.environ.get("ROLLWATCH_URL") or "http://127.0.0.1:8000"
    with _Watch(url, token_in(args.token_file), retries=0) as client:
        status, verdict = _follow(client, args)
        if args.finish and verdict and verdict.state == "open" and status != UNDECIDED:
            _finish(client, verdict, status)
        situation = [] if args.json else _situation(client, verdict)
    if args.json:
        print_json({"exit_status": status, **(asdict(verdict) if verdict else {})})
    else:
        _print(verdict, status, situation)
    return status
