"""`rollwatch override`: ships a revision whatever the verdict, or lists who did."""

import argparse
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from rollwatch.cli import installation
from rollwatch.cli.author import who
from rollwatch.cli.main import named
from rollwatch.cli.output import print_json, print_table, printable, situation_lines
from rollwatch.core.time import iso
from rollwatch.errors import InputError, RollwatchError
from rollwatch.settings import Settings
from rollwatch.store import deployments, feedback, modes, overrides
from rollwatch.store.database import Database

COLUMNS = ("at", "deployment_id", "by", "expires_at", "ended_by", "reason")


class Result(NamedTuple):
    override: dict[str, Any] | None
    normal_label: str | None = None
    """What such a label on its deployment forgives."""
    situation: Mapping[str, Any] | None = None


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
    add("--end", action="store_true", help="end the override")
    add("--remove-label", action="store_true", help="with --end, take back its normal label too")
    add("--by", help="who, unless a token says so (your login name)")
    installation.add_arguments(parser)


def _at_service(service: installation.Service, args: argparse.Namespace) -> Result:
    id, by = args.deployment_id, service.by
    with service:
        if args.end:
            said = service.end_override(id, by=by, remove_label=args.remove_label)
        else:
            said = service.override(
                id, args.reason, hours=args.hours, label_normal=args.label_normal, by=by
            )
        result = Result(dict(said.override) if said.override else None)
        # It is done by now, and must not look as if it had failed.
        with suppress(RollwatchError):
            result = result._replace(normal_label=None if args.end else service.normal_label(id))
            result = result._replace(situation=service.timeline(id)["situation"])
        return result


def _shown(override: object) -> dict[str, Any]:
    fields = {name: getattr(override, name) for name in COLUMNS}
    return fields | {name: iso(fields[name]) for name in ("at", "expires_at")}


def _situation(database: Database, settings: Settings, id: str) -> Mapping[str, Any] | None:
    from rollwatch.service.deployments import account, verdicts
    from rollwatch.service.deployments.clock import Clock

    if (record := deployments.find(database, id)) is None:
        return None
    clock = Clock(time.time(), 0, settings.service)
    said = verdicts.present(record, modes.mode_of(database, record), clock)
    story = account.story_of(database, settings, record, said)
    return account.timeline_of(story).situation.model_dump()


def _at_home(args: argparse.Namespace, settings: Settings) -> Result:
    from rollwatch.admin import memory

    id, by = args.deployment_id, who(args.by)
    with installation.database(settings) as database:
        if args.end:
            overrides.end(database, id, by, args.remove_label)
            return Result(None, None, _situation(database, settings, id))
        hours = overrides.USUAL_HOURS if args.hours is None else args.hours
        labeler = by if args.label_normal else None
        override = overrides.ship(database, id, by, args.reason, hours, labeler)
        if labeler:
            feedback.put_label(database, id, labeler, 0, by)
        said = memory.of_deployment(database, settings, id, time.time())
        return Result(_shown(override), said["normal_label"], _situation(database, settings, id))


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
    if args.remove_label and not args.end:
        raise InputError("--remove-label goes with --end")
    service = installation.service(args)
    result = _at_service(service, args) if service else _at_home(args, settings)
    if args.json:
        print_json(result._asdict())
        return 0
    lines = [f"The override of {args.deployment_id} {'has ended' if args.end else 'is in force'}."]
    lines += situation_lines(result.situation) if result.situation else []
    if not (args.end or args.label_normal):
        lines.append("If the rollback was false, add --label-normal, so that it does not recur.")
    for line in filter(None, [*lines, result.normal_label]):
        print(printable(line))
    return 0
