"""`rollwatch models`: the registry and its reviews."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from rollwatch.cli import installation, models_lineage, models_remote
from rollwatch.cli.author import who
from rollwatch.cli.main import add_common_arguments, named
from rollwatch.cli.models_remote import Document
from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.progress import log
from rollwatch.errors import InputError
from rollwatch.registry.kinds import KINDS
from rollwatch.registry.records import BUILT_IN, BUILT_IN_NAME, Trial, Version
from rollwatch.settings import Settings
from rollwatch.store.database import database_exists

if TYPE_CHECKING:
    from rollwatch.registry.registry import Registry

ACTIONS = {
    "list": "List the versions",
    "show": "Show a version with its gates, its comparison and its history",
    "review": "Hold a version to the gates again, against today's champion",
    "trial": "Let the challenger model judge some of the new rollouts",
    "promote": "Make a version the champion",
    "reject": "Turn a challenger down",
    "revert": "Put the previous champion back, or else the built-in judge or no detector",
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
            said = f"a number or alias; else {default}"
            add("version", nargs="?", type=named, default=default, help=said)
        add("--kind", choices=KINDS, default=kind, help=f"by default, {kind or 'both'}")
        if name in ("review", *DECISIONS):
            add("--by", metavar="NAME", help="who decides; by default, your login name")
            add("--reason", "--why", default=NO_REASON, metavar="TEXT", help="for the audit trail")
        if name in DECISIONS:
            add("--seen", type=int, metavar="STATE", help="refuse unless `show` would print this")
        if name == "review":
            add("--reopen", action="store_true", help="let a rejected or reverted one wait again")
            said = "let it take the challenger's place, which ends that one's trial"
            add("--displace", action="store_true", help=said)
        if name == "trial":
            add("--share", type=float, help="of new rollouts, up to 1; 0 ends the trial")
            said = "only theirs; * matches"
            add("--services", nargs="+", type=named, default=(), metavar="NAME", help=said)
        if name == "revert":
            said = "go straight to the built-in judge, or to no detector"
            add("--to", choices=[BUILT_IN_NAME], help=said)
        if name == "promote":
            add("--force", action="store_true", help="overrule the gates; the trail will say so")
        installation.add_arguments(action)
        add_common_arguments(action)
    models_lineage.add_actions(actions)


def _print_versions(versions: list[Document]) -> None:
    if not versions:
        print("There are no versions yet. Train one with `rollwatch run --data DIR`.")
        return
    print_table(
        ("kind", "version", "status", "name", "gates", "data version", "created"),
        (
            (
                one["kind"],
                one["version"],
                "challenger (waiting)" if one["status"] == "waiting" else one["status"],
                f"{one['name']} (provisional)" if one["provisional"] else one["name"],
                one["review"] and one["review"]["outcome"],
                one["data_version"] and one["data_version"][:12],
                one["created_at"],
            )
            for one in versions
        ),
    )
    for kind, traits in KINDS.items():
        statuses = {one["status"] for one in versions if one["kind"] == kind}
        if statuses and "champion" not in statuses:
            print(f"No {kind} is the champion: {traits.built_in} is in service.")


def _print_events(events: list[Document]) -> None:
    keys = ("at", "kind", "version", "action", "champion_after", "by", "why")
    print_table(
        ("when", "kind", "version", "action", "champion then", "by", "why"),
        ([one[key] for key in keys] for one in events),
    )


def _print_details(details: Document) -> None:
    for line in details["paragraphs"]:
        print(printable(line))
    for table in details["tables"]:
        print(f"\n{table['title']}")
        if table["rows"]:
            print_table(table["header"], table["rows"])
    print("\nHistory")
    _print_events(details["history"])
    seen = details["seen"]
    print(f"\nThis is state {seen}. To decide only while that is so, pass --seen {seen}.")


def _print_decision(version: Document) -> None:
    if version["version"] == BUILT_IN:
        print(f"{KINDS[version['kind']].built_in.capitalize()} is in service now.")
        return
    now = "the champion" if version["status"] == "champion" else version["status"]
    if (trial := version["trial"]) and trial["until"] is None:
        now = f"on trial: it judges {Trial.from_json(trial)}"
    print(printable(f"{version['kind'].capitalize()} version {version['version']} is now {now}."))


PRINTERS: dict[str, Callable[[Any], None]] = {
    "list": _print_versions,
    "history": _print_events,
    "show": _print_details,
    "review": _print_details,
}


def _show(version: Version, registry: "Registry") -> Document:
    from rollwatch.cli import views
    from rollwatch.registry.describe import details

    shown = details(registry, version)
    views.remember(registry, version, shown["seen"])
    return shown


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
        return registry.revert(
            kind=kind, champion=version.number, to_built_in=bool(args.to), **signed
        )
    if args.action == "reject":
        return registry.reject(version.number, kind=kind, **signed)
    if args.action == "trial":
        from rollwatch.admin.names import check_services

        check_services(registry.settings, registry.database, args.services if args.share else ())
        return registry.set_trial(version.number, args.share, args.services, **signed)
    against = champion.number if champion else None
    return registry.promote(version.number, against=against, kind=kind, force=args.force, **signed)


def _review(args: argparse.Namespace, registry: "Registry", version: Version) -> Version:
    from rollwatch.registry.consequences import of_reviewing
    from rollwatch.registry.review import review
    from rollwatch.steps import news

    challenger = registry.challenger(version.kind) if args.displace else None
    for effect in of_reviewing(version, challenger):
        log.info("%s", printable(effect))
    version = review(
        registry,
        version,
        by=who(args.by),
        why=args.reason,
        anew=True,
        reopen=args.reopen,
        displace=challenger.number if challenger else None,
    )
    if version.status == "superseded":
        log.warning("It is not the challenger. To make it so, add --displace.")
    news.reviewed(registry, version)
    return version


def _in_registry(args: argparse.Namespace, registry: "Registry") -> Document | list[Document]:
    if args.action == "list":
        kinds = [kind for kind in KINDS if args.kind in (None, kind)]
        return [one.to_json() for kind in kinds for one in registry.versions(kind)]
    if args.action == "history":
        return [event.to_json() for event in registry.events(args.kind)]
    if args.action in DECISIONS:
        return _decide(args, registry).to_json()
    version = registry.find(args.version, args.kind)
    if args.action == "review":
        version = _review(args, registry, version)
    return _show(version, registry)


def _at_home(args: argparse.Namespace, settings: Settings) -> Document | list[Document]:
    from rollwatch.registry.registry import Registry

    if args.action in ("list", "history") and not database_exists(settings):
        log.warning("Warning: %s", printable(installation.absence(settings)))
        return []
    with installation.database(settings) as database:
        return _in_registry(args, Registry(settings, database))


def _at_service(
    args: argparse.Namespace, service: installation.Service
) -> Document | list[Document]:
    with service:
        if args.action == "list":
            return models_remote.versions(service, args.kind)
        if args.action == "history":
            return models_remote.history(service, args.kind)
        if args.action == "show":
            return models_remote.shown(service, args.kind, args.version)
        return models_remote.decide(service, args)


def run(args: argparse.Namespace, settings: Settings) -> int:
    if args.action in models_lineage.ACTIONS:
        return models_lineage.run(args, settings)
    if args.action == "review":
        installation.refuse_service(args, "models review")
    if args.action == "trial":
        if args.kind != "model" or (args.share is None and not args.services):
            raise InputError("a trial is for a model, and needs --share or --services")
        args.share = 1.0 if args.share is None else args.share
    service = installation.service(args)
    result = _at_service(args, service) if service else _at_home(args, settings)
    (print_json if args.json else PRINTERS.get(args.action, _print_decision))(result)
    return 0
