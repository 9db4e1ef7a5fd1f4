"""Deep SVDD and Deep SAD (Ruff et al.): normal steps are mapped close to one centre."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from rollwatch.detectors.base import Fleet
from rollwatch.detectors.neural import loop
from rollwatch.detectors.neural.detector import Network, NeuralDetector, normal_sample
from rollwatch.detectors.neural.layers import HIDDEN_UNITS, convolutional
from rollwatch.detectors.neural.windows import Batch, Windows
from rollwatch.settings.root import Settings

WEIGHT_DECAY = 1e-6
NEAREST_TO_ORIGIN = 0.1
SHIFT = 3.0
"""Makes nearly all inputs positive, as the authors' are.

With no bias, an input of 0 has a code of 0, far from the centre. After scaling, that input is a
service's most usual step.
"""


def _without_bias(inputs: int, outputs: int) -> nn.Sequential:
    """With a bias, the network could send everything to the centre."""
    return nn.Sequential(
        nn.Linear(inputs, HIDDEN_UNITS, bias=False),
        nn.LeakyReLU(),
        nn.Linear(HIDDEN_UNITS, outputs, bias=False),
    )


class SphereNetwork(Network):
    """A bundle of release 0.2.0 or before was trained with no `shift`."""

    centre: Tensor

    def __init__(self, metrics: int, dimensions: int, window: int = 1, shift: float = 0.0) -> None:
        super().__init__()
        self.window, self.shift = window, shift
        self.encoder = (
            convolutional(metrics, window, dimensions, nn.LeakyReLU, bias=False)
            if window > 1
            else _without_bias(metrics, dimensions)
        )
        self.decoder = _without_bias(dimensions, metrics * window)
        self.register_buffer("centre", torch.zeros(dimensions))

    def encode(self, batch: Batch) -> Tensor:
        values = batch.values + self.shift
        return self.encoder(values if self.window > 1 else values[..., 0])

    def forward(self, batch: Batch) -> Tensor:
        return (self.encode(batch) - self.centre).square().sum(dim=1)

    def pretraining_loss(self, batch: Batch) -> Tensor:
        return (self.decoder(self.encode(batch)) - batch.values.flatten(1)).square().mean()

    def loss(self, batch: Batch) -> Tensor:
        normal, anomalous = self(batch).tensor_split([len(batch.values) - batch.anomalies])
        return torch.cat([normal, 1 / (anomalous + 1e-6)]).mean()


class DeepSvdd(NeuralDetector):
    """Half of the budget pretrains the encoder as an autoencoder, which also fixes the centre."""

    network_type = SphereNetwork
    anomalous_share: ClassVar[float] = 0.0

    @classmethod
    def shape_for(cls, fleet: Fleet, settings: Settings) -> dict[str, Any]:
        dimensions = settings.detector.encoder.dimensions
        return {"metrics": fleet.width, "dimensions": dimensions, "shift": SHIFT}

    def teach(self, fleet: Fleet, settings: Settings) -> None:
        windows = Windows(fleet, self.window, settings.seed)
        if self.anomalous_share:
            windows.require_anomalies("Deep SAD")
        half: dict[str, Any] = {"weight_decay": WEIGHT_DECAY, "budget_share": 0.5}
        pretraining = loop.Lesson(SphereNetwork.pretraining_loss, **half)
        loop.train(self.network, pretraining, windows, settings)
        with torch.no_grad():
            centre = self.network.encode(normal_sample(windows)).mean(dim=0)
        # Zero weights would reach a centre at the origin.
        self.network.centre.copy_(centre.abs().clamp(min=NEAREST_TO_ORIGIN).copysign(centre))
        lesson = loop.Lesson(SphereNetwork.loss, self.anomalous_share, **half)
        loop.train(self.network, lesson, windows, settings)


class DeepSad(DeepSvdd):
    """Deep SVDD that also pushes incidents away from the centre."""

    learns_from_incidents = True
    anomalous_share = 0.125


class ConvDeepSad(DeepSad):
    @classmethod
    def shape_for(cls, fleet: Fleet, settings: Settings) -> dict[str, Any]:
        return super().shape_for(fleet, settings) | {"window": settings.detector.encoder.window}
