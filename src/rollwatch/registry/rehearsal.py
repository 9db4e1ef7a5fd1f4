"""Made-up data, on which a bundle is tried before it serves."""

import numpy as np

from rollwatch.core.records import Rollout, SeriesKey, ServiceFrame
from rollwatch.decision.judge import Judge
from rollwatch.decision.session import Session
from rollwatch.detectors.bundle import DetectorBundle
from rollwatch.models.bundle import Bundle
from rollwatch.settings.decision import DecisionSettings

HEALTHY_STEPS = 6
# One for each rule, so that all of their kernels are loaded.
METRICS = ("latency", "memory", "requests", "other", "errors", "restarts")


def _values() -> tuple[np.ndarray, np.ndarray]:
    values = np.random.default_rng(0).normal(100, 5, (len(METRICS), 316))
    values[0, 300 + HEALTHY_STEPS :] *= 10
    values[-2:] = 0
    return values[:, :300].copy(), values[:, 300:].copy()


def rehearsed_session(bundle: Bundle | None, decision: DecisionSettings) -> Session:
    """Judges a made-up rollout, which also has the kernels loaded before a request needs them."""
    series = tuple(SeriesKey("rehearsal", metric) for metric in METRICS)
    step = bundle.step_seconds if bundle else 60
    rollout = Rollout(series, 10**9 // step, step, *_values())
    return Judge(bundle, decision).open(rollout)


def model_scores(bundle: Bundle, decision: DecisionSettings) -> np.ndarray:
    return rehearsed_session(bundle, decision).assessment.scores


def detector_scores(bundle: DetectorBundle, decision: DecisionSettings) -> np.ndarray:
    past, live = _values()
    step = bundle.step_seconds
    frame = ServiceFrame("rehearsal", METRICS, 10**9 // step, step, past)
    return bundle.stream(frame).push(live).scores
