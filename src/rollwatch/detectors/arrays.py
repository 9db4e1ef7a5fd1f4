"""The files in which built-in detectors keep their numbers."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from safetensors.numpy import load, save

from rollwatch.detectors.base import Array

ARRAYS = "arrays.safetensors"


def save_arrays(folder: Path, arrays: Mapping[str, Array]) -> None:
    packed = {name: np.array(array, order="C") for name, array in arrays.items()}
    (folder / ARRAYS).write_bytes(save(packed))


def load_arrays(folder: Path) -> dict[str, Array]:
    return dict(load((folder / ARRAYS).read_bytes()))


def subfolder(folder: Path, name: str) -> Path:
    """A new folder for one member of an ensemble."""
    (folder / name).mkdir()
    return folder / name
