"""Each kind of harm, beside the harmless change that is most like it."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.canaries import between, fading, judge_with, release
from tests.support.rollouts import DAY, default_bundle, noise, rollout_of

SEEDS = range(3)
BOTH = ("latency_p50_ms", "latency_p99_ms")


def slower(change):
    return dict.fromkeys(BOTH, change)


# The cause that is expected, the harmful change, and its harmless neighbour.
KINDS = {
    "errors": ("errors", {"error_rate": 0.02}, {"error_rate": 0.0003}),
    "late errors": (
        "errors",
        {"error_rate": between(17, 99, 0.02, 0)},
        {"error_rate": between(17, 18, 0.02, 0)},
    ),
    "errors at the start": (
        "errors",
        {"error_rate": between(0, 4, 0.3, 0)},
        {"error_rate": between(0, 2, 0.3, 0)},
    ),
    "latency": ("shift", slower(1.5), slower(1.24)),
    "faster": ("shift", slower(2.5), slower(0.4)),
    "tail": ("shift", {"latency_p99_ms": 3}, {"latency_p99_ms": between(9, 11, 3)}),
    "spikes": (
        "spikes",
        {"latency_p50_ms": lambda step: np.where(step % 3 == 2, 4, 1)},
        {"latency_p50_ms": lambda step: np.where(step % 9 == 2, 4, 1)},
    ),
    "cpu": ("shift", {"cpu_cores": 2}, {"cpu_cores": 1.24}),
    "memory": ("shift", {"memory_bytes": 2}, {"memory_bytes": 1.24}),
    "leak": (
        "leak",
        {"memory_bytes": lambda step: 0.9 + 0.02 * step},
        {"memory_bytes": lambda step: 1.2 - 0.7 * np.exp(-step / 3)},
    ),
    "start-up": ("shift", slower(5) | {"cpu_cores": 4}, slower(fading(9, 6))),
    "start-up that stalls": (
        "shift",
        slower(lambda step: 2 * fading(4, 5)(step)),
        slower(lambda step: 1.1 * fading(7, 5)(step)),
    ),
    "crashes": (
        "crashes",
        {"restarts": lambda step: step % 4 == 1},
        {"restarts": between(5, 6, 1, 0)},
    ),
    "load": ("shift", {"cpu_cores": 2.6}, {"cpu_cores": 2.6, "requests": 2.8}),
}


@pytest.fixture(params=["alone", "with a model"])
def judge(request):
    return judge_with(default_bundle() if request.param == "with a model" else None)


@pytest.mark.parametrize("weight", [0.1, 0.5, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_harm_is_stopped_and_its_neighbour_passes(kind, weight):
    cause, harmful, harmless = KINDS[kind]
    for seed in SEEDS:
        # More traffic reaches the stable pods too.
        stable = harmless if "requests" in harmless else {}
        stopped = judge_with().replay(release(weight, seed=seed, **harmful))
        passed = judge_with().replay(release(weight, seed=seed, stable=stable, **harmless))
        assert (stopped.verdict, stopped.cause) == ("rollback", cause), stopped.reason
        assert passed.verdict == "healthy", passed.reason


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_changes_neither_verdict(kind):
    judge, (_, harmful, harmless) = judge_with(default_bundle()), KINDS[kind]
    assert judge.replay(release(1, **harmful)).verdict == "rollback"
    assert judge.replay(release(1, **harmless)).verdict == "healthy"


def test_errors_are_called_within_three_steps_even_during_a_warm_up(judge):
    said = judge.replay(release(error_rate=0.03, **slower(fading(8, 6))))
    assert (said.cause, said.decided_step) == ("errors", 2)


def test_the_same_share_of_errors_is_chance_in_few_requests_and_harm_in_many(judge):
    def verdict(requests):
        quiet = (np.full(DAY, requests), np.full(12, requests))
        shares = (np.full(DAY, 0.004), np.tile([0.05, 0, 0, 0], 3))
        return judge.replay(rollout_of(requests=quiet, error_rate=shares)).verdict

    assert (verdict(20), verdict(5000)) == ("healthy", "rollback")


@pytest.mark.parametrize("failures, verdict", [(60, "rollback"), (1, "healthy")])
def test_errors_in_a_series_that_never_existed_are_judged(judge, failures, verdict):
    requests = (np.full(DAY, 2000), np.full(8, 2000))
    errors = (np.full(DAY, np.nan), np.full(8, failures))
    latency = (np.full(DAY, 80), np.full(8, 80))
    said = judge.replay(rollout_of(requests=requests, http_5xx_count=errors, latency_ms=latency))
    assert said.verdict == verdict


@pytest.mark.parametrize("limited, verdict", [(0.45, "rollback"), (0.04, "healthy")])
def test_throttling_at_the_limit(judge, limited, verdict):
    throttled = (np.full(DAY, 0.01), np.full(14, limited))
    assert judge.replay(rollout_of(cpu_throttled_ratio=throttled)).verdict == verdict


def test_a_hang_is_harm_but_a_lull_or_a_lower_weight_is_not(judge):
    gone = between(6, 99, 0)
    assert judge.replay(release(requests=gone)).cause == "hang"
    assert judge.replay(release(requests=gone, stable={"requests": gone})).verdict == "waiting"
    assert judge.replay(release(requests=between(6, 99, 0.25))).verdict == "healthy"


def test_pods_that_never_answer_are_harm_but_pods_that_start_late_are_not(judge):
    never = release(0.02, requests=0)
    assert (judge.replay(never).cause, judge.replay(never).decided_step) == ("hang", 11)
    assert judge.replay(release(0.02, requests=between(0, 9, 0))).verdict == "healthy"
    assert judge_with(no_traffic="judge").replay(never).verdict != "rollback"


@pytest.mark.parametrize("top, verdict", [(9, "rollback"), (1.12, "healthy")])
def test_a_slow_leak_is_called_before_it_passes_the_tolerance(judge, top, verdict):
    rollout = release(steps=26, memory_bytes=lambda step: np.minimum(1 + 0.008 * step, top))
    assert judge.replay(rollout).verdict == verdict


def test_trouble_that_the_stable_pods_share_is_a_warning_and_more_than_that_is_harm(judge):
    outage = {"error_rate": between(4, 99, 0.1, 0)} | slower(between(4, 99, 3))
    shared = judge.open(release(stable=outage, **outage))
    assert shared.assessment.verdict == "healthy"
    assert any("stable pods are in trouble" in one["text"] for one in shared.checks())
    worse = outage | {"error_rate": between(4, 99, 0.22, 0)}
    assert judge.replay(release(stable=outage, **worse)).cause == "errors"


@pytest.mark.parametrize("period, days", [(60, 1), (DAY, 3), (7 * DAY, 7)])
def test_a_scheduled_job_neither_alarms_nor_hides_a_lasting_fault(judge, period, days):
    def job(step):
        return np.where((step % period >= 7) & (step % period < 16), 3, 1)

    usual = {"weight": 1, "steps": 30, "history": days * DAY, "past": slower(job)}
    assert judge.replay(release(**usual, **slower(job))).verdict == "healthy"
    assert judge.replay(release(**usual, **slower(between(7, 99, 3)))).verdict == "rollback"
    assert judge.replay(release(**usual | {"past": {}}, **slower(job))).verdict == "rollback"


def test_a_long_start_is_forgiven_where_the_service_has_always_started_so():
    long = slower(between(0, 12, 3))
    rollout = release(1, past=slower(lambda step: np.where(step % 433 > 420, 3, 1)), **long)
    assert judge_with().replay(rollout).verdict == "healthy"
    assert judge_with().replay(release(1, **long)).verdict == "rollback"


def test_what_came_with_known_releases_is_left_to_the_memory():
    past = slower(lambda step: np.where(step % 433 > 420, 3, 1))
    rollout = release(1, past=past, **slower(between(0, 12, 3)))
    known = tuple(rollout.first_slot - DAY + 421 + 433 * at for at in range(3))
    assert judge_with().replay(replace(rollout, launches=known)).verdict == "rollback"


@pytest.mark.parametrize(
    "change, words",
    [(slower(fading(8, 6)), "warm-up"), ({"memory_bytes": lambda step: 1 + 0.02 * step}, "leak")],
)
def test_the_verdict_waits_while_it_cannot_yet_tell(judge, change, words):
    said = judge.replay(release(steps=3 if words == "warm-up" else 8, **change))
    assert said.verdict == "waiting"
    assert words in said.reason


@pytest.mark.parametrize(("low", "verdict"), [(1, "healthy"), (2, "waiting"), (7, "rollback")])
def test_only_the_newest_sum_may_still_be_filling_up(low, verdict):
    orders = np.random.default_rng(0).poisson(900, DAY + 20).astype(float)
    orders[-low:] *= 0.3
    rollout = rollout_of(orders=(orders[:DAY], orders[DAY:]))
    assert judge_with().replay(rollout).verdict == verdict


def test_the_stable_pods_are_enough_without_history(judge):
    assert judge.replay(release(history=0)).verdict == "healthy"
    assert judge.replay(release(history=0, **slower(2))).verdict == "rollback"
    assert judge.replay(release(history=0, error_rate=0.03)).cause == "errors"


def test_with_neither_history_nor_stable_pods_only_plain_harm_is_stopped(judge):
    assert judge.replay(release(1, history=0, error_rate=0.05, **slower(4))).verdict == "waiting"
    assert judge.replay(release(1, history=0, error_rate=0.25)).cause == "errors"
    assert judge.replay(release(1, history=0, restarts=1)).cause == "crashes"


def test_a_service_that_got_faster_days_ago_is_judged_as_keenly_as_ever():
    usual = {"weight": 1, "history": 7 * DAY, "past": slower(between(0, 4 * DAY, 1.6))}
    assert judge_with().replay(release(**usual, **slower(1.6))).verdict == "rollback"
    assert judge_with().replay(release(**usual, **slower(1.2))).verdict == "healthy"


@pytest.mark.parametrize("steps", [60, 400, 2 * DAY])
def test_a_spike_in_the_history_of_a_service_with_no_volume_hides_nothing(steps):
    history = noise(100, 3, steps)
    history[30:33] *= 1000
    slower_by = (rollout_of(latency_ms=(history, noise(100, 3, 20) * by)) for by in (1.2, 2))
    assert [judge_with().replay(one).verdict for one in slower_by] == ["healthy", "rollback"]


def test_a_rate_of_restarts_is_no_share_of_requests():
    requests = noise(2000, 40, DAY), noise(2000, 40, 16)

    def restarting(steps):
        live = np.isin(np.arange(16), steps) / 60
        return judge_with().replay(rollout_of(restart_rate=(np.zeros(DAY), live), qps=requests))

    assert restarting([3]).verdict == "healthy"
    assert restarting(range(2, 16, 2)).cause == "crashes"


def test_a_lasting_shift_is_found_in_noise_that_hides_each_step():
    def wild(times):
        return lambda step: times * np.random.default_rng(len(step)).lognormal(0, 0.35, len(step))

    usual = {"weight": 1, "steps": 40, "past": {"latency_p50_ms": wild(1)}}
    assert judge_with().replay(release(**usual, latency_p50_ms=wild(2))).verdict == "rollback"
    assert judge_with().replay(release(**usual, latency_p50_ms=wild(1))).verdict == "healthy"
