"""The one loop that trains every network, and the lots that its batches are drawn by.

Data stays on the device and batches are drawn there. The host waits for it only at each check.
"""

import copy
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from rollwatch.core.progress import log, track
from rollwatch.errors import InputError
from rollwatch.numerics.gpu import find_gpu

LONGEST_GRADIENT = 10.0
# A held-out loss that falls by less than this share of itself has levelled off.
LEAST_GAIN = 0.002
CPU = torch.device("cpu")


@cache
def _warn_once(cause: str) -> None:
    log.warning("  Training on the CPU, since %s", cause)


def training_device(name: str) -> torch.device:
    """`auto` is a GPU where there is one that PyTorch can use, and else the CPU."""
    if name not in ("auto", "cuda"):
        return torch.device(name)
    if (gpu := find_gpu()).state == "ready":
        return torch.device("cuda")
    if name == "cuda":
        raise InputError(f"model.device is cuda, but no GPU can be used: {gpu.message}")
    if gpu.state == "unsuited":
        _warn_once(gpu.message)
    return CPU


def device_name(device: torch.device) -> str:
    return f"cuda ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else device.type


@contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Seeds the CPU and the device inside the block, and leaves their generators as they were."""
    cards = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(cards, device_type="cuda"):
        # Not `torch.manual_seed`, which seeds every kind of device.
        torch.default_generator.manual_seed(seed)
        if cards:
            torch.cuda.manual_seed(seed)
        yield


def half_precision(device: torch.device) -> torch.autocast:
    """bfloat16 for a block's matrix products, on GPUs that have it. It needs no loss scaling."""
    able = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.autocast("cuda" if able else "cpu", torch.bfloat16, enabled=able)


@dataclass(frozen=True, eq=False)
class Lots:
    """Row numbers, each drawn as often as its weight says."""

    rows: Tensor
    edges: Tensor

    @classmethod
    def of(cls, rows: ArrayLike, weights: ArrayLike) -> Self:
        sums = np.cumsum(weights, dtype=np.float64)
        return cls(torch.as_tensor(rows), torch.from_numpy(sums[:-1] / sums[-1:]))

    @classmethod
    def balanced(cls, rows: ArrayLike, groups: ArrayLike) -> Self:
        """Each group is drawn as often as any other."""
        _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        return cls.of(rows, 1 / sizes[group])

    def to(self, device: torch.device) -> Self:
        return type(self)(self.rows.to(device), self.edges.to(device))

    def draw(self, count: int) -> Tensor:
        points = torch.rand(count, dtype=self.edges.dtype, device=self.edges.device)
        return self.rows[torch.searchsorted(self.edges, points, right=True)]


def held_out_piece(count: int, rng: np.random.Generator) -> NDArray[np.bool_]:
    """Flags a fifth of some steps, in one piece: neighbouring steps are much alike."""
    size, held = count // 5, np.zeros(count, bool)
    first = rng.integers(count - size + 1)
    held[first : first + size] = True
    return held


class Budget(NamedTuple):
    steps: int
    learning_rate: float
    weight_decay: float = 0.01
    minutes: float = math.inf
    check_every: int = 50
    patience: int = 10
    decoupled: bool = True
    """Whether weight decay is AdamW's, and not Adam's."""


class Trained(NamedTuple):
    steps: int
    seconds: float
    levelled_off: bool


class _Adam(torch.optim.Adam):
    def _accelerator_graph_capture_health_check(self) -> None:
        """No graph is captured here, and the check starts CUDA even for weights on the CPU."""


def _checked(network: nn.Module, held_out_loss: Callable[[], Tensor]) -> float:
    network.eval()
    with torch.no_grad():
        return held_out_loss().item()


def train(
    network: nn.Module,
    loss: Callable[[float], Tensor],
    held_out_loss: Callable[[], Tensor],
    budget: Budget,
    device: torch.device,
) -> Trained:
    """Leaves the network on the CPU with its best weights.

    `loss` draws a batch, and is told the share of the steps that has been spent.
    """
    network.to(device)
    optimizer = _Adam(
        network.parameters(),
        budget.learning_rate,
        weight_decay=budget.weight_decay,
        decoupled_weight_decay=budget.decoupled,
        fused=device.type != "meta",
    )
    began, best, lowest, to_beat, stale = time.monotonic(), None, math.inf, math.inf, 0
    network.train()
    for step in track(range(1, budget.steps + 1), "training steps", budget.steps):
        optimizer.zero_grad()
        loss(step / budget.steps).backward()
        nn.utils.clip_grad_norm_(network.parameters(), LONGEST_GRADIENT)
        optimizer.step()
        spent = step == budget.steps or time.monotonic() - began >= 60 * budget.minutes
        if spent or step % budget.check_every == 0:
            found = _checked(network, held_out_loss)
            if found < lowest:
                best, lowest = copy.deepcopy(network.state_dict()), found
            stale += 1
            if found < to_beat:
                to_beat, stale = found - LEAST_GAIN * abs(found), 0
            if spent or stale >= budget.patience:
                break
            network.train()
    if best is None:
        raise InputError("the network's held-out loss was never finite. Lower its learning_rate")
    network.load_state_dict(best)
    network.cpu().eval()
    trained = Trained(step, time.monotonic() - began, stale >= budget.patience)
    ending = "its held-out loss had levelled off" if trained.levelled_off else "its budget ran out"
    log.info("  Trained on %s for %d steps, until %s", device_name(device), step, ending)
    return trained
