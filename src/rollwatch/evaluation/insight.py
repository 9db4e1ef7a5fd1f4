"""A replay's evidence as columns, and which metrics and features its scores rest on."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment
from rollwatch.core.slices import whole_of
from rollwatch.decision.blame.past import JointReplay
from rollwatch.decision.grades import Grade
from rollwatch.detectors.bundle import DetectorBundle
from rollwatch.detectors.fleet import launches_of
from rollwatch.features.pooling import POOLS, Pooled, pool
from rollwatch.models.base import Model
from rollwatch.numerics.ranges import ranges_of

GRADES = np.array([one.name.lower() for one in Grade])
DRAWS = 5


def evidence_of(fleet: JointReplay, dataset: Dataset, deployment: Deployment) -> dict[str, Any]:
    """Columns with a value for each step and series."""
    session = fleet.open(dataset, deployment)
    evidence, grading, count = session.evidence, session.grading, len(session.series)
    steps, grades = np.arange(evidence.steps), grading.grades
    firsts = evidence.metrics.row.searchsorted(np.arange(count))
    by_series: dict[str, Sequence[str]] = {
        "service": [key.service for key in session.series],
        "metric": [key.metric for key in session.series],
        "kind": [one.kind for one in session.roles.meanings],
    }
    measured = {
        "new": evidence.new.T.copy(),
        "stable": evidence.stable.T.copy(),
        "usual": np.array([evidence.references(step)[0, firsts] for step in steps.tolist()]),
        "size": grading.by_series(grades.strength).astype(float),
        "grade": GRADES[grading.by_series(grades.grade)],
    }
    said = fleet.rule_on(session, dataset, deployment).assessment
    return {
        "deployment_id": deployment.id,
        "step": np.repeat(steps + 1, count),
        "timestamp": np.repeat(session.time_of(0) + steps * session.step_seconds, count),
        **{name: np.tile(values, len(steps)) for name, values in by_series.items()},
        **{name: values.ravel() for name, values in measured.items()},
        "score": np.repeat(said.scores, count),
        "rollback": np.repeat(steps == said.decided_step, count),
    }


def shares_of(fleet: JointReplay, dataset: Dataset, deployment: Deployment) -> dict[str, float]:
    """Each metric's part in a rollback, with its slices. Nothing, if there is no rollback."""
    session, shares = fleet.open(dataset, deployment), defaultdict[str, float](float)
    if (step := fleet.rule_on(session, dataset, deployment).assessment.decided_step) is not None:
        for key, share in zip(session.series, session.shares(step).tolist(), strict=True):
            shares[whole_of(key.metric)] += share
    return dict(shares)


def alarm_shares(bundle: DetectorBundle, dataset: Dataset) -> Iterator[dict[str, float]]:
    """Each metric's part at the peak of each alarm, after the time that the detector knows."""
    for service in dataset.services:
        frame, launches = dataset.frame(service), launches_of(dataset, service)
        found = bundle.detect(frame, bundle.fitted_until, shares=True, launches=launches)
        for first, end in ranges_of(found.in_alarms).tolist():
            assert found.shares is not None
            peak = first + int(found.scores[first:end].argmax())
            yield dict(zip(found.metrics, found.shares[peak].tolist(), strict=True))


def metric_importances(shares: Sequence[dict[str, float]]) -> list[tuple[str, float, int]]:
    """Each metric's mean part in rollbacks or alarms, and in how many it had the largest."""
    stopped = [one for one in shares if any(one.values())]
    leaders = Counter(max(one, key=one.__getitem__) for one in stopped)
    return [
        (metric, sum(one.get(metric, 0) for one in stopped) / len(stopped), leaders[metric])
        for metric in {name for one in stopped for name in one}
    ]


def peak_of(fleet: JointReplay, dataset: Dataset, deployment: Deployment) -> Pooled | None:
    """The row of a rollout's features that the model scores highest."""
    assert fleet.judge.bundle
    pooled = pool(fleet.open(dataset, deployment).extractor.signals)
    if not len(pooled.values):
        return None
    return pooled.rows([int(fleet.judge.bundle.model.score(pooled).argmax())])


def feature_importances(model: Model, peaks: Sequence[Pooled], seed: int) -> dict[str, float]:
    """How far the score moves on average when a feature's values are those of other series.

    A feature's maximum, mean and newest value are drawn together, so that they stay consistent.
    """
    if not peaks:
        return {}
    rng, count = np.random.default_rng(seed), len(peaks[0].columns) // len(POOLS)
    donors = np.concatenate([one.values[0] for one in peaks])
    moved = np.zeros(count)
    for peak in peaks:
        rows = np.tile(peak.values, (count, DRAWS, 1, 1))
        drawn = donors[rng.integers(len(donors), size=(DRAWS, len(peak.series)))]
        for feature in range(count):
            own, other = rows[feature, :, :, feature::count], drawn[:, :, feature::count]
            # A gap stays a gap, and makes none.
            np.copyto(own, other, where=np.isfinite(own) & np.isfinite(other))
        scores = model.score(replace(peak, values=rows.reshape(-1, *rows.shape[2:])))
        moved += np.abs(scores - model.score(peak)[0]).reshape(count, DRAWS).mean(axis=1)
    names = (column.rpartition("_")[0] for column in peaks[0].columns[:count])
    return dict(zip(names, (moved / len(peaks)).tolist(), strict=True))
