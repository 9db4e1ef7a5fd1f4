"""Whether the report on labels finds a careless labeler, a wrong rule and the wrong labels.

The metrics and the truth are the dataset's. The three labelers and the wrong rule are made up, and
seeded. Designs are chosen with `--design`, which has other seeds and no test split.
"""

import argparse
import csv
import json
import random
import statistics
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rollwatch.core.agreement import with_agreement
from rollwatch.core.dataset import Dataset
from rollwatch.core.moderation import Moderation
from rollwatch.core.records import FAULTY, Incident, Label
from rollwatch.evaluation import out_of_fold
from rollwatch.labels.quality import quality
from rollwatch.labels.votes import FOLLOWED, Votes
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset

LABELERS = ("first", "second", "third")
CARELESS = LABELERS[-1]
# What the careless one says, given the truth.
HABITS: dict[str, Callable[[bool, random.Random], bool]] = {
    "always normal": lambda faulty, rng: False,
    "random": lambda faulty, rng: rng.random() < 0.5,
    "always faulty": lambda faulty, rng: True,
    "wrong one time in three": lambda faulty, rng: faulty != (rng.random() < 1 / 3),
}
RULES = ("outcome failed", FOLLOWED["incident"])
# At most this share is labelled by people, and this share of those by two. The careful slip too.
LABELLED, TWICE, SLIPS = 0.75, 0.2, 0.02
WRONGLY_BLAMED = 0.07
LEAST_FOUND, LONGEST_QUEUE = 0.7, 2
FIRST_REPORTED_SEED = 1000


class Trial(NamedTuple):
    wrong: int
    """People's wrong labels, and the bot's where no person has spoken."""
    found: int
    queue: int
    named_labeler: bool
    named_rule: bool
    named_others: int

    @property
    def passes(self) -> bool:
        short = self.queue <= LONGEST_QUEUE * self.wrong
        named = self.named_labeler and self.named_rule
        return named and short and self.found >= LEAST_FOUND * self.wrong


def corrupted(
    dataset: Dataset, truth: Mapping[str, bool], habit: str | None, rule: str | None, seed: int
) -> Dataset:
    """The labelers share the deployments that have labels. The rule blames healthy releases."""
    rng, labels = random.Random(seed), []
    ids = sorted({one.deployment_id for one in dataset.labels} & truth.keys())
    for id in rng.sample(ids, min(len(ids), round(LABELLED * len(dataset.deployments)))):
        for name in rng.sample(LABELERS, 1 + (rng.random() < TWICE)):
            said = truth[id] != (rng.random() < SLIPS)
            said = HABITS[habit](truth[id], rng) if habit and name == CARELESS else said
            labels.append(Label(id, name, FAULTY * said))
    healthy = [one for one in dataset.deployments if not truth[one.id]]
    blamed = rng.sample(healthy, round(WRONGLY_BLAMED * len(healthy))) if rule else []
    dataset = replace(dataset, labels=tuple(labels), incidents=())
    if rule == FOLLOWED["incident"]:
        spans = (Incident(one.services[0], one.start, one.start + 1) for one in blamed)
        return replace(dataset, incidents=tuple(spans))
    failed = (replace(x, outcome="failed") if x in blamed else x for x in dataset.deployments)
    return replace(dataset, deployments=tuple(failed))


class Bench:
    def __init__(self, dataset: Dataset, truth: Mapping[str, bool], settings: Settings) -> None:
        known = tuple(one for one in dataset.deployments if one.id in truth)
        self._dataset, self._settings = replace(dataset, deployments=known), settings
        self._truth = {one.id: truth[one.id] for one in known}
        # No label or outcome reaches the features, so they serve every trial.
        everything = replace(self._dataset, labels=tuple(Label(one.id, "", 0) for one in known))
        self._measured = out_of_fold.measure(Votes.of(everything, Moderation(), settings), settings)

    def trial(self, habit: str | None, rule: str | None, seed: int) -> Trial:
        dataset = corrupted(self._dataset, self._truth, habit, rule, seed)
        votes = Votes.of(dataset, Moderation(), self._settings)
        report = quality(votes, out_of_fold.score(votes, self._measured, self._settings.seed))
        labelled = {one.deployment_id for one in dataset.labels}
        wrong = [
            one.deployment_id
            for one in votes.cast
            if one.faulty != self._truth[one.deployment_id]
            and not (one.by_bot and one.deployment_id in labelled)
        ]
        queue = {one.deployment_id for one in report.queue}
        named = {one.labeler for one in report.labelers if one.finding}
        named |= {one.rule for one in report.rules if one.finding}
        others = named - {habit and CARELESS, rule}
        found = sum(id in queue for id in wrong)
        return Trial(len(wrong), found, len(queue), CARELESS in named, rule in named, len(others))


def bench_of(folder: Path, design: bool, settings: Settings) -> Bench:
    """The truth is in `cases.csv` where that has it, and else in the labels."""
    dataset = read_dataset(folder, settings)
    truth = dict.fromkeys(with_agreement(dataset.labels, "normal"), False)
    truth |= dict.fromkeys(with_agreement(dataset.labels, "faulty"), True)
    if (cases := folder / "cases.csv").exists():
        rows = csv.DictReader(cases.read_text(encoding="utf-8").splitlines())
        truth |= {x["deployment_id"]: x["harmful"] == "True" for x in rows if "harmful" in x}
    kept = tuple(one for one in dataset.deployments if not (design and one.split == "test"))
    return Bench(replace(dataset, deployments=kept), truth, settings)


def in_words(trials: list[Trial]) -> str:
    wrong, found, queue, labeler, rule, others = map(sum, zip(*trials, strict=True))
    worst = min(one.found / max(one.wrong, 1) for one in trials)
    longest = max(one.queue / max(one.wrong, 1) for one in trials)
    return (
        f"{statistics.mean(one.wrong for one in trials):.0f} wrong, {found / wrong:.0%} found "
        f"(worst {worst:.0%}), queue {queue / wrong:.2f} times (longest {longest:.2f}); of "
        f"{len(trials)} seeds, labeler named in {labeler}, rule in {rule}, others {others} times, "
        f"all met in {sum(one.passes for one in trials)}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", type=Path, help="dataset folders")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--design", action="store_true")
    parser.add_argument("--home", type=Path, help="keeps the features between runs")
    args = parser.parse_args()
    first = 0 if args.design else FIRST_REPORTED_SEED
    cases = [*((habit, RULES[0]) for habit in HABITS), ("always normal", RULES[1]), (None, None)]
    results: dict[str, dict[str, str]] = {}
    with tempfile.TemporaryDirectory() as scratch:
        for folder in args.data:
            bench = bench_of(folder, args.design, Settings(home=args.home or scratch))
            results[folder.name] = {
                f"{habit or 'nobody careless'}; {rule or 'no wrong rule'}": in_words(
                    [bench.trial(habit, rule, first + seed) for seed in range(args.seeds)]
                )
                for habit, rule in cases
            }
    print(json.dumps(results, indent=2))
