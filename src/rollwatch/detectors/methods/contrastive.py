"""CEADAL and TEADAL (Jacob's thesis, 6.2): encoders shaped by a few labelled incidents."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from rollwatch.detectors.base import Fleet
from rollwatch.detectors.gaussian import Gaussian
from rollwatch.detectors.neural import loop
from rollwatch.detectors.neural.detector import Network, NeuralDetector, normal_sample
from rollwatch.detectors.neural.layers import convolutional, dense
from rollwatch.detectors.neural.windows import Batch, Windows
from rollwatch.settings.root import Settings

BATCH_SIZE = 300
SHRINKAGE = 0.05


def _encoder(metrics: int, window: int, dimensions: int) -> nn.Module:
    if window == 1:
        return nn.Sequential(nn.Flatten(), dense(metrics, dimensions))
    return convolutional(metrics, window, dimensions, nn.ReLU)


def hardest_pairs(codes: Tensor, anomalies: int) -> tuple[Tensor, Tensor]:
    """Each normal code's squared distance to its farthest normal and nearest anomalous one."""
    count = len(codes) - anomalies
    normal = codes[:count]
    with torch.no_grad():
        distances = torch.cdist(normal, codes)
        farthest = distances[:, :count].argmax(dim=1)
        nearest = count + distances[:, count:].argmin(dim=1)
    apart = [
        (normal - codes.index_select(0, one)).square().sum(dim=1) for one in (farthest, nearest)
    ]
    return apart[0], apart[1]


class ContrastiveNetwork(Network):
    """Scores by the squared Mahalanobis distance from the normal codes."""

    centre: Tensor
    whitening: Tensor

    def __init__(self, metrics: int, window: int, dimensions: int, margin: float) -> None:
        super().__init__()
        self.window, self.margin = window, margin
        self.encoder = _encoder(metrics, window, dimensions)
        self.register_buffer("centre", torch.zeros(dimensions))
        self.register_buffer("whitening", torch.eye(dimensions))

    def encode(self, batch: Batch) -> Tensor:
        return self.encoder(batch.values)

    def loss(self, batch: Batch) -> Tensor:
        together, apart = hardest_pairs(self.encode(batch), batch.anomalies)
        shortfall = (self.margin - (apart + 1e-12).sqrt()).relu()
        return (together.mean() + shortfall.square().mean()) / 2

    def describe(self, normal_codes: Tensor) -> None:
        rows = normal_codes.double().numpy()
        gaussian = Gaussian.of(rows, SHRINKAGE * rows.var(axis=0).mean() + 1e-6)
        self.centre.copy_(torch.from_numpy(gaussian.centre))
        self.whitening.copy_(torch.from_numpy(gaussian.whitening))

    def forward(self, batch: Batch) -> Tensor:
        return ((self.encode(batch) - self.centre) @ self.whitening).square().sum(dim=1)


class TripletNetwork(ContrastiveNetwork):
    """Codes lie on the unit sphere. Scores by negative similarity to the normal codes' mean."""

    def encode(self, batch: Batch) -> Tensor:
        return nn.functional.normalize(self.encoder(batch.values), dim=1)

    def loss(self, batch: Batch) -> Tensor:
        together, apart = hardest_pairs(self.encode(batch), batch.anomalies)
        return (together - apart + self.margin).relu().mean()

    def forward(self, batch: Batch) -> Tensor:
        # Normal codes differ only in the last digits of a float32 similarity.
        return -(nn.functional.normalize(self.encode(batch).double(), dim=1) @ self.centre.double())


class Ceadal(NeuralDetector):
    network_type: ClassVar[type[Network]] = ContrastiveNetwork
    learns_from_incidents = True
    convolutional: ClassVar[bool] = False
    learning_rate: ClassVar[float] = 3e-4
    search_space = {**NeuralDetector.search_space, "encoder.dimensions": (16, 64, 128)}

    @classmethod
    def shape_for(cls, fleet: Fleet, settings: Settings) -> dict[str, Any]:
        chosen = settings.detector.encoder
        triplets = cls.network_type is TripletNetwork
        return {
            "metrics": fleet.width,
            "window": chosen.window if cls.convolutional else 1,
            "dimensions": chosen.dimensions,
            "margin": chosen.triplet_margin if triplets else chosen.contrastive_margin,
        }

    def teach(self, fleet: Fleet, settings: Settings) -> None:
        windows = Windows(fleet, self.window, settings.seed)
        windows.require_anomalies(settings.detector.name)
        lesson = loop.Lesson(self.network_type.loss, 0.5, BATCH_SIZE, self.learning_rate)
        loop.train(self.network, lesson, windows, settings)
        with torch.no_grad():
            self.network.describe(self.network.encode(normal_sample(windows)))


class ConvCeadal(Ceadal):
    convolutional = True


class Teadal(Ceadal):
    network_type = TripletNetwork
    # The thesis found that its loss diverges at the rates of the others.
    learning_rate = 1e-5
    search_space = {**Ceadal.search_space, "training.learning_rate": (1e-6, 3e-6, 1e-5)}


class ConvTeadal(Teadal):
    convolutional = True
