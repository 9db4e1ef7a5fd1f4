"""A result is shared only by the very same inputs."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rollwatch.core import derived
from rollwatch.core.cache import Cache
from rollwatch.core.derived import once_for
from rollwatch.decision.judge import Judge
from rollwatch.settings import Settings
from tests.support.canaries import release


@pytest.fixture(autouse=True)
def cache(monkeypatch):
    monkeypatch.setattr(derived, "DERIVED", cache := Cache(20e6))
    return cache


def test_inputs_that_differ_in_any_way_share_nothing():
    zeros = np.zeros(6)
    different = [
        ("a", zeros),
        ("b", zeros),
        ("a", -zeros),
        ("a", zeros.reshape(2, 3)),
        ("a", zeros.astype(np.int64)),
        ("a", zeros[:2], zeros[2:]),
        ("a", zeros, 1),
        ("a", zeros, "1"),
    ]
    found = [once_for(inputs, object) for inputs in different]
    assert len(set(found)) == len(different)
    assert once_for(("a", np.zeros(12)[::2]), object) is found[0]


def test_what_is_kept_is_counted_and_bounded(cache):
    for number in range(30):
        once_for((number,), lambda: np.zeros(125_000))
    assert 19e6 < cache.nbytes <= 20e6


def test_a_verdict_is_the_same_whatever_was_judged_before(cache):
    rollout, plain = release(steps=20, history=1500, cpu_cores=1.6), Settings().decision
    history = rollout.history.copy()
    history[:, -40:] *= 1.5
    loose = Settings().changed(decision={"metrics": {"cpu_cores": {"tolerance": 1.0}}}).decision
    cases = [
        (plain, rollout),
        (loose, rollout),
        (plain, replace(rollout, history=history)),
        (plain, replace(rollout, launches=(rollout.first_slot - 50,))),
    ]
    alone = []
    for decision, one in cases:
        for name in cache.names():
            cache.drop(name)
        alone.append(Judge(None, decision).open(one))
    for _ in range(2):
        shared = [Judge(None, decision).open(one) for decision, one in cases]
        for found, expected in zip(shared, alone, strict=True):
            assert_array_equal(found.assessment.scores, expected.assessment.scores)
            assert_array_equal(found.evidence.baseline.level, expected.evidence.baseline.level)
    assert len({id(one.evidence.baseline) for one in shared}) == len(cases)
    assert Judge(None, plain).open(rollout).evidence.baseline is shared[0].evidence.baseline
