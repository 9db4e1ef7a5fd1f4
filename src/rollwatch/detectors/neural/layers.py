"""Building blocks that several networks use."""

import math

import torch
from torch import Tensor, nn

HIDDEN_UNITS = 200
FILTERS, KERNEL = 32, 5
SMALLEST_DEVIATION = 1e-4

Normal = tuple[Tensor, Tensor]
"""The mean and standard deviation of a Gaussian with independent dimensions."""


def dense(inputs: int, outputs: int, hidden: int = HIDDEN_UNITS) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def convolutional(
    metrics: int, window: int, outputs: int, activation: type[nn.Module], bias: bool = True
) -> nn.Sequential:
    """The DIVAD thesis' encoder of windows."""
    length = -(-(window - KERNEL + 1) // 2) - KERNEL + 1
    return nn.Sequential(
        nn.Conv1d(metrics, FILTERS, KERNEL, bias=bias),
        nn.BatchNorm1d(FILTERS, affine=bias),
        activation(),
        # Rounding down would drop the newest step of an odd window.
        nn.MaxPool1d(2, ceil_mode=True),
        nn.Conv1d(FILTERS, FILTERS, KERNEL, bias=bias),
        nn.BatchNorm1d(FILTERS, affine=bias),
        activation(),
        nn.Flatten(),
        nn.Linear(FILTERS * length, outputs, bias=bias),
    )


def as_normal(outputs: Tensor) -> Normal:
    """Reads the two halves of dimension 1 as a mean and a deviation."""
    mean, raw = outputs.chunk(2, dim=1)
    return mean, nn.functional.softplus(raw) + SMALLEST_DEVIATION


def drawn(normal: Normal, training: bool) -> Tensor:
    """A sample while training. Otherwise the mean, so that scores can be repeated."""
    mean, deviation = normal
    return mean + deviation * torch.randn_like(mean) if training else mean


def surprise(values: Tensor, normal: Normal) -> Tensor:
    """The negative log density of each value."""
    mean, deviation = normal
    return ((values - mean) / deviation).square() / 2 + deviation.log() + math.log(2 * math.pi) / 2


def divergence(first: Normal, second: Normal | None = None) -> Tensor:
    """The KL divergence of each row, from the standard Gaussian unless a second is given."""
    mean, deviation = first
    if second is not None:
        mean, deviation = (mean - second[0]) / second[1], deviation / second[1]
    return ((mean.square() + deviation.square() - 1) / 2 - deviation.log()).sum(dim=1)


def positions(length: int, width: int) -> Tensor:
    """The Transformer's sinusoidal encoding of each place in a window."""
    columns = torch.arange(width)
    angles = torch.arange(length)[:, None] / 10_000 ** (columns // 2 * 2 / width)
    return torch.where(columns % 2 == 0, angles.sin(), angles.cos())
