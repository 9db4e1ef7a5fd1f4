"""A detector that is one PyTorch network."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from rollwatch.core.files import read_json, write_json
from rollwatch.detectors.arrays import load_arrays, save_arrays
from rollwatch.detectors.base import SMOOTHINGS, Array, Detector, Fleet, Steps
from rollwatch.detectors.neural import loop
from rollwatch.detectors.neural.windows import Batch, Windows
from rollwatch.detectors.rolling import windows_of
from rollwatch.numerics import training
from rollwatch.settings.root import Settings

SHAPE = "network.json"
VALUES_AT_ONCE = 200_000
"""Few enough that a batch's activations stay in the processor's cache."""
WINDOWS_FOR_STATISTICS = 4096


class Network(nn.Module):
    """`forward` scores a batch. Statistics fitted after training are buffers, saved with it."""

    window: int = 1

    def loss(self, batch: Batch) -> Tensor:
        return self(batch).mean()

    def parts(self, batch: Batch) -> Tensor:
        """Each metric's part in each score: its inputs times the score's gradient by them."""
        with torch.enable_grad():
            values = batch.values.clone().requires_grad_()
            (slopes,) = torch.autograd.grad(self(replace(batch, values=values)).sum(), values)
        return (slopes * batch.values).abs().sum(dim=2)


class Reconstructor(Network):
    """A network whose score is the mean of `parts`, its errors, over the metrics present."""

    def forward(self, batch: Batch) -> Tensor:
        return self.parts(batch).sum(dim=1) / batch.present.sum(dim=1).clamp(min=1)


def normal_sample(windows: Windows) -> Batch:
    """Training windows from which to describe what is normal, once a network is trained."""
    return windows.draw(WINDOWS_FOR_STATISTICS)


class NeuralDetector(Detector):
    """Trains on the device in the settings, and scores on the CPU."""

    network_type: ClassVar[type[Network]]
    trains_network = True
    search_space = {"training.learning_rate": (1e-5, 3e-5, 1e-4, 3e-4), "smoothing": SMOOTHINGS}

    def __init__(self, shape: dict[str, Any]) -> None:
        self.shape = shape
        self.network: Any = self.network_type(**shape).eval()
        self.window = self.network.window

    @classmethod
    @abstractmethod
    def shape_for(cls, fleet: Fleet, settings: Settings) -> dict[str, Any]:
        """The network's arguments, as JSON values."""

    def teach(self, fleet: Fleet, settings: Settings) -> None:
        windows = Windows(fleet, self.window, settings.seed)
        loop.train(self.network, loop.Lesson(self.network_type.loss), windows, settings)

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        with training.seeded(settings.seed, training.training_device(settings.model.device)):
            detector = cls(cls.shape_for(fleet, settings))
            detector.teach(fleet, settings)
        return detector

    def _batches(self, steps: Steps, adapted: Array | None) -> Iterator[Batch]:
        windows = windows_of(steps.values, self.window)
        size = min(max(VALUES_AT_ONCE // windows[0].size, 1), 2048)
        known = None if adapted is None else torch.from_numpy(adapted)[None]
        for first in range(0, len(windows), size):
            yield replace(Batch.of(windows[first : first + size]), adapted=known)

    def score(self, steps: Steps, adapted: Any) -> Array:
        with torch.no_grad():
            return torch.cat([self.network(one) for one in self._batches(steps, adapted)]).numpy()

    def contributions(self, steps: Steps, adapted: Any) -> Array:
        with torch.no_grad():
            parts = [self.network.parts(one) for one in self._batches(steps, adapted)]
        return torch.cat(parts).numpy()

    def save(self, folder: Path) -> None:
        write_json(folder / SHAPE, self.shape)
        save_arrays(folder, {name: one.numpy() for name, one in self.network.state_dict().items()})

    @classmethod
    def load(cls, folder: Path) -> Self:
        detector = cls(read_json(folder / SHAPE))
        arrays = load_arrays(folder)
        detector.network.load_state_dict({name: torch.tensor(one) for name, one in arrays.items()})
        return detector
