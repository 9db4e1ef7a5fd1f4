"""Which deployment model is trained, and where."""

from typing import Literal

from rollwatch.settings.base import Section


class ModelSettings(Section):
    """Which deployment model is trained, and where."""

    name: str = "default"
    """`default`, `melody-m`, `melody-s`, or one of the rivals."""
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """Where neural networks are trained, detectors included."""
