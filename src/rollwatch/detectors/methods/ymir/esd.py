"""Rosner's generalised ESD test: which scores are inliers, and how far above them another lies."""

import numpy as np
from scipy.special import stdtrit

from rollwatch.detectors.base import Array
from rollwatch.detectors.rolling import windows_of

WINDOW = 240
MOST_OUTLIERS = 0.4
SMALLEST_DEVIATION = 0.005
WINDOWS_AT_ONCE = 512


def critical_values(confidence: float, length: int = WINDOW) -> Array:
    """What the largest of n values must exceed to be an outlier, for n from 0 to `length`."""
    sizes = np.arange(3, length + 1)
    t = stdtrit(sizes - 2, 1 - (1 - confidence) / sizes)
    limits = (sizes - 1) * t / np.sqrt((sizes - 2 + t**2) * sizes)
    return np.concatenate([np.full(3, np.inf), limits])


def _inliers(windows: Array, limits: Array) -> tuple[Array, Array]:
    """The mean and deviation of what the test leaves of each window."""
    ordered = np.sort(windows, axis=1)
    sizes = np.arange(1, windows.shape[1] + 1)
    present = np.count_nonzero(~np.isnan(windows), axis=1)
    # Column n - 1 describes the n smallest values: what is left after removing the others.
    means = np.cumsum(ordered, axis=1) / sizes
    squares = np.cumsum(np.square(ordered), axis=1) - sizes * np.square(means)
    deviations = np.sqrt(np.maximum(squares / np.maximum(sizes - 1, 1), SMALLEST_DEVIATION**2))
    outlying = (ordered - means) / deviations > limits[1:]
    outlying &= sizes > (1 - MOST_OUTLIERS) * present[:, None]
    inliers = np.where(outlying.any(axis=1), outlying.argmax(axis=1), present)
    rows, last = np.arange(len(windows)), np.maximum(inliers - 1, 0)
    return means[rows, last], deviations[rows, last]


def reference(past: Array, confidence: float) -> tuple[float, float]:
    """The inliers of a service's past. No incident can join them, however long it lasts."""
    mean, deviation = _inliers(past[None], critical_values(confidence, max(len(past), 2)))
    return float(np.nan_to_num(mean[0])), float(np.fmax(deviation[0], SMALLEST_DEVIATION))


def _statistics(windows: Array, limits: Array) -> Array:
    mean, deviation = _inliers(windows, limits)
    return np.nan_to_num((windows[:, -1] - mean) / deviation)


def esd_statistics(scores: Array, confidence: float, length: int = WINDOW) -> Array:
    """How many standard deviations each window's newest score lies above its inliers' mean.

    Bundles of release 0.1.0 score so. Gaps are left out, and their own statistic is 0.
    """
    windows, limits = windows_of(scores, length), critical_values(confidence, length)
    firsts = range(0, len(windows), WINDOWS_AT_ONCE)
    return np.concatenate(
        [_statistics(windows[at : at + WINDOWS_AT_ONCE], limits) for at in firsts]
    )
