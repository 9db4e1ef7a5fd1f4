from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rollwatch.errors import InputError
from rollwatch.features.extractor import Extractor
from rollwatch.features.melody import UNITLESS
from rollwatch.features.relative import CHANNELS
from rollwatch.features.spec import FeatureSpec
from rollwatch.settings import Settings
from tests.support.canaries import judge_with
from tests.support.rollouts import DAY, default_bundle, everyday, noise, rollout_of

SEEDS = st.integers(0, 10_000)


def messy(seed):
    """A rollout with gaps, a counter, a sparse series and a fault of some size."""
    rng = np.random.default_rng(seed)
    length = int(rng.choice([15, 400, 2 * DAY]))
    metrics = everyday(20, seed, length)
    metrics["sent"] = tuple(np.cumsum(rng.poisson(9, steps)) for steps in (length, 20))
    metrics["m2"] = tuple(rng.poisson(0.02, steps) for steps in (length, 20))
    rollout = rollout_of(**metrics)
    rollout.live[rng.choice([0, 1, 3]), rng.integers(20) :] *= rng.uniform(1, 1.6)
    for values in (rollout.history, rollout.live):
        values[rng.random(values.shape) < 0.05] = np.nan
    return rollout


def live_of(**changes):
    metrics = everyday(len(next(iter(changes.values()))))
    return rollout_of(
        **metrics | {name: (metrics[name][0], live) for name, live in changes.items()}
    )


@given(SEEDS, st.booleans())
def test_step_by_step_with_partial_and_late_points_equals_replay(seed, trained):
    judge, rollout = judge_with(default_bundle() if trained else None), messy(seed)
    rng = np.random.default_rng(seed)
    session = judge.open(replace(rollout, live=rollout.live[:, :0]))
    for steps in range(1, 21):
        partial = rollout.live[:, :steps].copy()
        partial[rng.random(partial.shape) < 0.1] = np.nan
        session.update(partial)
    streamed, replayed = session.update(rollout.live), judge.replay(rollout)
    np.testing.assert_array_equal(streamed.scores, replayed.scores)
    assert (streamed.verdict, streamed.reason) == (replayed.verdict, replayed.reason)


@given(SEEDS, st.integers(1, 19))
def test_later_points_never_change_an_earlier_score(seed, cut):
    judge, rollout = judge_with(default_bundle()), messy(seed)
    changed = rollout.live.copy()
    changed[:, cut:] = np.random.default_rng(seed).choice([np.nan, 0, 1e9], changed[:, cut:].shape)
    before, after = judge.replay(rollout), judge.replay(replace(rollout, live=changed))
    np.testing.assert_array_equal(before.scores[:cut], after.scores[:cut])


def scaled(rollout, factors):
    return replace(rollout, history=rollout.history * factors, live=rollout.live * factors)


@given(SEEDS)
def test_multiplying_any_metric_by_a_positive_constant_changes_no_relative_feature(seed):
    rollout, spec = (
        messy(seed),
        FeatureSpec(step_seconds=60, families=("relative", "unitless melody")),
    )
    other = scaled(
        rollout, 10 ** np.random.default_rng(seed).uniform(-9, 9, (len(rollout.series), 1))
    )
    before, after = (
        Extractor(spec, one, Settings().decision).signals.values for one in (rollout, other)
    )
    np.testing.assert_array_equal(before[..., : len(CHANNELS)], after[..., : len(CHANNELS)])
    unitless = slice(len(CHANNELS) + UNITLESS.index("absent"), None)
    np.testing.assert_allclose(before[..., unitless], after[..., unitless], atol=0.01)


@given(SEEDS)
def test_the_rules_take_latency_and_cpu_in_any_unit(seed):
    judge, rollout = judge_with(), messy(seed)
    # A name that states a unit has a floor in it.
    series = (key._replace(metric=key.metric.removesuffix("_ms")) for key in rollout.series)
    rollout = replace(rollout, series=tuple(series))
    levels = np.array([[key.metric in ("latency", "cpu")] for key in rollout.series])
    other = scaled(
        rollout, np.where(levels, 10 ** np.random.default_rng(seed).uniform(-6, 9, levels.shape), 1)
    )
    np.testing.assert_allclose(judge.replay(rollout).scores, judge.replay(other).scores, atol=1e-3)


@given(SEEDS)
def test_order_padding_and_series_without_history_change_no_score(seed):
    judge, rollout = judge_with(default_bundle()), messy(seed)
    order = np.random.default_rng(seed).permutation(len(rollout.series))
    other = replace(
        rollout,
        series=(*(rollout.series[row] for row in order), rollout.series[0]._replace(metric="new")),
        history=np.pad(rollout.history[order], ((0, 1), (77, 0)), constant_values=np.nan),
        live=np.pad(rollout.live[order], ((0, 1), (0, 0)), constant_values=5),
    )
    np.testing.assert_array_equal(judge.replay(rollout).scores, judge.replay(other).scores)


@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e308, -1e308, 5e-324])
def test_extreme_values_give_finite_scores(value):
    rollout = messy(1)
    rollout.history[:, ::7] = rollout.live[:, ::3] = value
    assert np.isfinite(judge_with(default_bundle()).replay(rollout).scores).all()


def test_a_hard_limit_applies_at_once_and_needs_no_history():
    rollout = rollout_of(**everyday(4), queue=(np.full(2 * DAY, np.nan), [1, 2, 11, 3]))
    assessment = judge_with(metrics={"que*": {"max": 10}}).replay(rollout)
    assert (assessment.verdict, assessment.decided_step) == ("rollback", 2)
    assert "shop queue is 11, above its hard limit of 10" in assessment.reason


def test_a_services_own_rules_lie_over_the_fleets():
    judge = judge_with(
        metrics={"cpu": {"max": 10, "min": 5}}, services={"shop": {"metrics": {"cpu": {"max": 90}}}}
    )
    assert judge.replay(rollout_of(**everyday())).verdict == "healthy"
    assert judge.replay(rollout_of(service="cart", **everyday())).verdict == "rollback"
    assert "below its hard limit of 5" in judge.replay(live_of(cpu=[50, 4])).reason


def test_steps_in_a_row_delay_the_model_and_excuse_a_single_breach():
    slow = live_of(latency_ms=[100] * 7 + [200] * 16)
    assert judge_with().replay(slow).decided_step == 7 + 4
    assert judge_with(steps_in_a_row=12).replay(slow).decided_step == 7 + 11
    odd, bundle = live_of(m1=[10] * 3 + [40] * 10), default_bundle()
    at_once = judge_with(bundle).replay(odd).decided_step
    assert judge_with(bundle, steps_in_a_row=3).replay(odd).decided_step == at_once + 2
    patient = judge_with(steps_in_a_row=2, metrics={"cpu": {"max": 90}})
    assert patient.replay(live_of(cpu=[50, 95, 50, 50])).verdict == "healthy"
    assert patient.replay(live_of(cpu=[50, 95, 95, 50])).decided_step == 2


def test_warm_up_is_left_out_for_good():
    cold = live_of(latency_ms=[900] * 9 + [100] * 6)
    assert judge_with().replay(cold).verdict == "rollback"
    assert judge_with(warmup_steps=9).replay(cold).verdict == "healthy"
    assert "warm-up" in judge_with(warmup_steps=20).replay(cold).reason


def test_a_threshold_in_the_settings_replaces_the_models():
    slow = live_of(latency_ms=[170] * 8)
    assert judge_with().replay(slow).verdict == "rollback"
    lenient = judge_with(services={"shop": {"threshold": 0.99}}).replay(slow)
    assert (lenient.verdict, lenient.threshold) == ("healthy", 0.99)


@pytest.mark.parametrize(
    "bad, verdicts",
    [
        ("up", ["healthy", "rollback"]),
        ("down", ["rollback", "healthy"]),
        ("both", ["rollback", "rollback"]),
        ("never", ["healthy", "healthy"]),
    ],
)
def test_the_bad_direction_can_be_set(bad, verdicts):
    judge = judge_with(metrics={"m1": {"bad": bad}})
    assert [judge.replay(live_of(m1=[value] * 8)).verdict for value in (-50, 70)] == verdicts


def test_absent_means_zero_only_while_the_service_is_heard_from():
    judge = judge_with(metrics={"faults": {"absent_means_zero": True}})
    never = np.full(2 * DAY, np.nan)
    assert judge.replay(rollout_of(**everyday(6), faults=(never, never[:6]))).verdict == "healthy"
    assert judge.replay(rollout_of(**everyday(6), faults=(never, [4] * 6))).verdict == "rollback"
    silent = {name: (history, never[:6]) for name, (history, _) in everyday().items()}
    assert judge.replay(rollout_of(**silent, faults=(never, never[:6]))).verdict == "waiting"


@pytest.mark.parametrize(
    "choice, verdict", [("wait", "waiting"), ("rollback", "rollback"), ("judge", "healthy")]
)
def test_no_traffic_and_a_vanished_series_mean_what_the_settings_say(choice, verdict):
    assert judge_with(no_traffic=choice).replay(live_of(requests=[0] * 6)).verdict == verdict
    assert judge_with(vanished=choice).replay(live_of(cpu=[np.nan] * 6)).verdict == verdict


def test_a_crash_loop_with_no_traffic_rolls_back():
    metrics = everyday(8) | {"restarts": (np.zeros(2 * DAY), np.arange(8))}
    metrics["requests"] = (metrics["requests"][0], np.zeros(8))
    assessment = judge_with().replay(rollout_of(**metrics))
    assert assessment.verdict == "rollback"
    assert "restarts" in assessment.reason


def test_an_earlier_outage_in_the_history_does_not_hide_the_next():
    rollout = live_of(latency_ms=[200] * 8)
    rollout.history[0, 500:520] = 1e7
    assert judge_with().replay(rollout).verdict == "rollback"


def test_one_silent_service_of_two_is_not_healthy():
    one, other = rollout_of(**everyday()), rollout_of(service="cart", **everyday())
    both = replace(
        one,
        series=one.series + other.series,
        history=np.vstack([one.history, other.history]),
        live=np.vstack([one.live, other.live * np.nan]),
    )
    assessment = judge_with().replay(both)
    assert assessment.verdict == "waiting"
    assert "cart" in assessment.reason


@pytest.mark.parametrize("rows", [0, 1])
def test_without_history_the_verdict_says_so(rows):
    rollout = rollout_of(cpu=([], noise(50, 2, 8)))
    rollout = replace(
        rollout,
        series=rollout.series[:rows],
        history=rollout.history[:rows],
        live=rollout.live[:rows],
    )
    assessment = judge_with().replay(rollout)
    assert assessment.verdict == "waiting"
    assert "no history" in assessment.reason
    assert "built-in judge" in assessment.reason


def test_another_step_than_the_models_is_refused():
    with pytest.raises(InputError, match=r"step of 300 s.*60 s"):
        judge_with(default_bundle()).replay(replace(messy(0), step_seconds=300))
