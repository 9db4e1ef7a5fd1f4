"""`rollwatch models`: the registry and its reviews."""

import argparse
from typing import TYPE_CHECKING

from rollwatch.cli.author import who
from rollwatch.cli.main import add_common_arguments
from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.time import iso
from rollwatch.errors import InputError
from rollwatch.registry.kinds import KINDS
from rollwatch.registry.records import REPORT, Event, Version
from rollwatch.settings import Settings

if TYPE_CHECKING:
    from rollwatch.registry.registry import Registry

ACTIONS = {
    "list": "List the versions",
    "show": "Show a version with its gates, its comparison and its history",
    "review": "Hold a version to the gates again, against today's champion",
    "trial": "Let the challenger model judge some of the new rollouts",
    "promote": "Make a version the champion",
    "reject": "Turn a challenger down",
    "revert": "Put the previous champion back",
    "history": "Show who decided what, and why",
}
DEFAULT_VERSIONS = {
    "show": "champion",
    "review": "challenger",
    "trial": "challenger",
    "promote": "challenger",
    "reject": "challenger",
}
DECISIONS = ("trial", "promote", "reject", "revert")
NO_REASON = "no reason given"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    for name, summary in ACTIONS.items():
        action = actions.add_parser(name, help=summary, description=f"{summary}.")
        add, kind = action.add_argument, None if name in ("list", "history") else "model"
        if default := DEFAULT_VERSIONS.get(name):
            add("version", nargs="?", default=default, help=f"a number or alias; else {default}")
        add("--kind", choices=KINDS, default=kind, help=f"by default, {kind or 'both'}")
        if name in ("review", *DECISIONS):
            add("--by", metavar="NAME", help="who decides; by default, your login name")
        if name in DECISIONS:
            add("--seen", type=int, metavar="STATE", help="refuse unless `show` would print this")
            add("--reason", "--why", default=NO_REASON, metavar="TEXT", help="for the audit trail")
        if name == "review":
            add("--reopen", action="store_true", help="let a rejected or reverted one wait again")
        if name == "trial":
            add("--share", type=float, help="of new rollouts, up to 1; 0 ends the trial")
            add("--services", nargs="+", default=(), metavar="NAME", help="only theirs; * matches")
        if name == "promote":
            add("--force", action="store_true", help="overrule the gates; the trail will say so")
        add_common_arguments(action)


def _list(args: argparse.Namespace, registry: "Registry") -> None:
    versions = [
        one for kind in KINDS if args.kind in (None, kind) for one in registry.versions(kind)
    ]
    if args.json:
        print_json([one.to_json() for one in versions])
    elif not versions:
        print("There are no versions yet. Train one with `rollwatch run --data DIR`.")
    else:
        print_table(
            ("kind", "version", "status", "name", "auprc", "gates", "data version", "created"),
            (
                (
                    one.kind,
                    one.number,
                    "challenger (waiting)" if one.status == "waiting" else one.status,
                    f"{one.name} (provisional)" if one.provisional else one.name,
                    one.metrics.get("auprc"),
                    one.review and one.review.outcome,
                    one.data_version and one.data_version[:12],
                    iso(one.created_at),
                )
                for one in versions
            ),
        )


def _print_events(events: list[Event]) -> None:
    print_table(
        ("when", "kind", "version", "action", "champion then", "by", "why"),
        (
            (iso(one.at), one.kind, one.version, one.action, one.champion_after, one.by, one.why)
            for one in events
        ),
    )


def _history(args: argparse.Namespace, registry: "Registry") -> None:
    events = registry.events(args.kind)
    if args.json:
        print_json([event.to_json() for event in events])
    else:
        _print_events(events)


def _show(version: Version, registry: "Registry", as_json: bool) -> None:
    from rollwatch.cli import views
    from rollwatch.registry import describe
    from rollwatch.registry.brief import brief

    version, seen = registry.view(version.number, version.kind)
    said = brief(registry, version)
    views.remember(registry, version, seen)
    events = [event for event in registry.events(version.kind) if event.version == version.number]
    report = registry.artifacts.address_of(f"{version.location}/{REPORT}")
    if as_json:
        shadow = [vars(change) for change in registry.shadow_disagreements(version)]
        history = [event.to_json() for event in events]
        more = {"report": report, "shadow": shadow, "history": history}
        print_json({**version.to_json(), **more, "brief": vars(said), "seen": seen})
        return
    for line in (describe.headline(version), *describe.opening(said), f"Report: {report}"):
        print(printable(line))
    for table in describe.tables(registry, version, said):
        print(f"\n{table.title}")
        if table.rows:
            print_table(table.header, table.rows)
    print("\nHistory")
    _print_events(events)
    print(f"\nThis is state {seen}. A decision of yours holds only while that is so (--seen).")


def _decide(args: argparse.Namespace, registry: "Registry") -> Version:
    from rollwatch.cli import views

    by, kind, champion = who(args.by), args.kind, registry.champion(args.kind)
    if args.action == "revert" and champion is None:
        return registry.revert(by=by, why=args.reason, kind=kind)
    reference = "champion" if args.action == "revert" else args.version
    version, seen = registry.find(reference, kind), args.seen
    if seen is None:
        seen = views.last_seen(registry, version, reference, by)
    signed = {"by": by, "why": args.reason, "seen": seen}
    if args.action == "revert":
        return registry.revert(kind=kind, champion=version.number, **signed)
    if args.action == "reject":
        return registry.reject(version.number, kind=kind, **signed)
    if args.action == "trial":
        if kind != "model" or (args.share is None and not args.services):
            raise InputError("a trial is for a model, and needs --share or --services")
        share = 1.0 if args.share is None else args.share
        return registry.set_trial(version.number, share, args.services, **signed)
    against = champion.number if champion else None
    return registry.promote(version.number, against=against, kind=kind, force=args.force, **signed)


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.registry.registry import Registry

    with Registry(settings) as registry:
        if args.action == "list":
            _list(args, registry)
        elif args.action == "history":
            _history(args, registry)
        elif args.action == "show":
            _show(registry.find(args.version, args.kind), registry, args.json)
        elif args.action == "review":
            from rollwatch.registry.review import review

            version = registry.find(args.version, args.kind)
            _show(
                review(registry, version, by=who(args.by), anew=True, reopen=args.reopen),
                registry,
                args.json,
            )
        else:
            version = _decide(args, registry)
            if args.json:
                print_json(version.to_json())
            else:
                now: str = "the champion" if version.status == "champion" else version.status
                now = f"on trial: it judges {version.trial}" if version.on_trial else now
                print(printable(f"{str(version).capitalize()} is now {now}."))
    return 0
