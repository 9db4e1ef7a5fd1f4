"""TranAD (Tuli et al.): a Transformer whose second pass is told where the first one erred."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from rollwatch.detectors.base import Fleet
from rollwatch.detectors.neural import loop
from rollwatch.detectors.neural.detector import NeuralDetector, Reconstructor
from rollwatch.detectors.neural.layers import positions
from rollwatch.detectors.neural.windows import Batch, Windows
from rollwatch.settings.root import Settings

EPOCHS = 5
"""The step budget stands for this many epochs in the weighting of the two passes."""
WEIGHT_DECAY = 1e-5
SAMPLE_ROWS = 100_000


def attended(attention: nn.MultiheadAttention, steps: Tensor, memory: Tensor) -> Tensor:
    """What `attention` gives, for heads two numbers wide. It trains in half the time.

    PyTorch multiplies tiny matrices for each window and head. Here those two are the innermost
    dimensions of a few large products.
    """
    weights, biases = attention.in_proj_weight.chunk(3), attention.in_proj_bias.chunk(3)
    queries, keys, values = (
        nn.functional.linear(*each).unflatten(2, (-1, 2)).permute(3, 1, 0, 2).contiguous()
        for each in zip((steps, memory, memory), weights, biases, strict=True)
    )
    (first, second), keys = queries / math.sqrt(2), keys[:, :, None]
    shares = torch.addcmul(keys[0] * first, keys[1], second).softmax(dim=0)
    mixed = torch.stack([(shares * one[:, None]).sum(dim=0) for one in values], dim=3)
    return attention.out_proj(mixed.transpose(0, 1).flatten(2))


class _Layer(nn.Module):
    """Attention with a head per metric, then a dense block. A decoder also attends to a memory."""

    def __init__(self, metrics: int, hidden: int, decoder: bool) -> None:
        super().__init__()
        width = 2 * metrics
        self.attentions: Any = nn.ModuleList(
            nn.MultiheadAttention(width, metrics, batch_first=True) for _ in range(1 + decoder)
        )
        self.dense = nn.Sequential(
            nn.Linear(width, hidden), nn.LeakyReLU(), nn.Linear(hidden, width)
        )
        self.dropout = nn.Dropout(0.1)

    def forward(self, steps: Tensor, memory: Tensor | None = None) -> Tensor:
        steps = steps + self.dropout(attended(self.attentions[0], steps, steps))
        if memory is not None:
            steps = steps + self.dropout(attended(self.attentions[1], steps, memory))
        return steps + self.dropout(self.dense(steps))


class TranAdNetwork(Reconstructor):
    lowest: Tensor
    extent: Tensor
    places: Tensor

    def __init__(self, metrics: int, window: int, hidden: int) -> None:
        super().__init__()
        self.window = window
        self.encoder = _Layer(metrics, hidden, decoder=False)
        self.decoders = nn.ModuleList(_Layer(metrics, hidden, decoder=True) for _ in range(2))
        self.output = nn.Sequential(nn.Linear(2 * metrics, metrics), nn.Sigmoid())
        self.register_buffer("places", positions(window, 2 * metrics))
        self.register_buffer("lowest", torch.zeros(metrics))
        self.register_buffer("extent", torch.ones(metrics))

    def errors(self, batch: Batch) -> list[Tensor]:
        """Both passes' squared errors on the last step, with metrics scaled to [0, 1]."""
        steps = (batch.values.transpose(1, 2) - self.lowest) / self.extent
        last, focus, errors = steps[:, -1:], torch.zeros_like(steps), []
        for decoder in self.decoders:
            inputs = torch.cat([steps, focus], dim=2) * math.sqrt(steps.shape[2]) + self.places
            rebuilt = self.output(decoder(last.repeat(1, 1, 2), self.encoder(inputs)))
            focus = (rebuilt - steps).square()
            errors.append(focus[:, -1] * batch.present)
        return errors

    def parts(self, batch: Batch) -> Tensor:
        first, second = self.errors(batch)
        return (first + second) / 2

    def loss(self, batch: Batch) -> Tensor:
        first, second = self.errors(batch)
        weight = 1 / (1 + (EPOCHS - 1) * batch.progress)
        return (weight * first + (1 - weight) * second).mean()


class TranAd(NeuralDetector):
    network_type = TranAdNetwork

    @classmethod
    def shape_for(cls, fleet: Fleet, settings: Settings) -> dict[str, Any]:
        return {"metrics": fleet.width, **settings.detector.tranad.model_dump()}

    def teach(self, fleet: Fleet, settings: Settings) -> None:
        rows = torch.from_numpy(fleet.normal_rows(SAMPLE_ROWS, settings.seed))
        lowest, highest = rows.aminmax(dim=0)
        self.network.lowest.copy_(lowest)
        self.network.extent.copy_((highest - lowest).clamp(min=1))
        lesson = loop.Lesson(TranAdNetwork.loss, weight_decay=WEIGHT_DECAY)
        loop.train(self.network, lesson, Windows(fleet, self.window, settings.seed), settings)
