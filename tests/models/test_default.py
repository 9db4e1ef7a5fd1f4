"""What the default model learns from a team's labels, and what it leaves to the built-in judge."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from rollwatch.core.records import Truth
from rollwatch.decision.judge import Judge
from rollwatch.errors import InputError, TooLittleDataError
from rollwatch.models.bundle import save_bundle
from rollwatch.models.training import plan
from rollwatch.numerics.precision_recall import average_precision
from rollwatch.settings import Settings
from rollwatch.training.stacking import load_bundle, train_model
from tests.support.canaries import between, judge_with, release
from tests.support.rollouts import default_bundle, everyday, fleet, rollout_of, trained_on

QUICK = Settings().changed(model={"semiad": {"steps": 40}})
SMALL = 1.22
CHANGES = [
    {},
    {"latency_p50_ms": 1.3},
    {"latency_p50_ms": 1.6},
    {"latency_p99_ms": between(0, 5, 6)},
    {"cpu_cores": 1.5},
    {"cpu_cores": 2.1},
    {"error_rate": between(9, 10, 0.05, 0)},
    {"error_rate": 0.02},
    {"memory_bytes": lambda step: 1 + step / 40},
]


def on_a_new_fleet(bundle, rename=False, size=1.5):
    dataset, truths = fleet(seed=50, days=2, size=size)
    judge, said = Judge(bundle, Settings().decision), []
    for one in dataset.deployments:
        rollout = dataset.rollout(one)
        if rename:
            series = tuple(key._replace(metric=f"new_{key.metric}") for key in rollout.series)
            rollout = replace(rollout, series=series)
        said.append(judge.replay(rollout))
    faulty = np.array([truths[one.id].faulty for one in dataset.deployments])
    return faulty, np.array([one.score - one.threshold for one in said])


def verdicts(bundle):
    said = (judge_with(bundle).replay(release(seed=1, **one)) for one in CHANGES)
    return [(one.verdict, one.decided_step) for one in said]


@cache
def strict_bundle():
    """Of a team that calls a fifth more latency or CPU harm."""
    return trained_on(*fleet(size=SMALL), QUICK)


@cache
def unlabelled_bundle():
    return trained_on(fleet(days=2)[0], {}, QUICK)


@pytest.mark.parametrize("rename", [False, True])
def test_labels_teach_it_harm_that_the_built_in_judge_passes_even_on_new_services(rename):
    faulty, above = on_a_new_fleet(strict_bundle(), rename, SMALL)
    assert not strict_bundle().provisional
    np.testing.assert_array_equal(above >= 0, faulty)
    assert on_a_new_fleet(None, size=SMALL)[1].max() < 0


def test_a_kind_in_which_the_built_in_judge_missed_nothing_is_left_to_it():
    assert verdicts(default_bundle()) == verdicts(None)
    assert verdicts(strict_bundle())[-3:] == verdicts(None)[-3:]


def test_a_strict_model_still_waits_for_a_new_services_start():
    assert verdicts(strict_bundle())[3] == ("healthy", None)


def test_with_no_labels_it_changes_no_verdict_on_known_kinds_and_finds_odd_unknown_ones():
    assert unlabelled_bundle().provisional
    assert verdicts(unlabelled_bundle()) == verdicts(None)
    metrics, judge = everyday(), judge_with(unlabelled_bundle())
    assert judge.replay(rollout_of(**metrics)).verdict == "healthy"
    metrics["m1"][1][8:] += 30
    assert judge.replay(rollout_of(**metrics)).verdict == "rollback"


def test_with_nothing_to_learn_from_it_is_the_built_in_judge(tmp_path):
    dataset, truths = fleet(days=2)
    few = dict.fromkeys([name for name in truths if truths[name].faulty][:2], Truth(True, "people"))
    settings = QUICK.changed(decision={"metrics": {"m1": {"kind": "load"}}})
    save_bundle(trained_on(dataset, few, settings), tmp_path / "bundle")
    bundle = load_bundle(tmp_path / "bundle")
    assert not bundle.model.has_learned
    np.testing.assert_array_equal(on_a_new_fleet(bundle)[1], on_a_new_fleet(None)[1])


def test_no_labels_talk_it_out_of_a_gross_fault():
    dataset, truths = fleet(days=2)
    wrong = {name: Truth(name.endswith("3"), "people") for name in truths}
    judge = judge_with(trained_on(dataset, wrong, QUICK))
    for metric in ("latency_ms", "cpu", "m1"):
        metrics = everyday()
        metrics[metric][1][4:] *= 15
        assert judge.replay(rollout_of(**metrics)).verdict == "rollback"


def test_a_reloaded_bundle_gives_the_same_scores(tmp_path):
    save_bundle(strict_bundle(), tmp_path / "bundle")
    _, again = on_a_new_fleet(load_bundle(tmp_path / "bundle"))
    np.testing.assert_array_equal(again, on_a_new_fleet(strict_bundle())[1])


def test_the_series_at_fault_gets_most_of_the_score():
    metrics = everyday()
    metrics["cpu"][1][8:] *= SMALL
    session = Judge(strict_bundle(), Settings().decision).open(rollout_of(**metrics))
    shares = session.shares(session.assessment.decided_step)
    assert session.assessment.cause == "model"
    assert shares.sum() == pytest.approx(1)
    assert shares[list(metrics).index("cpu")] > 0.6


def test_a_detectors_score_can_be_a_feature_and_travels_in_the_bundle(tmp_path):
    settings = QUICK.changed(features={"detector": True}, detector={"name": "mahalanobis"})
    bundle = trained_on(*fleet(days=2), settings)
    save_bundle(bundle, tmp_path / "bundle")
    assert "detector_max" in (tmp_path / "bundle/model/model.json").read_text()
    faulty, scores = on_a_new_fleet(load_bundle(tmp_path / "bundle"))
    np.testing.assert_array_equal(scores, on_a_new_fleet(bundle)[1])
    assert average_precision(faulty, scores) > 0.9


def test_the_generalist_is_offered_only_where_some_metric_is_of_unknown_kind():
    known = {"metrics": {"m1": {"kind": "load"}}}
    settings = QUICK.changed(model={"name": "semiad-generalist"}, decision=known)
    with pytest.raises(TooLittleDataError, match="unknown kind"):
        train_model(*fleet(days=2), {}, settings)


def test_training_never_plans_to_read_the_test_split():
    dataset, truths = fleet(days=2)
    tested = tuple(replace(one, split="test") for one in dataset.deployments[:20])
    dataset = replace(dataset, deployments=tested + dataset.deployments[20:])
    assert {one.id for one in plan(dataset, truths, Settings()).deployments} == {
        one.id for one in dataset.deployments[20:]
    }


def test_nothing_to_train_on_is_one_clear_error():
    dataset, _ = fleet(days=2)
    with pytest.raises(InputError, match="nothing to train on"):
        trained_on(replace(dataset, deployments=()), {}, Settings())


def test_semiad_is_another_name_for_it_and_is_not_trained_twice():
    both = Settings().changed(model={"slate": ["default", "semiad", "rule"]})
    assert both.model.candidates == ("default", "rule")
