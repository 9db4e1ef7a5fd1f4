"""`rollwatch mode`: shows or switches between observe and enforce."""

import argparse
import sys
import time
from typing import Any

from rollwatch.cli import installation
from rollwatch.cli.author import who
from rollwatch.cli.main import named
from rollwatch.cli.output import print_json, print_records, printable
from rollwatch.core.progress import log
from rollwatch.core.time import iso
from rollwatch.errors import InputError
from rollwatch.settings import Settings
from rollwatch.settings.loading import is_named
from rollwatch.store import modes

CHANGES_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "mode",
        nargs="?",
        choices=("observe", "enforce", "inherit"),
        help="the mode to set; inherit removes an exception. Without it, the modes are shown",
    )
    scope = parser.add_mutually_exclusive_group()
    scope.add_argument("--service", type=named, help="set it for one service, not for the fleet")
    scope.add_argument(
        "--deployment", type=named, help="set it for one deployment, not for the fleet"
    )
    parser.add_argument("--reason", default="", help="why, for the audit trail")
    parser.add_argument("--dry-run", action="store_true", help="only say what it would do")
    parser.add_argument("--by", help="who, for the audit trail (your login name)")
    installation.add_arguments(parser)


def _wanted(args: argparse.Namespace) -> tuple[modes.Scope, str | None, modes.Mode | None]:
    mode = None if args.mode == "inherit" else args.mode
    if args.deployment is not None:
        return "deployment", args.deployment, mode
    return "fleet" if args.service is None else "service", args.service, mode


def _at_service(service: installation.Service, args: argparse.Namespace) -> dict[str, Any]:
    with service:
        if args.mode is None:
            said = service.ask("GET", "v1/modes", "modes")
        else:
            scope, name, mode = _wanted(args)
            body = {"scope": scope, "name": name, "mode": mode, "reason": args.reason}
            body |= {"dry_run": True} if args.dry_run else {}
            said = service.ask("PUT", "v1/modes", "modes", body | {"by": service.by})
    return said | {"changes": said["changes"][:CHANGES_SHOWN], "installation": service.name}


def _at_home(args: argparse.Namespace, settings: Settings) -> dict[str, Any]:
    from rollwatch.admin.coverage import blind_spots
    from rollwatch.admin.mode_effects import effects
    from rollwatch.admin.names import doubt_about

    # Only this can make sense before the first start. A new installation observes anyway.
    first_start = args.mode == "enforce" and is_named(args.config, args.home)
    warning, gaps, lines = None, [], []
    with installation.database(settings, may_create=first_start) as database:
        if args.mode is not None:
            scope, name, mode = _wanted(args)
            if args.dry_run or mode != "observe":
                lines = effects(settings, database, scope, name, mode, time.time()).lines
            if not args.dry_run:
                modes.set_mode(database, scope, name, mode, who(args.by), args.reason)
            warning = mode and doubt_about(settings, database, scope, name)
            gaps = blind_spots(settings, database, scope, name) if mode == "enforce" else []
        changes = modes.changes(database, CHANGES_SHOWN)
        return {
            "modes": [vars(switch) for switch in modes.modes(database)],
            "changes": [vars(one) | {"at": iso(one.at)} for one in changes],
            "warning": warning,
            "not_covered": gaps,
            "effects": lines,
            "installation": database.name,
        }


def _ask(args: argparse.Namespace, settings: Settings) -> dict[str, Any]:
    service = installation.service(args)
    return _at_service(service, args) if service else _at_home(args, settings)


def _remark(said: dict[str, Any]) -> None:
    if said["warning"]:
        log.warning("Warning: %s", printable(said["warning"]))
    for line in (*said.get("effects", ()), *said.get("not_covered", ())):
        log.warning("%s", printable(line))


def _wants_a_reason(args: argparse.Namespace) -> bool:
    """A script cannot be asked, and whoever gives a reason has thought about it."""
    is_fleet = _wanted(args) == ("fleet", None, "enforce")
    at_terminal = sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()
    return is_fleet and at_terminal and not (args.reason or args.dry_run)


def run(args: argparse.Namespace, settings: Settings) -> int:
    if asks := _wants_a_reason(args):
        _remark(_ask(argparse.Namespace(**vars(args) | {"dry_run": True}), settings))
        print(
            "Why enforce the fleet? An empty answer cancels: ", end="", file=sys.stderr, flush=True
        )
        args.reason = sys.stdin.readline().strip()
        if not args.reason:
            raise InputError("nothing was changed, since no reason was given")
    said = _ask(args, settings)
    switches, changes = said["modes"], said["changes"]
    if not asks:
        _remark(said)
    if args.dry_run:
        log.warning("That was a dry run, and nothing was changed")
    if args.json:
        print_json(said)
        return 0
    print_records(switches)
    if changes and args.mode is None:
        print()
        print_records(changes)
    return 0
