"""`rollwatch rank`: the unlabelled deployments whose labels would teach the most."""

import argparse
from collections import Counter
from dataclasses import asdict
from pathlib import Path

from rollwatch.cli.output import print_json, print_table
from rollwatch.errors import InputError
from rollwatch.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="the dataset")
    add("--model", default="champion", metavar="ALIAS_OR_VERSION", help="the champion by default")
    add("--top", type=int, default=20, metavar="N", help="how many to list (20)")


def run(args: argparse.Namespace, settings: Settings) -> int:
    from rollwatch.decision.judge import Judge
    from rollwatch.evaluation.replay import replay
    from rollwatch.models.ranking import Candidate, rank
    from rollwatch.registry.registry import Registry
    from rollwatch.sources.files.reader import read_dataset

    if args.top < 1:
        raise InputError(f"--top: {args.top} is not a positive number")
    with Registry(settings) as registry:
        bundle = registry.model(registry.find(args.model))
    dataset = read_dataset(args.data, settings, step_seconds=bundle.step_seconds)
    labelled = {label.deployment_id for label in dataset.labels}
    labels_per_service = Counter(
        service for one in dataset.deployments if one.id in labelled for service in one.services
    )
    unlabelled = [one for one in dataset.deployments if one.id not in labelled]
    judge = Judge(bundle, settings.decision)
    scores = {name: one.score for name, one in replay(judge, dataset, unlabelled, settings).items()}
    candidates = [Candidate(one.id, one.services, scores[one.id]) for one in unlabelled]
    ranked = rank(candidates, judge.threshold, labels_per_service)[: args.top]
    if args.json:
        print_json([{**asdict(one), "score": scores[one.deployment_id]} for one in ranked])
    elif ranked:
        rows = [
            (one.deployment_id, scores[one.deployment_id], one.worth, one.why) for one in ranked
        ]
        print_table(("deployment", "score", "worth", "why"), rows)
    else:
        print(f"{args.data} has no unlabelled deployment.")
    return 0
