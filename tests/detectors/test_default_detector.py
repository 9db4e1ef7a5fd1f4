"""The default detector, how it is fitted, and its use as a featurizer."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Incident
from rollwatch.detectors.bundle import save_detector
from rollwatch.detectors.featurizer import DetectorFeature
from rollwatch.detectors.fitting import fit_detector, held_out_start, train_detector
from rollwatch.errors import InputError
from rollwatch.features.extractor import Extractor
from rollwatch.features.spec import FeatureSpec
from rollwatch.testing.fleet import STEP, time_of, toy_dataset, toy_frame, toy_settings, with_fault


@pytest.fixture(scope="module", params=[True, False], ids=["incidents", "no incidents"])
def bundle(request):
    fitted = fit_detector(toy_dataset(incidents=request.param), toy_settings())
    assert (fitted.detector.learned is not None) == request.param
    assert fitted.threshold_rule == "false_alarms"
    return fitted


@pytest.mark.parametrize("metrics", [("x",), ("p", "q", "r", "s", "t", "u")])
def test_it_finds_a_fault_in_metrics_that_it_never_saw(bundle, metrics):
    frame = toy_frame("unseen", 42, metrics)
    with_fault(frame, 700, rows=(len(metrics) - 1,))
    found = bundle.detect(frame, time_of(600), shares=True)
    assert found.alarms[101:114].all()
    assert found.alarms[:100].mean() < 0.1
    assert found.shares[105].argmax() == len(metrics) - 1


def test_an_old_incident_does_not_hide_the_next_from_the_label_free_members():
    bundle = fit_detector(toy_dataset(incidents=False), toy_settings())
    frame = toy_frame("unseen", 42)
    with_fault(frame, 400, size=5, steps=20)
    with_fault(frame, 700)
    found = bundle.detect(frame, time_of(600))
    assert found.scores[102:114].min() > found.scores[:100].max()
    assert found.alarms[102:114].all()


def test_a_metric_that_falls_silent_raises_the_score(bundle):
    frame = toy_frame("unseen", 42)
    frame.values[0, 700:] = np.nan
    scores = bundle.detect(frame, time_of(600)).scores
    assert scores[105:].min() > np.quantile(scores[:100], 0.95)


def test_it_loads_and_scores_without_the_training_libraries(tmp_path):
    save_detector(fit_detector(toy_dataset(), toy_settings()), tmp_path / "bundle")
    program = """
import sys, pathlib, numpy
from rollwatch.core.records import ServiceFrame
from rollwatch.detectors.bundle import load_detector
frame = ServiceFrame("api", ("a",), 0, 900, numpy.random.default_rng(0).random((1, 50)))
assert load_detector(pathlib.Path(sys.argv[1])).detect(frame, 900 * 40).observed.all()
assert not {"torch", "lightgbm", "sklearn"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program, tmp_path / "bundle"], check=True)


def deployment(service, first, split):
    return Deployment(f"{service}@{first}", (service,), time_of(first), time_of(first + 20), split)


def test_nothing_of_the_test_period_reaches_the_detector_or_its_threshold():
    dataset = replace(toy_dataset(), deployments=(deployment("service-0", 650, "test"),))
    frames = [replace(f, values=f.values.copy()) for f in map(dataset.frame, dataset.services)]
    for frame in frames:
        frame.values[:, 650:] *= 9
    late = Incident("service-1", time_of(650), time_of(760), "new")
    changed = Dataset.of(
        frames, incidents=(*dataset.incidents, late), deployments=dataset.deployments
    )
    first, second = (train_detector(one, toy_settings()) for one in (dataset, changed))
    assert (first.fitted_until, first.threshold) == (time_of(650), second.threshold)
    np.testing.assert_array_equal(first.detector.learned.slopes, second.detector.learned.slopes)


def test_without_deployments_the_last_fifth_is_held_out():
    dataset = toy_dataset()
    start = held_out_start(dataset, toy_settings())
    assert sum(one.start >= start for one in dataset.incidents) == 4
    assert held_out_start(toy_dataset(incidents=False), toy_settings()) == time_of(614)


def test_each_threshold_rule_is_used_when_asked_for():
    def threshold(**how):
        settings = toy_settings("mahalanobis", threshold=how)
        return fit_detector(toy_dataset(), settings).threshold

    assert len({threshold(rule=rule) for rule in ("f1", "pot", "sigma", "mad", "iqr")}) == 5
    assert threshold(rule="sigma", k=6) > threshold(rule="sigma")
    with pytest.raises(InputError, match="rule is f1, but there are no incidents"):
        fit_detector(toy_dataset(incidents=False), toy_settings(threshold={"rule": "f1"}))


def test_the_best_f1_may_not_alarm_most_of_the_time():
    frame = toy_frame("only", 0)
    invisible = [Incident("only", time_of(at), time_of(at + 30)) for at in range(200, 740, 45)]
    dataset = Dataset.of([frame], incidents=invisible)

    def alarm_rate(**how):
        fitted = fit_detector(dataset, toy_settings("mahalanobis-per-service", threshold=how))
        return fitted.detect(frame, time_of(540)).alarms.mean()

    assert alarm_rate() < 0.15
    assert alarm_rate(rule="f1") < 0.15 < 0.8 < alarm_rate(rule="f1", max_alarm_rate=1)


def test_too_little_data_is_one_clear_error():
    with pytest.raises(InputError, match="too little data to train a detector"):
        train_detector(Dataset.of([toy_frame("brief", 0, length=10)]), toy_settings())


@pytest.fixture(scope="module")
def fleet():
    splits = (deployment("service-0", 700, "validation"), deployment("service-0", 740, "test"))
    return replace(toy_dataset(), deployments=splits)


@pytest.fixture(scope="module")
def feature(fleet):
    return DetectorFeature.fit(fleet, toy_settings())


def extractor_for(rollout, extra):
    settings = toy_settings()
    return Extractor(
        FeatureSpec.of(settings, STEP, ("relative",)), rollout, settings.decision, extra
    )


def channel(extractor):
    return extractor.signals.values[..., extractor.signals.channels.index("detector")]


def test_the_feature_rises_on_the_faulty_series_live_as_in_replay(fleet, feature, tmp_path):
    rollout = fleet.rollout(deployment("service-0", 690, "validation"))
    whole = channel(extractor_for(rollout, feature))
    assert whole[12:, 1].min() > max(whole[:10].max(), whole[12:, [0, 2, 3]].max())
    feature.save(tmp_path / "feature")
    loaded = DetectorFeature.load(tmp_path / "feature")
    live = extractor_for(replace(rollout, live=rollout.live[:, :0]), loaded)
    for steps in range(1, 21):
        live.update(rollout.live[:, :steps])
    np.testing.assert_allclose(channel(live), whole, rtol=1e-4)


def test_the_feature_reads_only_series_of_unknown_kind(fleet, feature):
    rollout = fleet.rollout(deployment("service-0", 690, "validation"))
    series = list(rollout.series)
    series[1] = series[1]._replace(metric="latency_ms")
    named = channel(extractor_for(replace(rollout, series=tuple(series)), feature))
    assert np.isnan(named[:, 1]).all()
    assert named[12:, [0, 2, 3]].max() < channel(extractor_for(rollout, feature))[12:, 1].min()


def test_training_rows_get_a_detector_that_never_saw_their_services_incidents(fleet, feature):
    others = tuple(one for one in fleet.incidents if one.service != "service-0")
    moved = Incident("service-0", time_of(400), time_of(420))
    relabelled = DetectorFeature.fit(replace(fleet, incidents=(*others, moved)), toy_settings())
    row = deployment("service-0", 455, "train")

    def values(extra):
        return channel(extractor_for(fleet.rollout(row), extra))

    assert feature.bundle.fitted_until == time_of(700)
    assert not np.array_equal(values(feature), values(relabelled))
    np.testing.assert_array_equal(
        values(feature.out_of_fold(row)), values(relabelled.out_of_fold(row))
    )
