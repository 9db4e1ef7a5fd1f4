"""A backtest of one judge: every release, and a row for each service."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import clipped
from rollwatch.core.progress import track
from rollwatch.core.records import Deployment
from rollwatch.core.time import DAY
from rollwatch.decision.blame.past import JointReplay
from rollwatch.decision.judge import Judge
from rollwatch.evaluation.backtest.advice import advise
from rollwatch.evaluation.backtest.releases import Known, Release, replay_in, replay_releases
from rollwatch.evaluation.backtest.sensitivity import Sensitivity, sensitivity
from rollwatch.meaning.coverage import Coverage, coverage_in
from rollwatch.settings import Settings
from rollwatch.settings.decision import MetricRule, Policy

Row = dict[str, Any]
ROLLOUTS_FOR_COVERAGE = 3
KNOWN: tuple[Known, ...] = ("harmful", "harmless", "unknown")


@dataclass(frozen=True)
class Backtest:
    """`judge` is in words. `services` and `fleet` hold only JSON values."""

    judge: str
    releases: list[Release]
    services: list[Row]
    fleet: Row


def _counts(releases: Sequence[Release]) -> Row:
    known, verdicts = (
        Counter(one.known for one in releases),
        Counter(one.verdict for one in releases),
    )
    stopped = Counter(one.known for one in releases if one.stopped)

    def seconds(verdict: str) -> float | None:
        taken = [one.seconds for one in releases if one.verdict == verdict and one.seconds]
        return median(taken) if taken else None

    return {
        "releases": len(releases),
        "stopped": verdicts["rollback"],
        "waiting": verdicts["waiting"],
        **{kind: known[kind] for kind in KNOWN},
        **{f"{kind}_stopped": stopped[kind] for kind in KNOWN},
        "seconds_to_rollback": seconds("rollback"),
        "seconds_to_healthy": seconds("healthy"),
    }


def _retry(
    judge: Judge,
    dataset: Dataset,
    service: str,
    settings: Settings,
    releases: Sequence[Release],
    tolerances: dict[str, float],
) -> list[Release]:
    own = judge.decision.services.get(service, Policy())
    rules = {
        metric: own.metrics.get(metric, MetricRule()).model_copy(update={"tolerance": size})
        for metric, size in tolerances.items()
    }
    services = {service: own.model_copy(update={"metrics": own.metrics | rules})}
    decision = judge.decision.model_copy(update={"services": judge.decision.services | services})
    names = {one.deployment_id for one in releases}
    deployments = [one for one in dataset.deployments if one.id in names]
    return replay_releases(Judge(judge.bundle, decision), dataset, deployments, settings)


def _coverage(
    judge: Judge, dataset: Dataset, service: str, rollouts: Sequence[Deployment]
) -> Coverage:
    """As of its newest rollouts: a metric that has since gone protects no release to come."""
    newest = sorted(rollouts, key=lambda one: one.start)[-ROLLOUTS_FOR_COVERAGE:]
    own = [frame for one in newest if (frame := dataset.own_series(one).live.get(service))]
    history, last = None, newest[-1]
    if service in (view := dataset.view_of(last)).services:
        end = -(-last.end // view.step_seconds)
        history = clipped(view.frame(service), end - DAY // view.step_seconds, end)
    return coverage_in(history, own, judge.decision, dataset.definitions)


def backtest(
    judge: Judge,
    name: str,
    dataset: Dataset,
    deployments: Sequence[Deployment],
    settings: Settings,
    only: Sequence[str] = (),
) -> Backtest:
    """A deployment of several services counts for each of them."""
    fleet = JointReplay(judge, dataset, settings)
    releases = replay_in(fleet, dataset, deployments, settings)
    by_id, by_service, rows = {one.id: one for one in deployments}, defaultdict(list), []
    for one in releases:
        for service in set(one.services).intersection(only or one.services):
            by_service[service].append(one)
    for service, own in track(sorted(by_service.items()), "trying faults", len(by_service)):
        passed = [
            by_id[one.deployment_id] for one in own if one.verdict == "healthy" and not one.wrong
        ]
        smallest = sensitivity(fleet, dataset, passed, service)
        seen = _coverage(judge, dataset, service, [by_id[one.deployment_id] for one in own])
        retry = partial(_retry, judge, dataset, service, settings)
        advice = advise(service, own, smallest, seen, retry)
        sizes = {
            f"smallest_{name}": size if math.isfinite(size) else None
            for name, size in smallest._asdict().items()
        }
        said = advice.as_json()
        rows.append({"service": service, **_counts(own), **sizes, **said, **seen.as_json()})
    return Backtest(name, releases, rows, _counts(releases))


def relabelled(result: Backtest, scores: Mapping[str, Sequence[int]], label_set: str) -> Backtest:
    """The same verdicts, with newer labels for some releases, and the advice that follows."""
    releases, by_service, changed = [], defaultdict(list), set[str]()
    for old in result.releases:
        given = scores.get(old.deployment_id)
        releases.append(new := old if given is None else old.labelled(given, label_set))
        changed.update(new.services if new != old else ())
        for service in set(new.services):
            by_service[service].append(new)

    def revised(row: Row) -> Row:
        own, sizes = by_service[row["service"]], (row[f"smallest_{x}"] for x in Sensitivity._fields)
        smallest = Sensitivity(*(math.inf if size is None else size for size in sizes))
        advice = advise(row["service"], own, smallest, Coverage.from_json(row), None)
        return row | _counts(own) | advice.as_json()

    rows = [revised(row) if row["service"] in changed else row for row in result.services]
    return Backtest(result.judge, releases, rows, _counts(releases))


def headline(result: Backtest) -> str:
    fleet: Row = result.fleet
    names = {"harmful": "harmful", "harmless": "harmless", "unknown": "not known to be either"}
    stopped = [
        f"{fleet[f'{kind}_stopped']:,} of {fleet[kind]:,} {words}"
        for kind, words in names.items()
        if fleet[kind]
    ]
    return (
        f"Of {fleet['releases']:,} releases, {result.judge} would have stopped "
        f"{fleet['stopped']:,}: {', '.join(stopped)}. It leaves {fleet['waiting']:,} waiting."
    )


def changed_verdicts(first: Backtest, second: Backtest) -> list[tuple[Release, Release]]:
    pairs = zip(first.releases, second.releases, strict=True)
    return [(one, other) for one, other in pairs if one.verdict != other.verdict]
