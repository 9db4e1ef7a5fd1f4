from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.records import Truth
from rollwatch.decision.judge import Judge
from rollwatch.errors import InputError
from rollwatch.models.bundle import save_bundle
from rollwatch.models.training import plan
from rollwatch.numerics.precision_recall import average_precision
from rollwatch.settings import Settings
from rollwatch.training.stacking import load_bundle
from tests.support.rollouts import default_bundle, everyday, fleet, rollout_of, trained_on


def on_a_new_fleet(bundle, rename=False):
    dataset, truths = fleet(seed=50, days=2)
    judge, scores = Judge(bundle, Settings().decision), []
    for one in dataset.deployments:
        rollout = dataset.rollout(one)
        if rename:
            series = tuple(key._replace(metric=f"new_{key.metric}") for key in rollout.series)
            rollout = replace(rollout, series=series)
        scores.append(judge.replay(rollout).score)
    return np.array([truths[one.id].faulty for one in dataset.deployments]), np.array(scores)


@pytest.mark.parametrize("rename", [False, True])
def test_it_finds_the_faults_of_new_services_even_under_new_metric_names(rename):
    faulty, scores = on_a_new_fleet(default_bundle(), rename)
    assert not default_bundle().provisional
    assert scores[faulty].min() > 0.5 > scores[~faulty].max()


@pytest.mark.parametrize("real_faults", [0, 2])
def test_with_no_labels_or_a_handful_it_learns_from_injected_faults(real_faults):
    dataset, truths = fleet()
    known = [name for name, truth in truths.items() if truth.faulty][:real_faults]
    bundle = trained_on(dataset, dict.fromkeys(known, Truth(True, "people")), Settings())
    assert bundle.provisional
    assert average_precision(*on_a_new_fleet(bundle)) > 0.95


def test_the_same_seed_gives_the_same_scores_and_so_does_a_reloaded_bundle(tmp_path):
    save_bundle(trained_on(*fleet(), Settings()), tmp_path / "bundle")
    _, again = on_a_new_fleet(load_bundle(tmp_path / "bundle"))
    np.testing.assert_array_equal(again, on_a_new_fleet(default_bundle())[1])


def test_the_series_at_fault_gets_most_of_the_score():
    metrics = everyday()
    metrics["cpu"][1][8:] *= 1.6
    session = Judge(default_bundle(), Settings().decision).open(rollout_of(**metrics))
    shares = session.shares(session.assessment.decided_step)
    assert shares.sum() == pytest.approx(1)
    assert shares[list(metrics).index("cpu")] > 0.6


def test_a_detectors_score_can_be_a_feature_and_travels_in_the_bundle(tmp_path):
    settings = Settings().changed(features={"detector": True}, detector={"name": "mahalanobis"})
    bundle = trained_on(*fleet(days=2), settings)
    save_bundle(bundle, tmp_path / "bundle")
    assert "detector_max" in (tmp_path / "bundle/model/model.json").read_text()
    faulty, scores = on_a_new_fleet(load_bundle(tmp_path / "bundle"))
    np.testing.assert_array_equal(scores, on_a_new_fleet(bundle)[1])
    assert average_precision(faulty, scores) > 0.9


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
