"""Trains a detector's network on windows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from rollwatch.detectors.neural.windows import Batch, Windows
from rollwatch.numerics import training
from rollwatch.settings.root import Settings

VALIDATION_BATCHES = 8


@dataclass(frozen=True)
class Lesson:
    """What one run of the loop minimises."""

    loss: Callable[[Any, Batch], Tensor]
    """Takes the network and a batch."""
    anomalous_share: float = 0.0
    batch_size: int | None = None
    """Where the method prescribes one."""
    learning_rate: float = 3e-4
    """The highest that the DIVAD thesis tries for the method."""
    weight_decay: float = 0.01
    budget_share: float = 1.0


def train(network: nn.Module, lesson: Lesson, windows: Windows, settings: Settings) -> int:
    """Leaves the network on the CPU with its best weights. Returns the steps that it took."""
    how, device = settings.detector.training, training.training_device(settings.model.device)
    size, windows = lesson.batch_size or how.batch_size, windows.to(device)
    anomalies = math.ceil(size * lesson.anomalous_share)
    held_out = [windows.draw(size, anomalies, validation=True) for _ in range(VALIDATION_BATCHES)]

    def loss(progress: float) -> Tensor:
        return lesson.loss(network, replace(windows.draw(size, anomalies), progress=progress))

    def held_out_loss() -> Tensor:
        return torch.stack([lesson.loss(network, batch) for batch in held_out]).mean()

    budget = training.Budget(
        steps=math.ceil(how.steps * lesson.budget_share),
        learning_rate=how.learning_rate or lesson.learning_rate,
        weight_decay=lesson.weight_decay,
        minutes=how.minutes * lesson.budget_share,
        check_every=how.check_every,
        patience=how.patience,
    )
    return training.train(network, loss, held_out_loss, budget, device).steps
