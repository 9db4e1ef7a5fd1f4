"""Measures explanations against a dataset's incidents, by the code that users' requests run."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rollwatch.benchmark.explanations import quality
from rollwatch.core.dataset import Dataset
from rollwatch.core.progress import track
from rollwatch.core.records import Floats, Incident
from rollwatch.decision.judge import Judge
from rollwatch.explain import alarm, rollout
from rollwatch.explain.evidence import MOST_SERIES, find_evidence, find_terms, normal_range, ranked
from rollwatch.explain.ranking import strengths
from rollwatch.explain.rules import Term, holds
from rollwatch.explain.window import Window, largest, means
from rollwatch.lake.splits import period_start
from rollwatch.settings import Settings

ROUNDS = 5
KEPT_SHARE = 0.8
Z_SCORE_STEPS = 2880
PERIODS = ("before test", "test", "all")
Weigh = Callable[[Window], Floats]
Figures = dict[str, float]


@dataclass(frozen=True)
class Row:
    """Means over the cases of one period. A figure that no case could give is absent."""

    subject: str
    ranking: str
    period: str
    cases: int
    figures: Figures


@dataclass(frozen=True)
class _Case:
    start: int
    figures: Figures
    type: str | None = None
    named: tuple[str, ...] = ()


def z_scores(window: Window) -> Floats:
    """The usual rival: each series' largest z-score against its recent history."""
    past = window.history[:, -Z_SCORE_STEPS:]
    centre = means(past)[:, None]
    spread = np.sqrt(means((past - centre) ** 2))
    return largest(np.abs(window.live - centre)) / (spread + 1e-9)


RANKINGS: dict[str, Weigh] = {"rollwatch": strengths, "z-score": z_scores}


def _rule(window: Window, weigh: Weigh) -> tuple[Term, ...]:
    return find_terms(window, find_evidence(window, weigh(window), MOST_SERIES))


def _names(window: Window, rows: Sequence[int]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(window.series[row].metric for row in rows))


def _hits(window: Window, weights: Floats, at_fault: set[str]) -> Figures:
    if not at_fault:
        return {}
    ranking = _names(window, ranked(weights))
    return {"hit_rate": quality.hit_rate(ranking, at_fault), "first": ranking[0] in at_fault}


def _on_subsamples(window: Window, weigh: Weigh, size: int, rng: np.random.Generator) -> Figures:
    """Explains four fifths of the range, five times over, and tries each rule on the rest."""
    steps = window.live.shape[1]
    if steps < 2 or not size:
        return {}
    # The normal steps that the rule was fitted to would flatter it, so these are the ones before.
    fitted_to = normal_range(window).shape[1]
    normal = window.history[:, : window.history.shape[1] - fitted_to]
    named, accuracies = [], []
    for _ in range(ROUNDS):
        kept, held_out = np.split(rng.permutation(steps), [int(KEPT_SHARE * steps)])
        terms = _rule(replace(window, live=window.live[:, np.sort(kept)]), weigh)
        named.append(_names(window, [term.row for term in terms]))
        tried_on = window.live[:, held_out], normal[:, -2 * len(held_out) :]
        accuracies.append(quality.accuracy(*(holds(terms, values) for values in tried_on)))
    bits = quality.entropy(named)
    return {
        "instability": bits,
        "normalised_instability": quality.normalised(bits, size),
        **dict(zip(("precision", "recall", "f1"), np.mean(accuracies, axis=0), strict=True)),
    }


def _incident_case(
    incident: Incident, window: Window, weigh: Weigh, seconds: float, seed: int
) -> _Case:
    began = time.process_time()
    terms = _rule(window, weigh)
    seconds += time.process_time() - began
    figures = {
        **_hits(window, weigh(window), set(incident.metrics)),
        "size": len(terms),
        **_on_subsamples(window, weigh, len(terms), np.random.default_rng(seed)),
        "milliseconds": 1000 * seconds,
    }
    named = _names(window, [term.row for term in terms])
    return _Case(incident.start, figures, incident.type, named)


def _incident_cases(dataset: Dataset, settings: Settings) -> dict[str, list[_Case]]:
    cases: dict[str, list[_Case]] = {name: [] for name in RANKINGS}
    known = [one for one in dataset.incidents if one.service in dataset.services]
    for incident in track(sorted(known, key=lambda one: one.service), "incidents", len(known)):
        frame, began = dataset.frame(incident.service), time.process_time()
        window = alarm.window_of(frame, incident.start, incident.end, settings.decision)
        seconds = time.process_time() - began
        for name, weigh in RANKINGS.items() if window.live.size else ():
            cases[name].append(_incident_case(incident, window, weigh, seconds, settings.seed))
    return cases


def _rollback_cases(dataset: Dataset, judge: Judge) -> Iterator[_Case]:
    """Deployments in which an incident begins, where the judge rolls back once it has begun."""
    incidents = defaultdict(list)
    for incident in dataset.incidents:
        incidents[incident.service].append(incident)
    for deployment in sorted(dataset.deployments, key=lambda one: one.services):
        begun = [
            one
            for service in deployment.services
            for one in incidents[service]
            if deployment.start <= one.start < deployment.end
        ]
        if not begun:
            continue
        session = judge.open(dataset.rollout(deployment))
        step = session.assessment.decided_step
        if step is None or session.time_of(step + 1) <= min(one.start for one in begun):
            continue
        began = time.process_time()
        explanation = rollout.explain(session)
        seconds = time.process_time() - began
        window = rollout.window_of(session)
        at_fault = {metric for one in begun for metric in one.metrics}
        figures = _hits(window, rollout.weights_of(session, window), at_fault)
        yield _Case(
            deployment.start,
            figures | {"series": len(explanation.evidence), "milliseconds": 1000 * seconds},
        )


def _discordance(cases: Sequence[_Case]) -> Figures:
    """The mean over incident types. Incidents without a type count as one type."""
    by_type = defaultdict(list)
    for case in cases:
        if case.named:
            by_type[case.type].append(case.named)
    groups = [(quality.entropy(group), group) for group in by_type.values() if len(group) > 1]
    if not groups:
        return {}
    relative = [
        quality.normalised(bits, sum(map(len, group)) / len(group)) for bits, group in groups
    ]
    return {
        "discordance": float(np.mean([bits for bits, _ in groups])),
        "normalised_discordance": float(np.mean(relative)),
    }


def _rows(subject: str, ranking: str, cases: Sequence[_Case], test_start: float) -> Iterator[Row]:
    early = [case for case in cases if case.start < test_start]
    late = [case for case in cases if case.start >= test_start]
    for period, chosen in zip(PERIODS, (early, late, cases), strict=True):
        values = defaultdict(list)
        for case in chosen:
            for name, value in case.figures.items():
                values[name].append(value)
        if chosen:
            figures = {name: float(np.mean(each)) for name, each in values.items()}
            yield Row(subject, ranking, period, len(chosen), figures | _discordance(chosen))


def measure(dataset: Dataset, judge: Judge, settings: Settings) -> list[Row]:
    """Explains each labelled incident as an alarm, and each one that is rolled back as such."""
    test_start = period_start(dataset, "test") or np.inf
    rows = [
        row
        for ranking, cases in _incident_cases(dataset, settings).items()
        for row in _rows("incidents", ranking, cases, test_start)
    ]
    rollbacks = list(_rollback_cases(dataset, judge))
    return [*rows, *_rows("rollbacks", "rollwatch", rollbacks, test_start)]
