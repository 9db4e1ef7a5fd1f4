"""`rollwatch meanings`: lists the meanings that are guesses, or says which way a metric is bad."""

import argparse
from typing import Any, get_args

from rollwatch.admin import meanings
from rollwatch.cli import installation
from rollwatch.cli.author import who
from rollwatch.cli.main import named
from rollwatch.cli.output import print_json, print_records, print_table, printable
from rollwatch.errors import InputError
from rollwatch.settings import Settings
from rollwatch.settings.decision import Direction

ANSWERS_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("metric", nargs="?", type=named, help="the metric to answer for. Without it, a list")
    add(
        "bad",
        nargs="?",
        choices=(*get_args(Direction), "unset"),
        help="the way in which a change is harm; unset takes an answer back",
    )
    add("--service", type=named, help="answer for one service, not for all")
    add("--reason", default="", help="why, for the audit trail")
    add("--by", help="who, for the audit trail (your login name)")
    installation.add_arguments(parser)


def _said(args: argparse.Namespace, settings: Settings) -> dict[str, Any]:
    bad = None if args.bad == "unset" else args.bad
    if service := installation.service(args):
        with service:
            body = {"metric": args.metric, "bad": bad, "service": args.service}
            body |= {"reason": args.reason, "by": service.by}
            method, sent = ("PUT", body) if args.metric else ("GET", None)
            said = service.ask(method, "v1/meanings", "guesses", sent)
        return said | {"installation": service.name}
    with installation.database(settings) as database:
        if args.metric:
            by = who(args.by)
            meanings.answer(
                database, settings, args.service or "", args.metric, bad, by, args.reason
            )
        return {**meanings.listing(database), "installation": database.name}


def _print(said: dict[str, Any]) -> None:
    rows = [
        [one["metric"], one["kind"], one["bad"], "yes" * one["holds"], ", ".join(one["services"])]
        for one in said["guesses"]
    ]
    if rows:
        print_table(["metric", "guessed kind", "bad", "held a rollout", "services"], rows)
        print("\nAnswer with: rollwatch meanings METRIC up|down|both|never")
    else:
        print("No recent rollout has a metric whose meaning is a guess.")
    if answers := said["answers"][:ANSWERS_SHOWN]:
        print()
        print_records(answers)


def run(args: argparse.Namespace, settings: Settings) -> int:
    if args.metric and not args.bad:
        raise InputError("say which way it is bad: up, down, both or never")
    said = _said(args, settings)
    if args.json:
        print_json(said)
    elif args.metric:
        scope = args.service or "every service"
        print(printable(f"Answered for {scope}: {args.metric} {args.bad}."))
    else:
        _print(said)
    return 0
