"""What good releases do is forgiven, no larger and no longer, and never what a guard stops."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.memory import RELEASES, Span, recalled
from rollwatch.core.records import Dependency, Deployment, Incident, Label, ServiceFrame
from rollwatch.decision.blame.troubles import troubles_of
from rollwatch.decision.checks import warnings_in
from rollwatch.decision.memory import PastMemory
from rollwatch.settings import Settings
from tests.support.canaries import between, judge_with, release
from tests.support.rollouts import DAY, default_bundle, everyday, rollout_of

JUDGE = judge_with()


def trace(rollout, standing="outcome", name="first", judge=JUDGE):
    [found] = judge.open(rollout).traces(name)
    return replace(found, standing=standing)


def earlier(count, standing="outcome", **changes):
    return [trace(release(seed=100 + at, **changes), standing) for at in range(count)]


def verdict(memory, judge=JUDGE, **changes):
    return judge.replay(replace(release(seed=1, **changes), memory=tuple(memory))).verdict


def slow(change):
    return dict.fromkeys(("latency_p50_ms", "latency_p99_ms"), change)


def filling(top):
    return {"memory_bytes": lambda step: 1 + (top - 1) * step / 24}


PATTERNS = [
    (slow(1.7), slow(2.6)),
    (slow(between(0, 10, 3)), slow(3)),
    (slow(between(0, 10, 3)), slow(between(0, 10, 9))),
    ({"cpu_cores": 2.2}, {"cpu_cores": 4}),
    ({"error_rate": 0.02}, {"error_rate": 0.06}),
    ({"error_rate": between(0, 3, 0.04, 0)}, {"error_rate": between(0, 10, 0.04, 0)}),
    (filling(1.5), filling(2.4)),
]


@pytest.mark.parametrize("weight", [0.2, 1])
@pytest.mark.parametrize("same, worse", PATTERNS)
def test_a_habit_passes_and_a_larger_or_longer_one_does_not(same, worse, weight):
    memory = earlier(5, weight=weight, **same)
    assert verdict([], weight=weight, **same) == "rollback"
    assert verdict(memory, weight=weight, **same) == "healthy"
    assert verdict(memory, weight=weight, **worse) == "rollback"


@pytest.mark.parametrize("same, worse", PATTERNS)
def test_one_label_forgives_its_pattern_and_no_more(same, worse):
    memory = earlier(8) + earlier(1, "label", **same)
    assert [verdict(memory, **one) for one in (same, worse)] == ["healthy", "rollback"]


def test_a_label_forgives_one_metric_of_one_service_and_says_so():
    [label] = earlier(1, "label", cpu_cores=2.2)
    checks = JUDGE.open(replace(release(seed=1, cpu_cores=2.2), memory=(label,))).checks()
    assert "as in first, which was called normal" in warnings_in(checks)[0]["text"]
    assert verdict([label], cpu_cores=2.2, **slow(1.7)) == "rollback"
    assert verdict([replace(label, service="cart")], cpu_cores=2.2) == "rollback"
    limited = judge_with(metrics={"cpu_cores": {"max": 1}})
    assert verdict([label], limited, cpu_cores=2.2) == "rollback"


def test_a_usual_start_is_waited_for_since_it_may_never_settle():
    start = slow(between(0, 12, 3))
    said = JUDGE.replay(replace(release(steps=10, **start), memory=earlier(5, **start)))
    assert said.verdict == "waiting"
    assert "as in this service's good releases at this age, and is yet to settle" in said.reason


def test_a_climb_like_the_usual_ones_is_not_waited_for():
    climb = {"steps": 12, "memory_bytes": lambda step: 0.6 + 0.035 * step}
    assert verdict([], **climb) == "waiting"
    assert verdict(earlier(5, **climb), **climb) == "healthy"


def test_a_label_does_not_forgive_the_odd_step_of_a_ratio():
    noisy = {"error_rate": lambda step: np.where((step < 3) | (step % 4 == 2), 0.04, 0)}
    late = {"error_rate": between(10, 24, 0.03, 0)}
    assert verdict(earlier(1, "label", **noisy), **late) == "rollback"


def test_callers_feel_a_start_that_is_forgiven():
    start = slow(between(0, 12, 3))
    session = JUDGE.open(replace(release(1, seed=1, **start), memory=earlier(5, weight=1, **start)))
    troubles = troubles_of(session)
    assert session.assessment.verdict == "healthy"
    assert {one.symptom for one in troubles} == {"latency"}
    assert max(one.end for one in troubles) == session.time_of(12)


def test_a_start_that_fades_far_later_than_the_usual_ones_is_harm():
    usual, late = (slow(lambda step, end=end: 1 + 7 * 0.02 ** (step / end)) for end in (8, 30))
    assert verdict(earlier(8, **usual), **usual) == "healthy"
    assert verdict(earlier(8, **usual), **late) == "rollback"


def test_a_flickering_series_of_unknown_kind_is_not_waited_for():
    def flickering(seed, *memory):
        metrics, rng = everyday(seed=seed), np.random.default_rng(seed)
        past, live = (1 + 9.0 * (rng.random(steps) < 0.4) for steps in (2 * DAY, 16))
        return replace(rollout_of(**metrics | {"m1": (past, live)}), memory=memory)

    memory = [trace(flickering(seed)) for seed in range(10)]
    said = [JUDGE.replay(flickering(seed, *memory)) for seed in range(10, 20)]
    assert not any("yet to settle" in one.reason for one in said)


def test_only_a_start_is_waited_for_and_not_a_later_habit():
    late = slow(between(14, 17, 3))
    said = JUDGE.replay(replace(release(steps=16, **late), memory=earlier(5, **late)))
    assert said.verdict == "healthy"


def test_a_label_binds_a_model_too():
    def odd(value, seed, *memory):
        metrics = everyday(seed=seed)
        rollout = rollout_of(**metrics | {"m1": (metrics["m1"][0], metrics["m1"][1] + value)})
        return replace(rollout, memory=memory)

    judge = judge_with(default_bundle())
    label = trace(odd(30, 0), "label", judge=judge)
    assert judge.replay(odd(30, 1)).verdict == "rollback"
    said = [judge.replay(odd(value, 1, label)).verdict for value in (30, 70, -40)]
    assert said == ["healthy", "rollback", "rollback"]


@pytest.mark.parametrize("standing", ["outcome", "label"])
@pytest.mark.parametrize(
    "change",
    [
        {"error_rate": 0.12},
        {"error_rate": between(0, 4, 0.3, 0)},
        {"restarts": lambda step: step % 2},
        {"requests": between(4, 99, 0)},
    ],
)
def test_no_memory_changes_what_a_guard_finds(change, standing):
    rollout = release(seed=1, **change)
    remembering = replace(rollout, memory=tuple(earlier(5, standing, **change)))
    alone, said = JUDGE.replay(rollout), JUDGE.replay(remembering)
    assert said.verdict == "rollback"
    np.testing.assert_array_equal(said.scores == 1, alone.scores == 1)
    assert (said.scores == 1).any()


@pytest.mark.parametrize("harm", [slow(2), {"error_rate": 0.03}, filling(1.6)])
def test_harm_that_was_recorded_as_a_success_is_outvoted(harm):
    assert verdict(earlier(4) + earlier(2, **harm), **harm) == "rollback"
    assert verdict(earlier(2, **harm), **harm) == "rollback"


def test_with_no_outcome_or_few_releases_only_what_faded_is_believed():
    start = slow(between(0, 12, 3))
    assert verdict(earlier(1, **start), **start) == "healthy"
    assert verdict(earlier(1, **start) + earlier(1), **start) == "rollback"
    assert verdict(earlier(5, "unopposed", **start), **start) == "healthy"
    assert verdict(earlier(5, "unopposed", **slow(2)), **slow(2)) == "rollback"


def test_where_releases_agree_a_small_departure_is_harm_and_where_they_differ_it_is_not():
    sizes = np.exp(np.linspace(-0.4, 0.4, 12))
    uneven = [trace(release(seed=at, **slow(size))) for at, size in enumerate(sizes)]
    assert verdict([], latency_p50_ms=1.32) == "healthy"
    assert verdict(earlier(12), latency_p50_ms=1.32) == "rollback"
    assert verdict(earlier(12), **slow(1.2)) == "healthy"
    assert verdict([], **slow(1.42)) == "rollback"
    assert verdict(uneven, **slow(1.42)) == "healthy"
    assert verdict(uneven, **slow(2.5)) == "rollback"


@pytest.mark.parametrize("each, said", [(1.1, "healthy"), (1.5, "rollback")])
def test_releases_that_each_add_to_the_last_are_a_warning_and_no_habit(each, said):
    def after(count):
        old = slow(each**count)
        return release(seed=count, past=old, stable=old, **slow(each ** (count + 1)))

    session = JUDGE.open(replace(after(10), memory=tuple(trace(after(at)) for at in range(10))))
    assert session.assessment.verdict == said
    assert "has got worse with each of the last 10 releases" in session.notices[0]["text"]
    assert not JUDGE.open(replace(release(**slow(each)), memory=earlier(10, **slow(each)))).notices


def test_a_habit_counts_from_the_pods_first_value_and_at_any_step():
    start = slow(between(0, 12, 3))
    memory, late = earlier(5, **start), release(seed=1, steps=30, **slow(between(6, 18, 3)))
    late.live[:, :6] = np.nan
    assert JUDGE.replay(replace(late, memory=tuple(memory))).verdict == "healthy"
    coarse = [replace(one, step_seconds=120, excess=one.excess[::2]) for one in memory]
    assert verdict(coarse, **start) == "healthy"


def test_the_last_releases_count_and_a_label_outlasts_them_for_ninety_days():
    [label], [plain] = earlier(1, "label", cpu_cores=2.2), earlier(1)
    label = replace(label, start=0, end=10)
    later = [replace(plain, start=at, end=at + 1) for at in range(10, 50)]
    assert recalled([label, *later], 45) == (label, *later[5:35])
    assert recalled([label, *later], 91 * 86_400) == tuple(later[-RELEASES:])


def test_a_replay_remembers_only_good_releases_that_had_ended():
    values = np.random.default_rng(0).normal(100, 2, (1, DAY))
    outcomes = "succeeded", None, "rolled_back", "rolled_back", *["succeeded"] * 6
    releases = [
        Deployment(f"d{at}", ("shop",), 6000 * (at + 1), 6000 * (at + 1) + 900, outcome=outcome)
        for at, outcome in enumerate(outcomes)
    ]
    said = (("d3", "ann", 0), ("d4", "ann", 3), ("d5", "ann", 0), ("d5", "bo", 3), ("d8", "ann", 0))
    dataset = Dataset.of(
        [ServiceFrame("shop", ("latency_ms",), 0, 60, values)],
        deployments=releases,
        labels=[Label(*one) for one in said],
        incidents=[Incident("shop", 42_100, 42_200)],
    )
    dataset = replace(dataset, struck=(Span("shop", 48_060, 48_900),))
    memory = PastMemory(dataset, Settings()).rollout(dataset, releases[8]).memory
    found = [(one.deployment_id, one.standing) for one in memory]
    assert found == [("d0", "outcome"), ("d1", "unopposed"), ("d3", "label")]


def test_normal_beside_a_dependencys_fault_forgives_nothing():
    values = np.random.default_rng(0).normal(100, 2, (1, DAY))
    values[:, 500:520] *= 2
    values[:, 900:920] *= 2
    first, again = (Deployment(str(at), ("shop",), at * 60, at * 60 + 1200) for at in (500, 900))
    alone = Dataset.of(
        [ServiceFrame("shop", ("latency_ms",), 0, 60, values)],
        deployments=[first, again, replace(first, id="db", services=("db",))],
        labels=[Label("500", "ann", 0), Label("db", "ann", 3)],
    )
    calling = replace(alone, dependencies=(Dependency("shop", "db"),))
    said = (
        JUDGE.replay(PastMemory(one, Settings()).rollout(one, again)) for one in (alone, calling)
    )
    assert [one.verdict for one in said] == ["healthy", "rollback"]
