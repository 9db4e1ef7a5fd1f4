"""What every detector promises. A detector added by an entry point is tested here too."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.detectors.catalog import DETECTORS
from rollwatch.detectors.fitting import fit_detector
from rollwatch.testing.detectors import START, check_detector
from rollwatch.testing.fleet import (
    time_of,
    toy_dataset,
    toy_frame,
    toy_settings,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

VARIANTS = {name: {"name": name} for name in DETECTORS.names()} | {
    "divad by its prior": {"name": "divad", "divad": {"scoring": "prior"}},
    "gaussian divad by its prior": {"name": "divad-dense-gaussian", "divad": {"scoring": "prior"}},
    "global scaling": {"name": "mahalanobis", "scaling": "global"},
    "residual scaling": {"name": "mahalanobis", "scaling": "residual"},
    "default without incidents": {"name": "default", "incidents": False},
}


@pytest.fixture(params=VARIANTS)
def variant(request):
    return request.param


def test_it_keeps_the_contract(variant):
    check_detector(**VARIANTS[variant])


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
