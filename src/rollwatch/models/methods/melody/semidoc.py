"""Trains SemiDOC, and its forerunners Deep SVDD and Deep SAD, in PyTorch.

All three map normal deployments close to a fixed centre. Deep SVDD uses no faults, Deep SAD
pushes faults from the centre, and SemiDOC pushes them from sampled normal deployments.
`one_class` serves what is trained here, without PyTorch.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from rollwatch.models.methods.melody.one_class import SLOPE
from rollwatch.numerics import training
from rollwatch.settings.melody import MelodySettings, OneClassMethod

EPSILON = 1e-6
MOST_EPOCHS, PATIENCE, HELD_OUT_ONE_IN = 500, 4, 5


class Encoder(nn.Module):
    def __init__(self, columns: int, width: int) -> None:
        super().__init__()
        self.first, self.first_norm = nn.Linear(columns, width), nn.LayerNorm(width)
        self.second, self.second_norm = nn.Linear(width, width), nn.LayerNorm(width)
        self.centre: Tensor
        self.register_buffer("centre", torch.zeros(width))

    def forward(self, rows: Tensor) -> Tensor:
        hidden = nn.functional.leaky_relu(self.first_norm(self.first(rows)), SLOPE)
        return torch.sigmoid(self.second_norm(self.second(hidden)))


@dataclass(frozen=True)
class Objective:
    method: OneClassMethod
    hamming: bool
    margin: float

    def distance(self, one: Tensor, other: Tensor) -> Tensor:
        return torch.linalg.vector_norm(one - other, ord=1 if self.hamming else 2, dim=-1)

    def loss(self, normal: Tensor, faulty: Tensor, centre: Tensor) -> Tensor:
        """Takes the embeddings of normal deployments, and of one fault for each."""
        pull = self.distance(normal, centre)
        if self.method == "semidoc":
            return (pull + torch.relu(self.margin - self.distance(normal, faulty))).mean()
        if self.method == "deep-sad":
            return (pull.square() + 1 / (self.distance(faulty, centre).square() + EPSILON)).mean()
        return pull.square().mean()


def _sides(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Rows to train on and rows to stop by. Too few rows serve as both."""
    if len(rows) < 2 * HELD_OUT_ONE_IN:
        return rows, rows
    shuffled, held = (
        rows[torch.randperm(len(rows), device=rows.device)],
        len(rows) // HELD_OUT_ONE_IN,
    )
    return shuffled[held:], shuffled[:held]


def train_encoder(
    normal: Tensor, faulty: Tensor, objective: Objective, settings: MelodySettings, seed: int
) -> Encoder:
    """Trains on the device that the rows are on. Only Deep SVDD can do without faults."""
    device, size = normal.device, settings.batch_size
    with training.seeded(seed, device):
        encoder = Encoder(normal.shape[1], settings.width).to(device)
        with torch.no_grad():
            centre = encoder(normal).mean(dim=0)
            rounded = objective.method == "semidoc" and settings.centre == "binary"
            encoder.centre.copy_(centre.round() if rounded else centre)
        classes = [_sides(normal)] + [_sides(faulty)] * (objective.method != "deep-svdd")

        def draw(held: bool) -> Tensor:
            sides = (sides[held] for sides in classes)
            return torch.cat(
                [one[torch.randint(len(one), (size,), device=device)] for one in sides]
            )

        def loss(rows: Tensor) -> Tensor:
            embedded = encoder(rows)
            return objective.loss(embedded[:size], embedded[size:], encoder.centre)

        held_out, epoch = draw(True), math.ceil(len(normal) / size)
        budget = training.Budget(
            steps=min(settings.steps, MOST_EPOCHS * epoch),
            learning_rate=settings.learning_rate,
            weight_decay=settings.weight_decay,
            patience=PATIENCE,
            decoupled=False,
        )
        training.train(encoder, lambda _: loss(draw(False)), lambda: loss(held_out), budget, device)
    return encoder


def weights_of(encoder: Encoder) -> dict[str, NDArray[np.float32]]:
    return {name: tensor.cpu().numpy() for name, tensor in encoder.state_dict().items()}
