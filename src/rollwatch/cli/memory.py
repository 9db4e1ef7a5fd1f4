"""`rollwatch memory`: what is remembered of releases, and striking one out."""

import argparse
import time
from typing import Any
from urllib.parse import urlencode

from rollwatch.cli import installation
from rollwatch.cli.author import who
from rollwatch.cli.main import add_common_arguments, named
from rollwatch.cli.output import print_json, print_records, print_table, printable
from rollwatch.client import in_path
from rollwatch.settings import Settings

Document = dict[str, Any]
ACTIONS = {
    "list": "List the services, or one service's releases and habits",
    "show": "Say whether a release is remembered, and what a normal label on it would forgive",
    "strike": "Keep a release out of the memory",
    "restore": "Take a strike back",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    for name, summary in ACTIONS.items():
        action = actions.add_parser(name, help=summary, description=f"{summary}.")
        add = action.add_argument
        if name == "list":
            add("service", nargs="?", type=named, help="without it, a line for each")
        else:
            add("deployment_id", type=named, metavar="ID", help="the deployment")
        if name in ("strike", "restore"):
            add("--service", type=named, help="only for this one of its services")
            add("--reason", required=name == "strike", default="", help="why, for the audit trail")
            add("--by", help="who, unless a token says so (your login name)")
        installation.add_arguments(action)
        add_common_arguments(action)


def _at_service(service: installation.Service, args: argparse.Namespace) -> Document:
    with service:
        if args.action == "list":
            query = f"?{urlencode({'service': args.service})}" if args.service else ""
            return service.ask("GET", f"v1/memory{query}", "services")
        path = f"v1/memory/{in_path(args.deployment_id)}"
        if args.action == "show":
            return service.ask("GET", path, "releases")
        body = {"service": args.service, "reason": args.reason, "by": service.by}
        return service.ask("POST", f"{path}/{args.action}", "releases", body)


def _at_home(args: argparse.Namespace, settings: Settings) -> Document:
    from rollwatch.admin import memory

    with installation.database(settings) as db:
        if args.action == "list":
            return memory.listing(db, settings, args.service, time.time())
        if args.action != "show":
            act = memory.strike if args.action == "strike" else memory.restore
            act(db, settings, args.deployment_id, args.service, who(args.by), args.reason)
        return memory.of_deployment(db, settings, args.deployment_id, time.time())


def _print_fleet(services: list[Document]) -> None:
    if not services:
        print("The memory is empty. Finished rollouts fill it, as do backfill, backtest and run.")
        return
    counted = ("remembered", "forgives", "struck")
    print_table(
        ("service", "releases", "remembered", "forgiving", "struck", "habits"),
        [
            (
                one["service"],
                len(one["releases"]),
                *(sum(bool(row[name]) for row in one["releases"]) for name in counted),
                len(one["habits"]),
            )
            for one in services
        ],
    )
    print("\nFor one service's releases and habits: rollwatch memory list SERVICE")


def _print_service(said: Document) -> None:
    forgiven = [
        f"{line}, as in {one['deployment_id']}"
        for one in said["releases"]
        for line in one["forgives"]
    ]
    print("What its good releases do, against the stable pods or the time before:")
    for line in said["habits"] or ["Nothing that stands out."]:
        print(printable(f"  {line}"))
    print()
    print_table(
        ("deployment", "start", "remembered", "why"),
        [
            (one["deployment_id"], one["start"], "yes" if one["remembered"] else "no", one["why"])
            for one in said["releases"]
        ],
    )
    if forgiven:
        print("\nWhat labels forgive:", *(printable(f"  {line}") for line in forgiven), sep="\n")
    if trail := said["strikes"]:
        print()
        print_records(trail)


def run(args: argparse.Namespace, settings: Settings) -> int:
    service = installation.service(args)
    said = _at_service(service, args) if service else _at_home(args, settings)
    if args.json:
        print_json(said)
    elif args.action == "list":
        _print_service(*said["services"]) if args.service else _print_fleet(said["services"])
    else:
        for one in said["releases"]:
            state = "is remembered" if one["remembered"] else "is not remembered"
            print(printable(f"{said['deployment_id']} of {one['service']} {state}: {one['why']}."))
        if args.action == "show":
            print(printable(said["normal_label"]))
    return 0
