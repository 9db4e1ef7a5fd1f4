"""A false rollback that is called normal is not repeated, and hides nothing else."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Label
from rollwatch.decision.stacking import load_bundle
from rollwatch.models.bundle import save_bundle
from rollwatch.settings import Settings
from tests.support.canaries import between, judge_with, release
from tests.support.rollouts import DAY, default_bundle, everyday, fleet, rollout_of, trained_on


def later(rollout, pardons, days=1):
    return replace(rollout, first_slot=rollout.first_slot + days * DAY, pardons=tuple(pardons))


def slow(change):
    return dict.fromkeys(("latency_p50_ms", "latency_p99_ms"), change)


@pytest.mark.parametrize(
    "same, larger",
    [
        (slow(1.7), slow(2.6)),
        (slow(between(0, 10, 3)), slow(3)),
        ({"cpu_cores": 2.2}, {"cpu_cores": 3.3}),
        ({"error_rate": 0.02}, {"error_rate": 0.06}),
        ({"restarts": between(0, 3, 1, 0)}, {"restarts": between(0, 9, 1, 0)}),
        (
            {"memory_bytes": lambda step: np.minimum(1 + step / 40, 1.4)},
            {"memory_bytes": lambda step: 1 + step / 25},
        ),
    ],
)
def test_the_same_pattern_passes_and_a_larger_or_longer_one_does_not(same, larger):
    judge = judge_with()
    first = judge.open(release(**same))
    assert first.assessment.verdict == "rollback"
    for seed in (1, 2, 3):
        again, worse = (
            later(release(seed=seed, **one), first.pardons("first")) for one in (same, larger)
        )
        assert judge.replay(again).verdict == "healthy"
        assert judge.replay(worse).verdict == "rollback"


def test_it_holds_for_one_metric_of_one_service_for_a_while_and_says_so():
    judge, same = judge_with(), release(seed=1, cpu_cores=2.2)
    pardons = judge.open(release(cpu_cores=2.2)).pardons("first")
    texts = [one["text"] for one in judge.open(later(same, pardons)).checks()]
    assert any("as in first, which was called normal" in text for text in texts)
    stopped = [
        later(release(seed=1, cpu_cores=2.2, **slow(1.7)), pardons),
        later(same, [replace(one, service="cart") for one in pardons]),
        later(same, pardons, days=91),
        later(same, pardons, days=-1),
    ]
    assert {judge.replay(one).verdict for one in stopped} == {"rollback"}
    limited = judge_with(metrics={"cpu_cores": {"max": 1}})
    assert limited.replay(later(same, pardons)).cause == "limit"


def test_it_binds_a_model_too():
    def odd(value, seed):
        metrics = everyday(seed=seed)
        return rollout_of(**metrics | {"m1": (metrics["m1"][0], metrics["m1"][1] + value)})

    judge = judge_with(default_bundle())
    first = judge.open(odd(30, 0))
    assert first.assessment.cause == "model"
    said = [judge.replay(later(odd(value, 1), first.pardons("first"))) for value in (30, 70, -40)]
    assert [one.verdict for one in said] == ["healthy", "rollback", "rollback"]


def test_a_retrained_bundle_keeps_it_but_takes_none_from_the_test_split(tmp_path):
    dataset, truths = fleet()
    [false, held_out] = [one for one in dataset.deployments if one.id in ("shop-2", "cart-2")]
    frames = {name: dataset.frame(name) for name in dataset.services}
    for one in (false, held_out):
        frame = frames[one.services[0]]
        frame.values[1, one.start // 60 - frame.first_slot :][:16] *= 2.5
    others = [replace(one, split="test") if one is held_out else one for one in dataset.deployments]
    labels = [Label(one.id, "sre", 0) for one in (false, held_out)]
    dataset = Dataset.of(frames.values(), deployments=others, labels=labels)
    save_bundle(trained_on(dataset, truths, Settings()), tmp_path / "bundle")
    bundle, metrics = load_bundle(tmp_path / "bundle"), everyday()
    assert [(one.deployment_id, one.metric) for one in bundle.pardons] == [(false.id, "cpu")]
    busy = metrics | {"cpu": (metrics["cpu"][0], 2.5 * metrics["cpu"][1])}
    again = later(rollout_of(service=false.services[0], **busy), (), days=5)
    assert (judge_with(bundle).replay(again).verdict, judge_with().replay(again).verdict) == (
        "healthy",
        "rollback",
    )
