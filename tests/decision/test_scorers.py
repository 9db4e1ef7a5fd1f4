"""A model can raise and lower any score but a guard's, and leaves no series to nobody."""

import numpy as np
import pytest

from rollwatch.decision.checks import warnings_in
from rollwatch.decision.decide import Decision, Hold, decide
from tests.support.canaries import judge_with, release
from tests.support.rollouts import DAY, default_bundle, everyday, noise, rollout_of
from tests.support.scorers import always

HARM = [
    {"latency_p50_ms": 3},
    {"cpu_cores": 4},
    {"error_rate": 0.03},
    {"memory_bytes": lambda step: 1 + step / 25},
]


@pytest.mark.parametrize("change", HARM, ids=lambda change: next(iter(change)))
def test_a_scorer_that_always_says_0_passes_what_no_guard_stops_and_warns_of_it(change):
    session = judge_with(always(0)).open(release(**change))
    assert judge_with().replay(release(**change)).basis == "score"
    assert session.assessment.verdict == "healthy"
    assert "stays under the threshold" in warnings_in(session.checks())[0]["text"]


def test_a_scorer_that_always_says_1_stops_an_unchanged_release():
    said = judge_with(always(1)).replay(release())
    assert (said.verdict, said.basis, said.cause) == ("rollback", "score", "model")


@pytest.mark.parametrize("change", [*HARM, {}, {"latency_p50_ms": 1.3}])
def test_a_scorer_with_no_opinion_agrees_with_the_built_in_one(change):
    own, built_in = (judge_with(one).replay(release(**change)) for one in (always(0.5), None))
    assert (own.verdict, own.decided_step) == (built_in.verdict, built_in.decided_step)


def test_a_users_tolerance_is_a_veto_on_any_scorer():
    rollout = rollout_of(latency_ms=(noise(100, 3, DAY), noise(180, 3, 12)))
    assert judge_with(always(1)).replay(rollout).verdict == "rollback"
    assert judge_with(always(1), tolerances={"latency": 1}).replay(rollout).verdict == "healthy"


@pytest.mark.parametrize("bundle", [default_bundle, lambda: always(0.02)], ids=["trained", "low"])
@pytest.mark.parametrize("times, onset", [(2.5, 65), (100, 0), (2.5, 300)])
def test_a_series_of_unknown_kind_is_judged_at_any_age_and_under_a_low_score(bundle, times, onset):
    metrics = everyday(onset + 20)
    live = metrics["m1"][1] * np.where(np.arange(onset + 20) < onset, 1, times)
    said = judge_with(bundle()).replay(rollout_of(**metrics | {"m1": (metrics["m1"][0], live)}))
    assert onset <= said.decided_step < onset + 12


def test_a_small_second_volume_does_not_keep_a_model_from_scoring():
    rollout = rollout_of(admin_requests=(np.full(2 * DAY, 3), np.full(16, 3)), **everyday())
    assert judge_with(always(1)).replay(rollout).verdict == "rollback"


WAIT, DELAY = Hold("readiness", "thin"), Hold("blame", "lagging", delays_rollback=True)


@pytest.mark.parametrize(
    "scores, holds, expected",
    [
        ([0.1, 0.2], [], Decision("healthy", "score")),
        ([0.1, 0.2], [WAIT, DELAY], Decision("waiting", "readiness", hold=WAIT)),
        ([0.1, 0.5], [WAIT], Decision("rollback", "score", 1)),
        ([1.0, 0.9], [WAIT], Decision("rollback", "guard", 0)),
        ([0.9, 0.1], [WAIT, DELAY], Decision("waiting", "blame", hold=DELAY)),
    ],
)
def test_a_decision_says_what_it_rests_on(scores, holds, expected):
    assert decide(np.array(scores), 0.5, holds) == expected
