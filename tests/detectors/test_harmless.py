"""Improvements, load that the traffic explains and launches raise no alarm. Harm still does."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import clipped
from rollwatch.core.records import Deployment, ServiceFrame
from rollwatch.detectors.fitting import fit_detector
from rollwatch.detectors.scores import Scores
from rollwatch.evaluation.detectors.evaluate import evaluate
from rollwatch.testing.fleet import toy_settings, with_fault

STEP, DAY = 120, 720
START, AT, END = 4 * DAY, 4 * DAY + 180, 4 * DAY + 400
"""`AT` is the busiest time of the day."""
METRICS = ("requests", "latency_ms", "error_rate", "cpu", "memory_mb", "frobs", "cpu_limit")


def api(seed, traffic=1.0, **changes):
    """From `AT` on, each metric is multiplied by its change: a number, or one for each step."""
    rng = np.random.default_rng(seed)
    wave = 1 + 0.5 * np.sin(2 * np.pi * np.arange(END) / DAY)
    requests = 1000 * wave * rng.normal(1, 0.04, END)
    requests[AT : AT + 60] *= traffic
    flat = np.ones(END)
    rows = [requests, 60 + 40 * wave, 0.01 * flat, 5 + 0.03 * requests, 500 * flat, 3 * requests]
    values = np.vstack([rows * rng.normal(1, 0.03, (6, END)), 200 * flat])
    for metric, change in changes.items():
        course = np.full(60, change) if np.isscalar(change) else change
        values[METRICS.index(metric), AT : AT + len(course)] *= course
    return ServiceFrame(f"api-{seed}", METRICS, 0, STEP, values)


@pytest.fixture(scope="module", params=["default", "label-free", "generalist", "mahalanobis"])
def bundle(request):
    frames, incidents = [api(seed) for seed in range(3)], []
    if request.param == "default":
        for frame in frames:
            for row, first in zip((1, 2, 3, 4), range(1000, END, 600), strict=True):
                fault = with_fault(frame, first, (row,))
                incidents.append(replace(fault, start=first * STEP, end=(first + 14) * STEP))
    name = request.param.replace("label-free", "default")
    settings = toy_settings(name, steps=100, threshold={"false_alarms_per_week": 0.3})
    return fit_detector(Dataset.of(frames, incidents=incidents), settings)


def alarms(bundle, frame, launches=()):
    return bundle.detect(frame, START * STEP, launches=launches).alarms[AT - START :]


HARMLESS = {
    "no change": {},
    "as fast at noon as at night": {"latency_ms": 0.7},
    "no more errors": {"error_rate": 0},
    "leaner": {"cpu": 0.4, "memory_mb": 0.5},
    "a surge": {"traffic": 3},
    "a raised limit": {"cpu_limit": 2},
}
HARMFUL = {
    "slower": {"latency_ms": 1.6},
    "twice the CPU": {"cpu": 2},
    "slow in a surge": {"traffic": 3, "latency_ms": 2},
    "more CPU than a surge explains": {"traffic": 2, "cpu": 2},
    "fast because it fails": {"latency_ms": 0.3, "error_rate": 5},
    "the traffic stops": {"traffic": 0.05},
    "a fall of unknown kind": {"frobs": 0.3},
}


@pytest.mark.parametrize("case", HARMLESS)
def test_neither_a_harmless_change_nor_its_end_is_an_alarm(bundle, case):
    assert not alarms(bundle, api(10, **HARMLESS[case])).any()


@pytest.mark.parametrize("case", HARMFUL)
def test_harm_is_an_alarm(bundle, case):
    assert alarms(bundle, api(10, **HARMFUL[case]))[2:12].all()


def test_a_launch_is_no_alarm_unless_it_lasts_or_requests_fail(bundle):
    warm_up, launch = np.array([5, 3, 1.5]), [AT * STEP]
    cold = api(10, latency_ms=warm_up, cpu=warm_up, frobs=warm_up)
    assert alarms(bundle, cold).any() and not alarms(bundle, cold, launch).any()
    assert alarms(bundle, api(10, latency_ms=3), launch)[4:12].all()
    assert alarms(bundle, api(10, error_rate=warm_up), launch)[:2].any()

    released = Dataset.of([cold], deployments=[Deployment("v2", ("api-10",), *launch, END * STEP)])
    assert evaluate(bundle, released, AT * STEP, toy_settings()).figures["alarm_rate"] == 0


def test_a_stream_excuses_what_a_batch_does(bundle):
    frame, launch = api(10, traffic=2, cpu=1.5), [(AT + 20) * STEP]
    stream = bundle.stream(clipped(frame, 0, START), launch)
    pieces = np.split(frame.values[:, START:], [182, 183, 201, 241, 242], axis=1)
    streamed = Scores.joined([stream.push(piece) for piece in pieces])
    batch = bundle.detect(frame, START * STEP, launches=launch)
    np.testing.assert_allclose(streamed.scores, batch.scores, 1e-3, 1e-3)
