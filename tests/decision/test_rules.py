"""Every rule's kernel against its slow twin, on seeded rollouts with something of everything."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from rollwatch.decision.grading import RULES
from rollwatch.decision.rules.base import Level
from tests.support.canaries import between, fading, judge_with, release
from tests.support.rule_twins import TWINS

STEPS, SEEDS = 26, range(40)
# The levels that the rollouts must reach, or the comparison would prove little.
REACHED = {
    "errors": {Level.TOLERATED, Level.UNSETTLED, Level.HARM},
    "crashes": {Level.TOLERATED, Level.UNSETTLED, Level.HARM},
    "leak": {Level.UNSETTLED, Level.HARM},
    "shift": {Level.TOLERATED, Level.DOUBTFUL, Level.UNSETTLED, Level.HARM},
    "vanished": {Level.UNSETTLED},
    "notice": {Level.TOLERATED},
}


def some_changes(rng):
    first, end = sorted(rng.integers(0, 2 * STEPS, 2))
    size, period = np.exp(rng.uniform(0, 1.3)), rng.integers(2, 9)
    shapes = [
        size,
        fading(3 * size, period),
        between(first, end, size),
        lambda step: np.where(step % period == 1, 2 * size, 1),
        lambda step: 1 + (size - 1) * step / STEPS,
        0.1,
    ]
    levels = ("latency_p50_ms", "latency_p99_ms", "cpu_cores", "memory_bytes")
    changes = {metric: shapes[rng.integers(len(shapes))] for metric in levels}
    changes["error_rate"] = between(first, end, 10 ** rng.uniform(-3, -0.7), 0)
    others = {"requests": between(first, end, 0), "restarts": lambda step: step % period == 1}
    return changes | {name: one for name, one in others.items() if rng.random() < 0.25}


@cache
def graded(seed):
    rng = np.random.default_rng(seed)
    weight, volume = rng.choice([0.05, 0.3, 1]), rng.choice([400, 9000])
    stable, history = some_changes(rng) if seed % 5 == 0 else {}, rng.choice([0, 300, 300])
    rollout = release(weight, STEPS, seed, stable, (), history, volume, **some_changes(rng))
    rollout.live[rng.random(rollout.live.shape) < 0.04] = np.nan
    rollout.live[rng.integers(len(rollout.live)), rng.integers(2 * STEPS) :] = np.nan
    if seed % 4 == 1:
        rollout = as_counts(rollout, keep_volume=seed % 8 == 1)
    decision = {"steps_in_a_row": 1 + seed % 3, "warmup_steps": 2 * (seed % 7 == 0)}
    judge = judge_with(no_traffic="rollback", metrics={"latency*": {"max": 300}}, **decision)
    return judge.open(rollout).grading


def as_counts(rollout, keep_volume):
    def changed(values):
        if values is None:
            return None
        values[1] = np.rint(values[0] * values[1])
        return values[not keep_volume :]

    series = [
        one._replace(metric=one.metric.replace("error_rate", "errors")) for one in rollout.series
    ]
    values = {name: changed(getattr(rollout, name)) for name in ("history", "live", "control")}
    return replace(rollout, series=tuple(series[not keep_volume :]), **values)


@pytest.mark.parametrize("kind", RULES, ids=lambda kind: kind.name)
def test_a_rule_agrees_with_its_twin_at_every_step(kind):
    (twin, rows_of), reached = TWINS[kind.name], set()
    for seed in SEEDS:
        for rule in (one for one in graded(seed).rules if isinstance(one, kind)):
            grades = np.zeros((STEPS, len(rule.now.roles.series)))
            rule.grade(0, grades)
            expected = np.zeros(grades.shape, int)
            for place, row in enumerate(rows_of(rule)):
                levels = [twin(rule, place, step) for step in range(STEPS)]
                expected[:, row] = np.maximum(expected[:, row], levels)
            np.testing.assert_array_equal(grades.astype(int), expected, f"seed {seed}")
            reached.update(expected.ravel().tolist())
    assert reached == {Level.FINE} | REACHED.get(kind.name, {Level.HARM})
