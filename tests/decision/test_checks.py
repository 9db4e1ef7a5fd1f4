from dataclasses import replace

import numpy as np
import pytest

from rollwatch.decision.checks import warnings_in
from tests.support.canaries import between, judge_with, release
from tests.support.rollouts import DAY, everyday, rollout_of


def checks_of(rollout, **decision):
    return {one["metric"]: one for one in judge_with(**decision).open(rollout).checks()}


def test_every_series_has_its_values_its_tolerance_and_its_result():
    checks = checks_of(release(latency_p50_ms=2, memory_bytes=1.15), tolerances={"cpu": 0.6})
    assert {metric: (one["result"], one["tolerance"]) for metric, one in checks.items()} == {
        "requests": ("not_judged", None),
        "error_rate": ("pass", None),
        "restarts": ("pass", None),
        "latency_p50_ms": ("fail", 0.25),
        "latency_p99_ms": ("pass", 0.25),
        "cpu_cores": ("pass", 0.6),
        "memory_bytes": ("warning", 0.25),
    }
    slow = checks["latency_p50_ms"]
    assert (slow["new"], slow["stable"], slow["usual"]) == pytest.approx((70, 35, 35), rel=0.1)
    assert (slow["kind"], slow["origin"]) == ("latency", "guess")
    assert checks["requests"]["usual"] == pytest.approx(9000, rel=0.02)


def test_the_checks_of_a_rollback_stay_at_its_step():
    checks = checks_of(release(steps=40, latency_p50_ms=between(8, 20, 3)))
    assert checks["latency_p50_ms"]["new"] == pytest.approx(105, rel=0.1)


@pytest.mark.parametrize(
    "change, words",
    [
        ({"cpu_cores": 1.2}, "cpu_cores is"),
        ({"latency_p50_ms": 0.1}, "fail early"),
        ({"restarts": between(20, 21, 1, 0)}, "1 restart"),
    ],
)
def test_a_change_that_is_real_but_tolerated_is_a_warning(change, words):
    session = judge_with().open(release(**change))
    [warning] = warnings_in(session.checks())
    assert session.assessment.verdict == "healthy"
    assert words in warning["text"]


def test_an_unchanged_release_has_no_warnings():
    assert warnings_in(judge_with().open(release()).checks()) == []


@pytest.mark.parametrize(
    "metric, result, verdict", [("m2", "warning", "healthy"), ("db_latency", "waiting", "waiting")]
)
def test_a_new_metric_is_never_ignored(metric, result, verdict):
    rollout = rollout_of(**everyday(8), **{metric: (np.full(2 * DAY, np.nan), np.full(8, 5.5))})
    assert checks_of(rollout)[metric]["result"] == result
    assert judge_with().replay(rollout).verdict == verdict


def test_before_the_first_step_nothing_has_passed():
    rollout = release(1)
    checks = checks_of(replace(rollout, live=rollout.live[:, :0]))
    assert {one["result"] for one in checks.values()} == {"not_judged"}
