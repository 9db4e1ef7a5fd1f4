"""`rollwatch labels`: which labels look wrong, and withdrawing or settling them."""

import argparse
import time
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from rollwatch.cli import installation
from rollwatch.cli.author import who
from rollwatch.cli.main import add_common_arguments, named
from rollwatch.cli.output import print_json, print_table, printable
from rollwatch.core.progress import log
from rollwatch.core.records import FAULTY, Label
from rollwatch.errors import InputError, UnavailableError
from rollwatch.settings import Settings

Document = dict[str, Any]
ACTIONS = {
    "report": "Say how each labeler and each of the bot's rules fares, and list labels to review",
    "show": "List one deployment's labels: who gave each and when, and which count",
    "withdraw": "Stop counting one labeler's labels",
    "restore": "Count a withdrawn labeler's labels again",
    "settle": "Say what a deployment was, whatever its other labels say",
    "reopen": "Take a settlement back",
}
SCORES = {"normal": 0, "faulty": FAULTY}
POLL_SECONDS = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    for name, summary in ACTIONS.items():
        action = actions.add_parser(name, help=summary, description=f"{summary}.")
        add = action.add_argument
        if name == "report":
            add("--data", type=named, metavar="DIR", help="a dataset, in place of the installation")
            add("--stored", action="store_true", help="use the last scores, and fit no new ones")
            add("--top", type=int, default=20, metavar="N", help="print so many of the queue (20)")
        elif name in ("withdraw", "restore"):
            add("labeler", type=named, help="as the report names them")
        else:
            add("deployment_id", type=named, metavar="ID", help="the deployment")
        if name == "settle":
            add("answer", choices=list(SCORES), help="what it was")
        if name not in ("report", "show"):
            add("--reason", required=True, help="why, for the audit trail")
            add("--by", type=named, help="who, unless a token says so (your login name)")
        installation.add_arguments(action)
        add_common_arguments(action)


def _of_folder(folder: Path, settings: Settings) -> Document:
    """Nothing is stored. A labeler whom the home has withdrawn is withdrawn here too."""
    from rollwatch.admin.labels import fitted
    from rollwatch.labels.current import moderation_in
    from rollwatch.labels.quality import quality
    from rollwatch.labels.votes import Votes
    from rollwatch.sources.files.reader import read_dataset

    votes = Votes.of(read_dataset(folder, settings), moderation_in(settings), settings)
    return quality(votes, fitted(votes, settings)).model_dump()


def _score_at(service: installation.Service) -> None:
    try:
        state = service.ask("POST", "v1/labels/scoring", "scoring")
    except InputError as refusal:
        log.warning("Going on with the stored scores: %s", refusal)
        return
    log.info("Waiting for the service to score the labelled deployments")
    while state["scoring"]:
        time.sleep(POLL_SECONDS)
        state = service.ask("GET", "v1/labels/scoring", "scoring")
    if state["problem"]:
        raise UnavailableError(f"{service.name} could not score: {state['problem']}")


def _at_service(service: installation.Service, args: argparse.Namespace) -> Document:
    with service:
        if args.action == "report":
            said = service.ask("GET", "v1/labels/quality", "labelers")
            if args.stored or said["up_to_date"]:
                return said
            _score_at(service)
            return service.ask("GET", "v1/labels/quality", "labelers")
        if args.action == "show":
            query = urlencode({"deployment_id": args.deployment_id})
            return service.ask("GET", f"v1/labels?{query}", "labels")
        keys = ("labeler", "deployment_id", "reason")
        body = {key: vars(args)[key] for key in keys if key in args} | {"by": service.by}
        body |= {"score": SCORES[args.answer]} if args.action == "settle" else {}
        return service.ask("POST", f"v1/labels/{args.action}", "result", body)


def _at_home(args: argparse.Namespace, settings: Settings) -> Document:
    from rollwatch.admin import labels

    with installation.database(settings) as db:
        if args.action == "report":
            if not args.stored:
                labels.rescore(settings)
            return labels.report(db, settings).model_dump()
        if args.action == "show":
            return labels.of_deployment(db, settings, args.deployment_id).model_dump()
        by, reason = who(args.by), args.reason
        if args.action == "settle":
            label = Label(args.deployment_id, by, SCORES[args.answer])
            return {"result": labels.settle(db, settings, label, reason)}
        if args.action == "reopen":
            return {"result": labels.reopen(db, settings, args.deployment_id, by, reason)}
        withdrawn = args.action == "withdraw"
        return {"result": labels.set_withdrawn(db, settings, args.labeler, withdrawn, by, reason)}


def _agreed(one: Document) -> str | None:
    return f"{one['agreed']:,} of {one['compared']:,}" if one["compared"] else None


def _print_trail(trail: list[Document]) -> None:
    for at, one in enumerate(trail):
        print("\n" * (at == 0) + printable(f"{one['at']}  {one['text']}: {one['reason']}"))


def _print_sources(said: Document) -> None:
    if said["labelers"]:
        print_table(
            ("labeler", "labels", "faulty", "agrees with others", "kappa", "contradicted", "last"),
            (
                (
                    one["labeler"] + " (withdrawn)" * one["withdrawn"],
                    *(one["labels"], one["called_faulty"], _agreed(one), one["kappa"]),
                    *(one["contradicted"], one["last_labelled_at"]),
                )
                for one in said["labelers"]
            ),
        )
        print()
    if said["rules"]:
        print_table(
            ("the bot's rule", "says", "labels", "agrees with people", "contradicted"),
            (
                (one["rule"], one["says"], one["labels"], _agreed(one), one["contradicted"])
                for one in said["rules"]
            ),
        )
        print()


def _print_report(said: Document, top: int) -> None:
    if not (said["labelers"] or said["rules"]):
        print("There are no labels yet. Give some in the console, or ingest a dataset.")
        return
    findings = [one["finding"] for one in said["labelers"] + said["rules"] if one["finding"]]
    if not said["up_to_date"]:
        print(
            f"The scores are {'older than the labels' if said['scored_at'] else 'not fitted yet'}."
        )
    print(*map(printable, findings or ["No labeler or rule stands out."]), "", sep="\n")
    _print_sources(said)
    queue = said["queue"]
    print(f"To review: {len(queue):,}" + f", of which the first {top:,}" * (len(queue) > top))
    if queue:
        print_table(
            ("deployment", "counts as", "chance of a fault", "why"),
            (
                (one["deployment_id"], one["counts_as"], one["chance_faulty"], one["why"])
                for one in queue[:top]
            ),
        )
    _print_trail(said["trail"][:top])


def _print_labels(said: Document) -> None:
    print(printable(f"By people's labels, {said['deployment_id']} is {said['counts_as']}."))
    if said["labels"]:
        header = ("labeler", "score", "given", "sent by", "status")
        print_table(header, (list(one.values()) for one in said["labels"]))
    _print_trail(said["trail"])


def run(args: argparse.Namespace, settings: Settings) -> int:
    if args.action == "report" and args.top < 1:
        raise InputError(f"--top: {args.top} is not a positive number")
    if args.action == "report" and args.data:
        if args.url or args.stored:
            raise InputError("--data reads and scores a folder here: leave out --url and --stored")
        said = _of_folder(Path(args.data), settings)
    else:
        service = installation.service(args)
        said = _at_service(service, args) if service else _at_home(args, settings)
    if args.json:
        print_json(said)
    elif args.action == "report":
        _print_report(said, args.top)
    elif args.action == "show":
        _print_labels(said)
    else:
        print(printable(said["result"]))
    return 0
