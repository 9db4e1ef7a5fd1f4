"""`rollwatch mode`: shows or switches between observe and enforce."""

import argparse

from rollwatch.cli.author import who
from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.progress import log
from rollwatch.core.time import iso
from rollwatch.settings import Settings

CHANGES_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "mode",
        nargs="?",
        choices=("observe", "enforce", "inherit"),
        help="the mode to set; inherit removes an exception. Without it, the modes are shown",
    )
    scope = parser.add_mutually_exclusive_group()
    scope.add_argument("--service", help="set it for one service, not for the fleet")
    scope.add_argument("--deployment", help="set it for one deployment, not for the fleet")
    parser.add_argument("--reason", default="", help="why, for the audit trail")
    parser.add_argument("--by", help="who, for the audit trail (your login name)")


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.admin.names import doubt_about
    from rollwatch.store import modes
    from rollwatch.store.database import open_database

    scope: modes.Scope = "fleet" if args.service is None else "service"
    if args.deployment is not None:
        scope = "deployment"
    warning = None
    with open_database(settings) as database:
        if args.mode is not None:
            mode = None if args.mode == "inherit" else args.mode
            name = args.service or args.deployment
            modes.set_mode(database, scope, name, mode, who(args.by or None), args.reason)
            warning = mode and doubt_about(settings, database, scope, name)
        switches = [vars(switch) for switch in modes.modes(database)]
        changes = [
            vars(one) | {"at": iso(one.at)} for one in modes.changes(database, CHANGES_SHOWN)
        ]
    if warning:
        log.warning("Warning: %s", printable(warning))
    if args.json:
        print_json({"modes": switches, "changes": changes, "warning": warning})
        return 0
    print_table(list(switches[0]), [list(switch.values()) for switch in switches])
    if changes and args.mode is None:
        print()
        print_table(list(changes[0]), [list(change.values()) for change in changes])
    return 0
