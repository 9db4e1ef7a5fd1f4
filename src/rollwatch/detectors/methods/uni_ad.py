"""Uni-AD (He et al.): an autoencoder in which each metric is a position, in no order."""

from typing import Any

import torch
from torch import Tensor, nn

from rollwatch.detectors.base import Fleet
from rollwatch.detectors.neural.detector import NeuralDetector, Reconstructor
from rollwatch.detectors.neural.layers import dense
from rollwatch.detectors.neural.windows import Batch
from rollwatch.settings.root import Settings


class _Layer(nn.Module):
    """Mixes, changes the width, then a dense block.

    The mixing is attention across metrics in a Transformer layer, and a dense layer on each
    metric alone in a Base layer.
    """

    def __init__(self, inputs: int, outputs: int, hidden: int, attends: bool) -> None:
        super().__init__()
        self.first_norm, self.second_norm = nn.LayerNorm(inputs), nn.LayerNorm(outputs)
        self.projections = nn.Linear(inputs, 3 * inputs) if attends else None
        self.mixing = nn.Linear(inputs, inputs)
        self.resizing = nn.Linear(inputs, outputs)
        self.dense = dense(outputs, outputs, hidden)

    def forward(self, metrics: Tensor, visible: Tensor) -> Tensor:
        mixed = self.first_norm(metrics)
        if self.projections is not None:
            queries, keys, values = self.projections(mixed)[:, None].chunk(3, dim=3)
            mixed = nn.functional.scaled_dot_product_attention(queries, keys, values, visible)[:, 0]
        resized = self.resizing(metrics + self.mixing(mixed))
        return resized + self.dense(self.second_norm(resized))


class _Stack(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int, attends: bool = False) -> None:
        super().__init__()
        self.first = _Layer(inputs, width, width, attends)
        self.second = _Layer(width, outputs, width, attends)

    def forward(self, metrics: Tensor, visible: Tensor) -> Tensor:
        return self.second(self.first(metrics, visible), visible)


class UniAdNetwork(Reconstructor):
    def __init__(self, window: int, width: int, dimensions: int) -> None:
        super().__init__()
        self.window = window
        self.across = _Stack(window, width, dimensions, attends=True)
        self.alone = _Stack(window, width, dimensions)
        self.decoder = _Stack(2 * dimensions, width, window)

    def rebuilt(self, batch: Batch) -> Tensor:
        """A metric that is absent is seen by no other, just as if it had been removed."""
        visible = (batch.present | ~batch.present.any(dim=1, keepdim=True))[:, None, None]
        codes = [encoder(batch.values, visible) for encoder in (self.across, self.alone)]
        return self.decoder(torch.cat(codes, dim=2), visible)

    def parts(self, batch: Batch) -> Tensor:
        return (self.rebuilt(batch)[..., -1] - batch.values[..., -1]).square() * batch.present

    def loss(self, batch: Batch) -> Tensor:
        errors = nn.functional.huber_loss(self.rebuilt(batch), batch.values, reduction="none")
        return (errors.mean(dim=2) * batch.present).sum() / batch.present.sum()


class UniAd(NeuralDetector):
    network_type = UniAdNetwork
    binds_metrics = False

    @classmethod
    def shape_for(cls, fleet: Fleet, settings: Settings) -> dict[str, Any]:
        return settings.detector.uni_ad.model_dump()
