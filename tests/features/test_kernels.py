"""Each compiled kernel against its slow twin."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.records import Rollout, SeriesKey
from rollwatch.features import baseline, relative
from rollwatch.features.baseline import Baseline
from rollwatch.features.extractor import Extractor
from rollwatch.features.melody import MelodyFeaturizer
from rollwatch.features.pooling import Pooled, pool
from rollwatch.features.recurrent import CHECKPOINT_STEPS
from rollwatch.features.signals import Signals
from rollwatch.features.spec import FeatureSpec
from rollwatch.models.top_means import TOPS, TopMeans
from rollwatch.settings import Settings
from tests.support.feature_twins import melody_step
from tests.support.relative_twins import baseline_of, relative_channels
from tests.support.rollouts import rollout_of

pytestmark = pytest.mark.filterwarnings("ignore:All-NaN", "ignore:Mean of empty")


def series_of(kind, length, rng):
    values = rng.normal(50, 4, length) + 10 * np.sin(np.arange(length) * 2 * np.pi / 1440)
    if kind == "gaps":
        values[rng.random(length) < 0.2] = np.nan
        values[:3] = values[length // 2 : length // 2 + length // 20] = np.nan
    if kind == "spikes":
        for start in rng.integers(length - 12, size=max(length // 400, 2)):
            values[start : start + 12] += 1e7 * 0.25 ** np.arange(12)
    if kind == "constant":
        return np.full(length, 0.1)
    if kind == "sparse":
        return rng.poisson(0.01, length) * 1.0
    return values + 1e9 * (kind == "huge")


KINDS = ["plain", "gaps", "constant", "huge", "spikes", "sparse"]


def data(history, steps):
    rng = np.random.default_rng(history)
    values = np.array([series_of(kind, history + steps, rng) for kind in KINDS])
    return values[:, :history].copy(), values[:, history:].copy()


def melody_of(history):
    series = [SeriesKey("shop", kind) for kind in KINDS]
    return MelodyFeaturizer(FeatureSpec(step_seconds=60, families=("melody",)), series, history)


@pytest.mark.parametrize("length, steps", [(2880, 130), (15, 40), (2, 14), (600, 10_000)])
def test_melodys_featurizers_match_their_twins(length, steps):
    history, live = data(length, steps)
    found = melody_of(history).advance(live, np.arange(steps), 0)
    for step in sorted({*range(min(steps, 12)), *range(steps - 1, 0, -max(steps // 30, 1))}):
        expected = melody_step(history, live[:, : step + 1])
        # Single precision holds a spike of 1e7 to about 1, which sets the tolerance.
        np.testing.assert_allclose(found[step], expected, rtol=1e-3, atol=1e-5)


def test_melodys_featurizers_give_the_same_in_steps_and_after_going_back():
    history, live = data(500, 30)
    whole = melody_of(history).advance(live, np.arange(30), 0)
    featurizer = melody_of(history)
    for step in range(30):
        if step % 4 == 0:
            featurizer.advance(
                live[:, : step + 1] + (np.arange(step + 1) == step), np.arange(step + 1), step
            )
        found = featurizer.advance(live[:, : step + 1].copy(), np.arange(step + 1), step)
        np.testing.assert_array_equal(found[0], whole[step])


@pytest.mark.parametrize("seed", range(3))
def test_an_old_rollout_in_steps_and_with_late_points_equals_its_replay(seed):
    rng, steps = np.random.default_rng(seed), 3 * CHECKPOINT_STEPS + 20
    values = rng.normal(100, 5, (2, 4, 300 + steps))
    values[:, 0] = np.cumsum(rng.poisson(32, values[:, 0].shape), axis=1)
    values[:, 1] = np.cumsum(rng.poisson(3, values[:, 0].shape), axis=1)
    for side, row, start in rng.integers([2, 4, steps], size=(30, 3)):
        values[side, row, 300 + start :][: rng.integers(1, 40)] = np.nan
    live, control = values[:, :, 300:]
    names = ("requests_total", "errors_total", "latency", "other")
    whole = Rollout(
        tuple(SeriesKey("shop", name) for name in names), 0, 60, values[0, :, :300], live, control
    )
    spec = FeatureSpec(step_seconds=60, families=("melody", "relative", "unitless melody"))
    decision = Settings().changed(decision={"warmup_steps": 4 * seed}).decision
    extractor = Extractor(spec, replace(whole, live=live[:, :0], control=None), decision)
    for end in range(1, steps + 1):
        changed = end - 1
        if end % 50 == 0:
            changed = max(end - rng.choice([1, 5, 2 * CHECKPOINT_STEPS + 1]), 0)
            wrong = live[:, :end] + 50 * (np.arange(end) >= changed)
            extractor.update(wrong, control[:, :end], changed)
        extractor.update(live[:, :end], control[:, :end], changed)
    expected = Extractor(spec, whole, decision).signals
    np.testing.assert_array_equal(extractor.signals.steps, expected.steps)
    np.testing.assert_array_equal(extractor.signals.values, expected.values)


def test_a_fixed_threshold_comes_from_the_settings():
    settings = Settings().changed(features={"thresholds": {"cpu": 3}})
    spec = FeatureSpec.of(settings, 60, ["melody"])
    signals = Extractor(
        spec, rollout_of(cpu=([9, 1, 9, 1], [4, 2, 4, 4])), settings.decision
    ).signals
    assert signals.values[:, 0, signals.channels.index("threshold")].tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("length", [15, 2000, 2880, 6000])
def test_the_baseline_matches_its_twin(length):
    history, _ = data(length, 14)
    found = Baseline.of(history, 60)
    for row, values in enumerate(history):
        expected, daily = baseline_of(values)
        assert len(expected) == baseline.COLUMNS
        for name, value in expected.items():
            actual = found.table[row, getattr(baseline, name)]
            np.testing.assert_allclose(actual, value, rtol=1e-6, atol=1e-5, err_msg=name)
        np.testing.assert_allclose(found.daily[row], daily, rtol=1e-12)


def test_the_usual_range_and_the_baseline_are_the_same_with_no_features():
    history, live = data(500, 1)
    history[0] = np.nan
    rollout = rollout_of(**dict(zip(KINDS, zip(history, live, strict=True), strict=True)))
    bare, full = (
        Extractor(FeatureSpec(step_seconds=60, families=families), rollout, Settings().decision)
        for families in ((), ("relative",))
    )
    usual = np.s_[:, [baseline.LOW, baseline.HIGH]]
    np.testing.assert_array_equal(bare.baseline.table[usual], full.baseline.table[usual])
    np.testing.assert_array_equal(bare.baseline_for(rollout).table, full.baseline.table)


@pytest.mark.parametrize("length", [15, 2880, 6000])
@pytest.mark.parametrize("name, up, down", [("m", 1, 1), ("cpu", 1, 0), ("success", 0, 1)])
@pytest.mark.parametrize("version", [3, 4])
def test_the_relative_channels_match_their_twin(length, name, up, down, version):
    history, live = data(length, 40)
    live[:, 10:20] += np.linspace(-30, 60, 10)
    metrics = {f"{name}_{row}": pair for row, pair in enumerate(zip(history, live, strict=True))}
    spec = FeatureSpec(version=version, step_seconds=60, families=("relative",))
    decision = Settings().changed(decision={"metrics": {"*": {"counter": False}}}).decision
    signals = Extractor(spec, rollout_of(**metrics), decision).signals
    for row in range(len(KINDS)):
        expected = relative_channels(
            history[row], live[row], up, down, forgiven=name != "m" and version < 4
        )
        for index, channel in enumerate(relative.CHANNELS):
            found = signals.values[:, row, index]
            np.testing.assert_allclose(found, expected[channel], atol=0.003, err_msg=channel)


@pytest.mark.parametrize("window", [1, 4, 60])
def test_pooling_matches_its_twin(window):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(9, 4, 2)).astype(np.float32)
    values[rng.random(values.shape) < 0.4] = np.nan
    signals = Signals((), ("a", "b"), values, np.arange(9), window=window)
    newest = (values[:end][-window:] for end in range(1, 10))
    expected = [np.hstack([np.nanmax(one, 0), np.nanmean(one, 0), one[-1]]) for one in newest]
    np.testing.assert_allclose(pool(signals).values, expected, atol=1e-6)
    for since in (2, 6, 9):
        np.testing.assert_array_equal(pool(signals, since).values, pool(signals).values[since:])


@pytest.mark.parametrize("series", [1, 3, 30])
def test_nameless_pooling_matches_its_twin(series):
    values = np.random.default_rng(0).random((5, series, 3)).astype(np.float32)
    values[0, 0] = np.nan
    ordered = -np.sort(-np.nan_to_num(values), axis=1)
    expected = [ordered[:, :top, column].sum(axis=1) / top for column in (2, 0) for top in TOPS]
    found = TopMeans(["c", "a"]).matrix(Pooled((), ("a", "b", "c"), values))
    np.testing.assert_allclose(found, np.transpose(expected), rtol=1e-6)
