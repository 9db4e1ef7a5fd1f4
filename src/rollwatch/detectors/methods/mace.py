"""MACE (Chen et al.): reconstructs each series in its own few Fourier bases."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rollwatch.detectors.base import Array, Fleet, Steps
from rollwatch.detectors.neural import loop
from rollwatch.detectors.neural.detector import NeuralDetector, Reconstructor
from rollwatch.detectors.neural.layers import dense
from rollwatch.detectors.neural.windows import Batch, Windows
from rollwatch.detectors.rolling import windows_of
from rollwatch.settings.root import Settings

SHIFT = 2.0
LATENT_GAIN = 6.0
"""In a bundle of release 0.1.0, the spectrum is squashed to within 1 of `SHIFT`, then enlarged."""
CHANNELS, LATENT_CHANNELS, DECODER_UNITS = 3, 2, 16
WINDOWS_FOR_BASES = 500
BATCH_SIZE = 32
LEARNING_RATE = 1e-3
"""From the paper's table IV."""


def fourier_bases(length: int) -> tuple[Tensor, Tensor]:
    """Orthonormal cosines and sines as rows, and each one's frequency as a (sine, cosine) pair."""
    order = torch.arange(length)
    frequencies = (order + 1) // 2 * (2 * math.pi / length)
    is_sine = (order % 2 == 0) & (order > 0)
    angles = frequencies[:, None] * order
    bases = nn.functional.normalize(torch.where(is_sine[:, None], angles.sin(), angles.cos()))
    return bases, torch.stack([frequencies * is_sine, frequencies * ~is_sine], dim=1) / math.pi


def dualistic(segments: Tensor, weights: Tensor, power: int, sigma: float) -> Tensor:
    """Equation 2, on segments along the last dimension, less its value at rest.

    A large positive power follows each segment's peak, and a large negative one its valley, at
    their own size. Each segment is first lifted until its lowest value is 1, so no root is of a
    negative number, and the powers are taken relative to the largest, so none overflows.
    """
    lift = 1 - segments.amin(dim=-1, keepdim=True)
    logs = (segments + lift).log() * power
    largest = logs.amax(dim=-1, keepdim=True).detach()
    sums = (logs - largest).exp() @ weights
    return (((sums.log() + largest) / power).exp() - lift) * sigma ** (-1 / power)


def _squashed(segments: Tensor, weights: Tensor, power: int, sigma: float) -> Tensor:
    sums = ((nn.functional.softsign(segments) + SHIFT).log() * power).exp() @ weights / sigma
    return ((sums.log() / power).exp() - SHIFT * sigma ** (-1 / power)) * LATENT_GAIN


class _Branch(nn.Module):
    """An autoencoder of the spectrum, whose encoder keeps only peaks or only valleys."""

    def __init__(self, kernel: int, power: int, sigma: float, amplifies: bool) -> None:
        super().__init__()
        self.power, self.sigma = power, sigma
        self.convolution = dualistic if amplifies else _squashed
        self.logits = nn.Parameter(torch.randn(kernel * CHANNELS, LATENT_CHANNELS))
        self.decoder = dense(LATENT_CHANNELS, kernel, DECODER_UNITS)

    def forward(self, segments: Tensor) -> Tensor:
        latent = self.convolution(segments, self.logits.softmax(dim=0), self.power, self.sigma)
        return self.decoder(latent).flatten(2)


class MaceNetwork(Reconstructor):
    bases: Tensor
    frequencies: Tensor

    def __init__(
        self,
        window: int,
        bases: int,
        kernel: int,
        time_power: int,
        frequency_power: int,
        sigma: float,
        amplifies: bool = False,
    ) -> None:
        super().__init__()
        self.window, self.kept, self.kernel = window, min(bases, window), kernel
        self.time_power = time_power
        self.time_logits = nn.Parameter(torch.zeros(kernel)) if amplifies else 0.0
        for name, value in zip(("bases", "frequencies"), fourier_bases(window), strict=True):
            self.register_buffer(name, value)
        self.characterisation = nn.Linear(3, CHANNELS)
        self.branches = nn.ModuleList(
            _Branch(kernel, power, sigma, amplifies)
            for power in (frequency_power, -frequency_power)
        )

    def amplified(self, values: Tensor) -> Tensor:
        """Stage 1: a short anomaly is stretched over the kernel's length, in the input's units.

        It convolves exp(values), which are never 0, and works in logarithms, which never overflow.
        Sigma then cancels in the mean of peak and valley.
        """
        padded = nn.functional.pad(values, (self.kernel - 1, 0), mode="replicate")
        powers = (padded * self.time_power).unfold(2, self.kernel, 1)
        peak, valley = ((self.time_logits + side).logsumexp(dim=3) for side in (powers, -powers))
        return (peak - valley) / (2 * self.time_power)

    def errors(self, batch: Batch) -> Tensor:
        """Stages 2 to 4. `batch.adapted` holds the bases that each series keeps."""
        assert batch.adapted is not None
        series = self.amplified(batch.values)
        chosen = batch.adapted.expand(len(series), -1, -1)
        spectrum = (series @ self.bases.T).gather(2, chosen)
        marks = self.frequencies[batch.adapted].expand(len(series), -1, -1, -1)
        channels = self.characterisation(torch.cat([spectrum[..., None], marks], dim=3))
        padded = nn.functional.pad(channels, (0, 0, 0, -self.kept % self.kernel))
        segments = padded.flatten(2).unflatten(2, (-1, self.kernel * CHANNELS))
        peak, valley = (
            torch.zeros_like(series).scatter(2, chosen, branch(segments)[..., : self.kept])
            @ self.bases
            for branch in self.branches
        )
        # Or the convolution in time would learn to make its own target easy.
        target = series.detach()
        return torch.maximum((peak - target).square(), (valley - target).square())

    def parts(self, batch: Batch) -> Tensor:
        return self.errors(batch)[..., -1] * batch.present

    def loss(self, batch: Batch) -> Tensor:
        return (self.errors(batch).mean(dim=2) * batch.present).sum() / batch.present.sum()


class Mace(NeuralDetector):
    network_type = MaceNetwork
    binds_metrics = False
    threshold_rule = "pot"

    @classmethod
    def shape_for(cls, fleet: Fleet, settings: Settings) -> dict[str, Any]:
        return settings.detector.mace.model_dump() | {"amplifies": True}

    def adapt(self, past: Steps) -> Array:
        """For each series, the bases that are most often among its strongest, by frequency."""
        padded = past.last(len(past) + self.window - 1)
        ends = np.flatnonzero(past.observed)
        ends = ends[:: max(len(ends) // WINDOWS_FOR_BASES, 1)]
        batch, kept = Batch.of(windows_of(padded.values, self.window)[ends]), self.network.kept
        with torch.no_grad():
            strengths = (self.network.amplified(batch.values) @ self.network.bases.T).abs()
        bar = strengths.sort(dim=2).values[..., -kept, None]
        counts = ((strengths >= bar) & batch.present[..., None]).sum(dim=0).numpy()
        return np.sort(np.argsort(-counts, axis=1, kind="stable")[:, :kept], axis=1)

    def teach(self, fleet: Fleet, settings: Settings) -> None:
        bases = [self.adapt(trace.steps) for trace in fleet.traces]
        windows = Windows(fleet, self.window, settings.seed, bases)
        lesson = loop.Lesson(MaceNetwork.loss, batch_size=BATCH_SIZE, learning_rate=LEARNING_RATE)
        loop.train(self.network, lesson, windows, settings)
