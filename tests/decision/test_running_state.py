"""What a session keeps from step to step must be what a replay works out afresh."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rollwatch.decision.measure.cadence import new_samples
from rollwatch.decision.measure.history import History
from tests.support.canaries import between, judge_with, release
from tests.support.rollouts import DAY, noise, rollout_of

SEEDS, STEPS = st.integers(0, 10_000), 40


def gappy(seed):
    """A canary with a counter, long gaps, and a fault that comes and may go."""
    rng = np.random.default_rng(seed)
    onset = rng.integers(STEPS)
    fault = between(onset, onset + rng.integers(2, 9), 2.5)
    rollout = release(0.3, STEPS, seed, history=int(rng.choice([4, 200])), latency_p50_ms=fault)
    row = [key.metric for key in rollout.series].index("cpu_cores")
    series = list(rollout.series)
    series[row] = series[row]._replace(metric="cpu_seconds_total")
    for values in (rollout.history, rollout.live, rollout.control):
        values[row] = values[row].cumsum()
    for values in (rollout.live, rollout.control):
        for own in values:
            own[(first := rng.integers(STEPS)) : first + rng.integers(12)] = np.nan
    return replace(rollout, series=tuple(series))


def assert_same(session, replayed):
    one, other = session.assessment, replayed.assessment
    np.testing.assert_array_equal(session.live, replayed.live)
    np.testing.assert_array_equal(one.scores, other.scores)
    assert vars(one) | {"scores": None} == vars(other) | {"scores": None}
    assert session.checks() == replayed.checks()
    assert session.steps_with_values == replayed.steps_with_values


@given(SEEDS)
def test_values_that_come_late_change_or_go_give_what_a_replay_gives(seed):
    judge, rollout, rng = judge_with(), gappy(seed), np.random.default_rng(seed)
    session = judge.open(replace(rollout, live=rollout.live[:, :0], control=None))
    for _ in range(6):
        end = rng.integers(STEPS + 1)
        live = rollout.live[:, :end].copy()
        live[rng.integers(len(live)), rng.integers(STEPS) :] *= rng.choice([1, 3, np.nan])
        control = rollout.control[:, :end] if rng.random() < 0.8 else None
        session.update(live, control)
        assert_same(session, judge.open(replace(rollout, live=live, control=control)))


@pytest.mark.parametrize("seed", range(6))
def test_one_step_at_a_time_gives_what_a_replay_gives(seed):
    judge, rollout = judge_with(), gappy(seed)
    session = judge.open(replace(rollout, live=rollout.live[:, :0], control=None))
    for end in range(1, STEPS + 1):
        session.update(rollout.live[:, :end], rollout.control[:, :end], unchanged=end - 1)
        session.checks()
    assert_same(session, judge.open(rollout))


def test_a_late_correction_changes_a_rollbacks_words_and_leaves_the_earlier_assessment():
    rollout = rollout_of(latency_ms=(noise(100, 1, DAY), [100] * 6 + [300] * 12))
    session = judge_with().open(rollout)
    before, scores = session.assessment, session.assessment.scores.copy()
    assert "is 300" in before.reason and "is 300" in session.checks()[0]["text"]
    rollout.live[0, before.decided_step] = 400
    assert "is 400" in session.update(rollout.live).reason
    assert "is 400" in session.checks()[0]["text"]
    assert session.update(np.full((1, 18), 100.0)).verdict == "healthy"
    np.testing.assert_array_equal(before.scores, scores)


def test_steps_that_are_taken_back_no_longer_count_as_judged():
    rollout = rollout_of(latency_ms=(noise(100, 1, DAY), noise(100, 1, 12)))
    session = judge_with().open(rollout)
    assert session.assessment.verdict == "healthy"
    rollout.live[0, :10] = np.nan
    assert "has 2 of the" in session.update(rollout.live).reason


def test_a_readers_changes_to_the_checks_reach_no_later_reader():
    session = judge_with().open(release(latency_p50_ms=between(8, 99, 3)))
    first = session.checks()
    kept = [dict(one) for one in first]
    for one in first:
        one["result"] = "waiting"
    assert session.checks() == kept


@given(SEEDS, st.integers(1, 4))
def test_live_values_are_new_samples_by_the_same_rule_as_those_of_a_history(seed, repeats):
    rollout = release(1, STEPS, seed, history=120)
    rng = np.random.default_rng(seed)
    history, live = (np.repeat(one, repeats, 1) for one in (rollout.history, rollout.live))
    live = live[:, rng.integers(4) :] * rng.choice([1, 1, 1, np.nan], len(live))[:, None]
    live[rng.random(live.shape) < 0.1] = np.nan
    rollout = replace(rollout, history=history, live=live, step_seconds=15)
    evidence = judge_with().open(rollout).evidence
    roles, new = evidence.roles, evidence.new.copy()
    owners = np.where(roles.on_requests, roles.families.volume_of, -1)
    expected = new_samples(
        new, roles.volumes_in(new, 15), owners, History.of(rollout, roles).cadence
    )
    until, steps = evidence.readings.arrivals.sampled_until, np.arange(evidence.steps)
    np.testing.assert_array_equal(np.greater(until.T, steps), expected)
