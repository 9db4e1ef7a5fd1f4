"""`rollwatch override`: ships a revision whatever the verdict, or lists who did."""

import argparse
import os
from pathlib import Path
from typing import Any

from rollwatch.cli.author import who
from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.time import iso
from rollwatch.errors import InputError
from rollwatch.settings import Settings

COLUMNS = ("at", "deployment_id", "by", "expires_at", "ended_by", "reason")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("deployment_id", nargs="?", metavar="ID", help="without it, the overrides are listed")
    add("--reason", help="why, for the audit trail")
    add("--hours", type=float, help="how long retries of the revision pass (default: 4)")
    add("--label-normal", action="store_true", help="also record that the rollback was false")
    add("--end", action="store_true", help="let the verdicts count again")
    add("--by", help="who, unless a token says so (your login name)")
    add("--url", help="ask this service (default: ROLLWATCH_URL, else use the home's database)")
    add("--token-file", type=Path, help="holds the token (default: ROLLWATCH_TOKEN is the token)")


def _at_service(url: str, args: argparse.Namespace) -> dict[str, Any] | None:
    from rollwatch.cli.watch import token_in
    from rollwatch.client import Client

    id, token = args.deployment_id, token_in(args.token_file)
    by = args.by or (None if token else who(None))
    with Client(url, token) as client:
        if args.end:
            client.end_override(id, by=by)
            return None
        said = client.override(
            id, args.reason, hours=args.hours, label_normal=args.label_normal, by=by
        )
        return dict(said.override or {})


def _shown(override: object) -> dict[str, Any]:
    fields = {name: getattr(override, name) for name in COLUMNS}
    return fields | {name: iso(fields[name]) for name in ("at", "expires_at")}


def _at_home(args: argparse.Namespace, settings: Settings) -> dict[str, Any] | None:
    from rollwatch.store import feedback, overrides
    from rollwatch.store.database import open_database

    id, by = args.deployment_id, who(args.by or None)
    with open_database(settings) as database:
        if args.end:
            overrides.end(database, id, by)
            return None
        hours = overrides.USUAL_HOURS if args.hours is None else args.hours
        override = overrides.ship(database, id, by, args.reason, hours)
        if args.label_normal:
            feedback.put_label(database, id, by, 0, by)
        return _shown(override)


def _list(args: argparse.Namespace, settings: Settings) -> None:
    from rollwatch.store import overrides
    from rollwatch.store.database import open_database

    if args.url or args.end or args.reason:
        raise InputError("name the deployment, as in: rollwatch override ID --reason TEXT")
    with open_database(settings) as database:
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
    url = args.url or os.environ.get("ROLLWATCH_URL")
    override = _at_service(url, args) if url else _at_home(args, settings)
    if args.json:
        print_json({"override": override})
    elif override is None:
        print(printable(f"The verdicts on {args.deployment_id} count again."))
    else:
        until = override["expires_at"]
        print(printable(f"{args.deployment_id} and retries of its revision pass until {until}."))
        print("If the rollout was aborted, retry it in Argo Rollouts or Flagger.")
        if not args.label_normal:
            print("If the rollback was false, add --label-normal, so that it does not recur.")
    return 0
