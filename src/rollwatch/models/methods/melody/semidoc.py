"""Trains SemiDOC, and its forerunners Deep SVDD and Deep SAD, in PyTorch.

All three map normal deployments close to a fixed centre. Deep SVDD uses no faults, Deep SAD
pushes faults from the centre, and SemiDOC pushes them from sampled normal deployments.
`one_class` serves what is trained here, without PyTorch.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from rollwatch.models.methods.melody.one_class import SLOPE
from rollwatch.settings.melody import MelodySettings, OneClassMethod

EPSILON = 1e-6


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


def train_encoder(
    normal: Tensor, faulty: Tensor, objective: Objective, settings: MelodySettings, seed: int
) -> Encoder:
    """Trains on the device that the rows are on. Only Deep SVDD can do without faults."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        encoder = Encoder(normal.shape[1], settings.width).to(normal.device)
    with torch.no_grad():
        centre = encoder(normal).mean(dim=0)
        rounded = objective.method == "semidoc" and settings.centre == "binary"
        encoder.centre.copy_(centre.round() if rounded else centre)
    optimiser = torch.optim.Adam(
        encoder.parameters(), settings.learning_rate, weight_decay=settings.weight_decay
    )
    rng, size = np.random.default_rng(seed), settings.batch_size
    for _ in range(settings.steps):
        rows = normal[torch.as_tensor(rng.integers(len(normal), size=size), device=normal.device)]
        if objective.method != "deep-svdd":
            picks = torch.as_tensor(rng.integers(len(faulty), size=size), device=faulty.device)
            rows = torch.cat([rows, faulty[picks]])
        embedded = encoder(rows)
        optimiser.zero_grad()
        objective.loss(embedded[:size], embedded[size:], encoder.centre).backward()
        optimiser.step()
    return encoder


def weights_of(encoder: Encoder) -> dict[str, NDArray[np.float32]]:
    return {name: tensor.cpu().numpy() for name, tensor in encoder.state_dict().items()}
