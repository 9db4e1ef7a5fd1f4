"""The generalist: what it learns from, and what it carries over to a service that it never saw."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from rollwatch.core.records import FalseAlarm
from rollwatch.detectors.fitting import fit_detector
from rollwatch.detectors.methods.generalist import examples, network
from rollwatch.detectors.methods.generalist.encoder import encode
from rollwatch.errors import InputError
from rollwatch.numerics import training
from rollwatch.testing.fleet import time_of, toy_dataset, toy_frame, toy_settings, with_fault
from tests.support.toy_fleet import fleet_for

SETTINGS = toy_settings("generalist", steps=120)


def examples_in(dataset):
    return examples.examples_of(fleet_for(dataset, SETTINGS), SETTINGS)


def stranger():
    """Seven metrics that training never met, one of which goes wrong."""
    frame = toy_frame("unseen", 99, metrics=tuple("pqrstuv"))
    with_fault(frame, 680, rows=(5,), size=0.5)
    return frame


def test_the_numpy_encoder_equals_pytorchs():
    found = examples_in(toy_dataset())
    encoder = network.Encoder(16, *found.scaling())
    weights = {name: one.numpy() for name, one in encoder.state_dict().items()}
    expected = encoder(torch.from_numpy(found.rows))[:, : network.DIMENSIONS].detach()
    np.testing.assert_allclose(encode(weights, found.rows), expected, atol=1e-4)


@pytest.mark.parametrize("incidents", [True, False])
@pytest.mark.parametrize("half_precision", [False, True])
def test_its_codes_alone_find_a_fault_on_other_metrics(incidents, half_precision, monkeypatch):
    if half_precision:
        monkeypatch.setattr(training, "half_precision", lambda _: torch.autocast("cpu"))
    bundle = fit_detector(toy_dataset(incidents=incidents), SETTINGS)
    monkeypatch.setattr("rollwatch.detectors.views.Sight.log_distance", 0.0)
    scores = bundle.detect(stranger(), time_of(600)).scores
    assert scores[82:94].min() > scores[:80].max() + 1


def test_marked_false_alarms_teach_it_what_is_harmless():
    dataset = toy_dataset()
    blip = with_fault(dataset.frame("service-0"), 425, (1, 2), size=0.8, steps=2)
    marks = [FalseAlarm(blip.service, blip.start, blip.end)]
    marked = examples_in(replace(dataset, false_alarms=tuple(marks)))
    blips = marked.kinds == examples.CLEARED
    assert blips.sum() == 2

    def distance(found):
        codes = encode(network.trained_weights(found, SETTINGS), marked.rows)
        centre = np.median(codes[marked.kinds == examples.QUIET], axis=0)
        return np.linalg.norm(codes[blips] - centre, axis=1).mean()

    assert distance(marked) < 0.8 * distance(examples_in(dataset))


def test_its_alarm_outlasts_a_dip_however_the_steps_arrive():
    bundle, frame = fit_detector(toy_dataset(incidents=False), SETTINGS), stranger()
    during = bundle.detect(frame, time_of(660), time_of(740)).comparable[20:34]
    bundle = replace(bundle, threshold=float(np.median(during)))
    batch = bundle.detect(frame, time_of(660), time_of(740))
    assert (batch.alarms & (batch.scores < batch.threshold)).any()
    stream = bundle.stream(replace(frame, values=frame.values[:, :660]))
    streamed = [stream.push(frame.values[:, [at]]).alarms[0] for at in range(660, 740)]
    assert streamed == batch.alarms.tolist()


def test_it_needs_at_least_one_of_its_losses():
    with pytest.raises(InputError, match="cannot both be 0"):
        toy_settings("generalist", generalist={"invariance": 0, "contrast": 0})
