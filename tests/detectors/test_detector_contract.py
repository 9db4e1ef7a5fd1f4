"""What every detector promises. A detector added by an entry point is tested here too."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import clipped
from rollwatch.core.manifests import MANIFEST
from rollwatch.detectors.bundle import load_detector, save_detector
from rollwatch.detectors.catalog import detector_names
from rollwatch.detectors.fitting import fit_detector
from rollwatch.detectors.scores import Scores
from tests.support.toy_fleet import (
    FIRST,
    LENGTH,
    time_of,
    toy_dataset,
    toy_frame,
    toy_settings,
    with_fault,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

START, FAULT = 600, 680
VARIANTS = {name: {"name": name} for name in detector_names()} | {
    "divad by its prior": {"name": "divad", "divad": {"scoring": "prior"}},
    "gaussian divad by its prior": {"name": "divad-dense-gaussian", "divad": {"scoring": "prior"}},
    "global scaling": {"name": "mahalanobis", "scaling": "global"},
    "residual scaling": {"name": "mahalanobis", "scaling": "residual"},
    "default without incidents": {"name": "default", "incidents": False},
}


def fit(variant, seed=0):
    options = dict(VARIANTS[variant])
    dataset = toy_dataset(incidents=options.pop("incidents", True))
    return fit_detector(dataset, toy_settings(seed=seed, **options))


@pytest.fixture(scope="module", params=VARIANTS)
def variant(request):
    return request.param


@pytest.fixture(scope="module")
def bundle(variant):
    return fit(variant)


@pytest.fixture
def unseen():
    frame = toy_frame("unseen", 99)
    with_fault(frame, FAULT, rows=(2,), size=2)
    frame.values[1, 620:626] = frame.values[:, 640:644] = np.nan
    return frame


def assert_close(found, expected):
    np.testing.assert_array_equal(found.observed, expected.observed)
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-3, atol=1e-4)


def test_a_score_uses_nothing_after_its_step(bundle, unseen):
    cut = 655
    changed = replace(unseen, values=unseen.values.copy())
    changed.values[:, cut:] *= np.random.default_rng(0).uniform(0, 50, (4, LENGTH - cut))
    before, after = (bundle.detect(frame, time_of(START)).scores for frame in (unseen, changed))
    np.testing.assert_allclose(before[: cut - START], after[: cut - START], rtol=1e-6, atol=1e-9)
    assert before[cut - START] != after[cut - START]


def test_a_stream_equals_the_batch(bundle, unseen):
    stream = bundle.watch(clipped(unseen, FIRST, FIRST + START))
    pieces = np.split(unseen.values[:, START:], [0, 1, 2, 23, 41, 42, 81, 82], axis=1)
    streamed = Scores.joined([stream.push(piece, shares=True) for piece in pieces])
    batch = bundle.detect(unseen, time_of(START), shares=True)
    assert_close(streamed, batch)
    np.testing.assert_allclose(streamed.shares, batch.shares, atol=0.01)
    assert (streamed.first_slot, stream.next_slot) == (FIRST + START, FIRST + LENGTH)


def test_it_scores_the_same_after_reloading(bundle, unseen, tmp_path):
    save_detector(bundle, tmp_path / "bundle")
    loaded = load_detector(tmp_path / "bundle")
    first, second = (one.detect(unseen, time_of(START)) for one in (bundle, loaded))
    np.testing.assert_array_equal(first.scores, second.scores)
    np.testing.assert_array_equal(first.alarms, second.alarms)
    files = {path.suffix for path in tmp_path.rglob("*") if path.is_file()}
    assert files <= {".json", ".txt", ".safetensors"}


def test_the_same_seed_gives_the_same_detector(variant, bundle, unseen, tmp_path):
    again = fit(variant)
    first, second = (one.detect(unseen, time_of(START)).scores for one in (bundle, again))
    np.testing.assert_array_equal(first, second)
    # The registry knows a reverted detector again by its manifest.
    save_detector(bundle, tmp_path / "first")
    save_detector(again, tmp_path / "second")
    assert len({path.read_text() for path in tmp_path.glob(f"*/{MANIFEST}")}) == 1


def spoil(values, how):
    match how:
        case "constant":
            values[:] = 7.0
        case "zero until it moves":
            values[:, :FAULT] = 0.0
        case "mostly gaps":
            values[np.random.default_rng(0).random(values.shape) < 0.8] = np.nan
        case "a metric with no past":
            values[0, :START] = np.nan
        case "a short past":
            values[:, : START - 15] = np.nan
        case "no past":
            values[:, :START] = np.nan
        case "a long silence":
            values[:, 100 : START + 50] = np.nan
        case "enormous values":
            values[0, [10, FAULT]] = 1e300, -1e300
            values[1, [20, FAULT + 1]] = np.inf, -np.inf
            values[2] += 1e12


@pytest.mark.parametrize(
    "how",
    [
        "constant",
        "zero until it moves",
        "mostly gaps",
        "a metric with no past",
        "a short past",
        "no past",
        "a long silence",
        "enormous values",
    ],
)
def test_scores_and_shares_are_finite(bundle, unseen, how):
    spoil(unseen.values, how)
    found = bundle.detect(unseen, time_of(START), shares=True)
    assert found.scores.shape == (LENGTH - START,)
    assert np.isfinite(found.scores).all()
    assert found.observed.mean() > 0.4
    assert (found.shares >= 0).all()
    np.testing.assert_allclose(found.shares[found.observed].sum(axis=1), 1)


def test_a_step_without_data_is_not_judged(bundle, unseen):
    found = replace(bundle, threshold=-1e30).detect(unseen, time_of(START))
    assert np.flatnonzero(~found.observed).tolist() == [40, 41, 42, 43]
    np.testing.assert_array_equal(found.alarms, found.observed)


def test_the_order_of_metrics_does_not_matter(bundle, unseen):
    turned = replace(unseen, metrics=unseen.metrics[::-1], values=unseen.values[::-1])
    assert_close(bundle.detect(turned, time_of(START)), bundle.detect(unseen, time_of(START)))


def test_it_fits_a_ragged_fleet(variant):
    dataset = toy_dataset()
    first, second, third = map(dataset.frame, dataset.services)
    first.values[np.random.default_rng(0).random(first.values.shape) < 0.3] = np.nan
    second.values[1] = 5.0
    frames = [
        first,
        second,
        replace(third, metrics=("a", "other"), values=third.values[:2]),
        toy_frame("short", 5, length=15),
    ]
    options = {key: value for key, value in VARIANTS[variant].items() if key != "incidents"}
    ragged = Dataset.of(frames, incidents=dataset.incidents)
    fitted = fit_detector(ragged, toy_settings(steps=2, **options))
    found = fitted.detect(frames[2], time_of(START))
    assert np.isfinite(fitted.threshold)
    assert found.observed.all()
