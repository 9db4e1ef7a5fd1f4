"""`rollwatch override`: ships a revision whatever the verdict, or lists who did."""

import argparse
import time
from contextlib import suppress
from typing import Any

from rollwatch.cli import installation
from rollwatch.cli.author import who
from rollwatch.cli.main import named
from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.time import iso
from rollwatch.errors import InputError, RollwatchError
from rollwatch.settings import Settings
from rollwatch.store import feedback, overrides

COLUMNS = ("at", "deployment_id", "by", "expires_at", "ended_by", "reason")
Shipped = tuple[dict[str, Any] | None, str | None]
"""The override, and what a normal label on its deployment forgives."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "deployment_id",
        nargs="?",
        type=named,
        metavar="ID",
        help="without it, the overrides are listed",
    )
    add("--reason", help="why, for the audit trail")
    add("--hours", type=float, help="how long retries of the revision pass (default: 4)")
    add("--label-normal", action="store_true", help="also record that the rollback was false")
    add("--end", action="store_true", help="let the verdicts count again")
    add("--by", help="who, unless a token says so (your login name)")
    installation.add_arguments(parser)


def _at_service(service: installation.Service, args: argparse.Namespace) -> Shipped:
    id, by = args.deployment_id, service.by
    with service:
        if args.end:
            service.end_override(id, by=by)
            return None, None
        said = service.override(
            id, args.reason, hours=args.hours, label_normal=args.label_normal, by=by
        )
        forgives = None
        # The override stands by now, and must not look as if it had failed.
        with suppress(RollwatchError):
            forgives = service.normal_label(id)
        return dict(said.override or {}), forgives


def _shown(override: object) -> dict[str, Any]:
    fields = {name: getattr(override, name) for name in COLUMNS}
    return fields | {name: iso(fields[name]) for name in ("at", "expires_at")}


def _at_home(args: argparse.Namespace, settings: Settings) -> Shipped:
    from rollwatch.admin import memory

    id, by = args.deployment_id, who(args.by or None)
    with installation.database(settings) as database:
        if args.end:
            overrides.end(database, id, by)
            return None, None
        hours = overrides.USUAL_HOURS if args.hours is None else args.hours
        override = overrides.ship(database, id, by, args.reason, hours)
        if args.label_normal:
            feedback.put_label(database, id, by, 0, by)
        said = memory.of_deployment(database, settings, id, time.time())
        return _shown(override), said["normal_label"]


def _list(args: argparse.Namespace, settings: Settings) -> None:
    if args.end or args.reason:
        raise InputError("name the deployment, as in: rollwatch override ID --reason TEXT")
    if service := installation.service(args):
        with service:
            trail = service.ask("GET", "v1/overrides", "overrides")["overrides"]
        rows = [{name: one[name] for name in COLUMNS} for one in trail]
    else:
        with installation.database(settings) as database:
            rows = [_shown(one) for one in overrides.trail(database)]
    if args.json:
        print_json({"overrides": rows})
    else:
        print_table(COLUMNS, [list(row.values()) for row in rows])


def run(args: argparse.Namespace, settings: Settings) -> int:
    if args.deployment_id is None:
        _list(args, settings)
        return 0
    if not (args.end or args.reason):
        raise InputError("an override needs a --reason, which goes in the audit trail")
    service = installation.service(args)
    override, forgives = _at_service(service, args) if service else _at_home(args, settings)
    if args.json:
        print_json({"override": override, "normal_label": forgives})
    elif override is None:
        print(printable(f"The verdicts on {args.deployment_id} count again."))
    else:
        until = override["expires_at"]
        print(printable(f"{args.deployment_id} and retries of its revision pass until {until}."))
        print("If the rollout was aborted, retry it in Argo Rollouts or Flagger.")
        if not args.label_normal:
            print("If the rollback was false, add --label-normal, so that it does not recur.")
        if forgives:
            print(printable(forgives))
    return 0
