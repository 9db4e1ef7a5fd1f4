"""The one training loop: seeded, with early stopping and a budget in steps and in minutes."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rollwatch.core.progress import track
from rollwatch.detectors.neural.windows import Batch, Windows
from rollwatch.errors import InputError
from rollwatch.numerics.device import training_device
from rollwatch.settings.root import Settings

VALIDATION_BATCHES = 4
LONGEST_GRADIENT = 10.0


@dataclass(frozen=True)
class Lesson:
    """What one run of the loop minimises."""

    loss: Callable[[Any, Batch], Tensor]
    """Takes the network and a batch."""
    anomalous_share: float = 0.0
    batch_size: int | None = None
    """Where the method prescribes one."""
    weight_decay: float = 0.01
    budget_share: float = 1.0


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds PyTorch inside the block, and leaves the caller's generators as they were."""
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        torch.manual_seed(seed)
        yield


def _validation_loss(network: nn.Module, lesson: Lesson, batches: list[Batch]) -> Tensor:
    network.eval()
    with torch.no_grad():
        return torch.stack([lesson.loss(network, batch) for batch in batches]).mean()


def train(network: nn.Module, lesson: Lesson, windows: Windows, settings: Settings) -> int:
    """Leaves the network on the CPU with its best weights. Returns the steps that it took."""
    how, device = settings.detector.training, training_device(settings.model.device)
    rng = np.random.default_rng(settings.seed)
    size = lesson.batch_size or how.batch_size
    anomalies = math.ceil(size * lesson.anomalous_share)
    held_out = [
        windows.draw(size, rng, anomalies, validation=True).to(device)
        for _ in range(VALIDATION_BATCHES)
    ]
    network.to(device)
    optimizer = torch.optim.AdamW(
        network.parameters(), how.learning_rate, weight_decay=lesson.weight_decay, foreach=True
    )
    budget = math.ceil(how.steps * lesson.budget_share)
    deadline = time.monotonic() + 60 * how.minutes * lesson.budget_share
    best, best_loss, stale = None, math.inf, 0
    for step in track(range(1, budget + 1), "training steps", budget):
        batch = replace(windows.draw(size, rng, anomalies), progress=step / budget)
        network.train()
        optimizer.zero_grad()
        lesson.loss(network, batch.to(device)).backward()
        nn.utils.clip_grad_norm_(network.parameters(), LONGEST_GRADIENT)
        optimizer.step()
        spent = step == budget or time.monotonic() >= deadline
        if spent or step % how.check_every == 0:
            loss = _validation_loss(network, lesson, held_out).item()
            stale += 1
            if loss < best_loss:
                best, best_loss, stale = copy.deepcopy(network.state_dict()), loss, 0
            if spent or stale >= how.patience:
                break
    if best is None:
        raise InputError(
            "the detector's validation loss was never finite. Lower detector.training.learning_rate"
        )
    network.load_state_dict(best)
    network.cpu().eval()
    return step
