"""Where PyTorch trains."""

import torch

from rollwatch.errors import InputError


def training_device(name: str) -> torch.device:
    """`auto` is a GPU where there is one, and else the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError("model.device is cuda, but PyTorch finds no GPU. Use auto or cpu")
    return torch.device(name)
