"""The bank's members for periodic and local anomalies. Each judges one metric at a time."""

from abc import abstractmethod
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import fft

from rollwatch.detectors.base import Array, Detector, Fleet, Steps
from rollwatch.detectors.baseline import Profile
from rollwatch.detectors.rolling import trailing_mean, windows_of
from rollwatch.numerics.quantiles import mean, quantile
from rollwatch.numerics.thresholds import MAD_TO_SIGMA
from rollwatch.settings.root import Settings

SMALLEST_SPREAD = 0.1
"""In standard deviations of the metric's past: a flat window has no spread of its own."""
STEPS_AT_ONCE = 256


class Statistic(Detector):
    """Learns nothing from the fleet. Its score is the root mean square of the deviations."""

    @abstractmethod
    def deviations(self, steps: Steps, adapted: Any) -> Array:
        """A row for each full window, and a column for each metric."""

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        return cls()

    def contributions(self, steps: Steps, adapted: Any) -> Array:
        firsts = range(0, len(steps) - self.window + 1, STEPS_AT_ONCE)
        pieces = (steps.between(at, at + STEPS_AT_ONCE + self.window - 1) for at in firsts)
        squares = np.square(np.concatenate([self.deviations(one, adapted) for one in pieces]))
        return np.where(np.isnan(squares + steps.values[self.window - 1 :]), 0, squares)

    def score(self, steps: Steps, adapted: Any) -> Array:
        return np.asarray(np.sqrt(self.contributions(steps, adapted).mean(axis=1)))

    def save(self, folder: Path) -> None:
        """There is nothing to keep."""

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls()


class Mediff(Statistic):
    """What is left once a seasonal median and a moving median, the trend, are taken away."""

    window = 16

    def adapt(self, past: Steps) -> Profile:
        return Profile.of(past)

    def deviations(self, steps: Steps, adapted: Profile) -> Array:
        windows = windows_of(adapted.removed(steps).values, self.window)
        return np.asarray(windows[..., -1] - quantile(windows, 0.5, axis=-1))


class SeasonalHybridEsd(Mediff):
    """The ESD statistic, by median and MAD, of the newest deseasonalised point in its window."""

    window = 48

    def deviations(self, steps: Steps, adapted: Profile) -> Array:
        windows = windows_of(adapted.removed(steps).values, self.window)
        offsets = np.abs(windows - quantile(windows, 0.5, axis=-1)[..., None])
        spread = MAD_TO_SIGMA * quantile(offsets, 0.5, axis=-1)
        return np.asarray(offsets[..., -1] / np.maximum(spread, SMALLEST_SPREAD))


class MovingAverage(Statistic):
    """The distance from the mean of the steps just before."""

    window = 21

    def deviations(self, steps: Steps, adapted: Any) -> Array:
        filled, length = steps.filled, self.window - 1
        return np.asarray(filled[length:] - trailing_mean(filled, length)[length - 1 : -1])


class Chebyshev(Statistic):
    """The k of Chebyshev's bound 1 / k², from a past cleared of points whose bound is under 0.1."""

    def adapt(self, past: Steps) -> tuple[Array, Array]:
        values = past.values
        squares = np.square(values - mean(values))
        kept = np.where(squares <= mean(squares) / 0.1, values, np.nan)
        centre = mean(kept)
        return centre, np.maximum(np.sqrt(mean(np.square(kept - centre))), SMALLEST_SPREAD)

    def deviations(self, steps: Steps, adapted: tuple[Array, Array]) -> Array:
        centre, spread = adapted
        return np.asarray((steps.values - centre) / spread)


class SpectralResidual(Statistic):
    """The newest point's saliency (Ren et al.), against the mean of its trailing window."""

    window = 27
    ADDED_POINTS = 5
    SMALLEST_AMPLITUDE = 0.01

    def deviations(self, steps: Steps, adapted: Any) -> Array:
        filled, added = steps.filled, self.ADDED_POINTS
        windows = windows_of(filled, self.window)
        # Saliency is unreliable at a window's edge, so the recent level is carried on past it.
        level = trailing_mean(filled, added)[self.window - 2 : -1, :, None]
        spectrum = fft.rfft(np.concatenate([windows, level.repeat(added, axis=2)], axis=2))
        logs = np.log(np.abs(spectrum) + self.SMALLEST_AMPLITUDE)
        places = np.arange(logs.shape[2])
        near = (np.abs(places[:, None] - places) <= 1).astype(np.float32)
        saliency = np.abs(fft.irfft(spectrum * np.exp(-logs @ (near / near.sum(axis=0)))))
        usual = saliency[..., : self.window - 1].mean(axis=2)
        return np.asarray(np.maximum(saliency[..., self.window - 1] - usual, 0) / (usual + 0.01))
