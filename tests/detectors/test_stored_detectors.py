"""Bundles written by earlier releases keep their scores. Never rewrite them: add a format."""

from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

from rollwatch.core.records import ServiceFrame
from rollwatch.detectors.bundle import load_detector

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("name", ["default", "default-label-free", "uni-ad"])
def test_a_bundle_of_format_1_scores_as_it_did(name):
    arrays = load_file(STORED / "format-1" / "scores.safetensors")
    frame = ServiceFrame("api", ("a", "b", "c", "d"), 0, 900, arrays["values"])
    bundle = load_detector(STORED / "format-1" / name)
    found = bundle.detect(frame, 400 * 900)
    np.testing.assert_array_equal(found.alarms, found.observed & (found.scores >= bundle.threshold))
    np.testing.assert_allclose(found.scores, arrays[name], rtol=1e-3, atol=1e-3)
