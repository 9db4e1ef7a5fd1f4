"""What every detector promises."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from rollwatch.core.grid import clipped
from rollwatch.core.manifests import MANIFEST
from rollwatch.detectors.bundle import load_detector, save_detector
from rollwatch.detectors.fitting import fit_detector
from rollwatch.detectors.scores import Scores
from rollwatch.testing.fleet import FIRST, time_of, toy_dataset, toy_frame, toy_settings, with_fault

START, CUT, FAULT = 600, 655, 680
# Where to write which value, for inputs that must still give finite scores.
ODD_INPUTS = {
    "constant": (np.s_[:], 7.0),
    "zero until it moves": (np.s_[:, :FAULT], 0.0),
    "mostly gaps": (np.random.default_rng(0).random((4, 768)) < 0.8, np.nan),
    "a metric with no past": (np.s_[0, :START], np.nan),
    "a short past": (np.s_[:, : START - 15], np.nan),
    "no past": (np.s_[:, :START], np.nan),
    "a long silence": (np.s_[:, 100 : START + 50], np.nan),
    "enormous values": (np.s_[[0, 0, 1, 1], [10, FAULT] * 2], [1e300, -1e300, np.inf, -np.inf]),
    "a far level": (np.s_[2], 1e12 + np.random.default_rng(0).normal(size=768)),
}


def check_detector(name: str, incidents: bool = True, **options: object) -> None:
    """Fits a detector on a toy fleet, and tries it. `options` are keys under `[detector]`."""
    settings = toy_settings(name).changed(detector=options)
    bundle, again = (fit_detector(toy_dataset(incidents=incidents), settings) for _ in range(2))
    # A stream is one adaptation. Whoever holds it begins another each day.
    once = replace(bundle, recipe=bundle.recipe.model_copy(update={"adapts_daily": False}))
    frame = toy_frame("unseen", 99)
    with_fault(frame, FAULT, rows=(2,), size=2)
    frame.values[1, 620:626] = frame.values[:, 640:644] = np.nan

    def scored(place: Any = np.s_[:0], value: Any = 0.0) -> Scores:
        values = frame.values.copy()
        values[place] = value
        return bundle.detect(replace(frame, values=values), time_of(START), shares=True)

    batch = scored()
    changed = scored(np.s_[:, CUT:], 50 * frame.values[:, CUT:]).scores
    before = CUT - START
    assert_allclose(changed[:before], batch.scores[:before], 1e-6, 1e-9, err_msg="it looks ahead")
    assert changed[before] != batch.scores[before], "a score ignores its own step"

    stream = bundle.stream(clipped(frame, FIRST, FIRST + START))
    pieces = np.split(frame.values[:, START:], [0, 1, 2, 23, 41, 42, 81, 82], axis=1)
    streamed = Scores.joined([stream.push(piece, shares=True) for piece in pieces])
    assert (streamed.first_slot, stream.next_slot) == (FIRST + START, frame.end_slot)
    whole = once.detect(frame, time_of(START), shares=True)
    assert_allclose(np.asarray(streamed.shares), np.asarray(whole.shares), atol=0.01)
    turned = replace(frame, metrics=frame.metrics[::-1], values=frame.values[::-1])
    for how, found in (
        ("streamed", streamed),
        ("reordered", once.detect(turned, time_of(START))),
    ):
        assert_array_equal(found.observed, whole.observed, how)
        assert_allclose(found.scores, whole.scores, 1e-3, 1e-4, err_msg=how)

    alarms = replace(bundle, threshold=-1e30).detect(frame, time_of(START)).alarms
    assert np.flatnonzero(~alarms).tolist() == [40, 41, 42, 43], "a step without data is judged"
    for how, spoilt in ODD_INPUTS.items():
        found = scored(*spoilt)
        assert found.scores.shape == batch.scores.shape and np.isfinite(found.scores).all(), how
        assert found.observed.mean() > 0.4 and found.shares is not None, how
        assert (found.shares >= 0).all(), how
        assert_allclose(found.shares[found.observed].sum(axis=1), 1, err_msg=how)

    with TemporaryDirectory() as folder:
        save_detector(bundle, first := Path(folder, "first"))
        save_detector(again, second := Path(folder, "second"))
        # The registry knows a reverted detector again by its manifest.
        assert (first / MANIFEST).read_text() == (second / MANIFEST).read_text(), "it is unseeded"
        assert {path.suffix for path in first.rglob("*.*")} <= {".json", ".txt", ".safetensors"}
        for one in (again, load_detector(first)):
            found = one.detect(frame, time_of(START))
            assert_array_equal([found.scores, found.alarms], [batch.scores, batch.alarms])
