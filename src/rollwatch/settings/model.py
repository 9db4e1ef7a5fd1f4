"""Which deployment model is trained, and where."""

from typing import Literal

from pydantic import Field

from rollwatch.settings.base import MethodSettings, Section


class SemiAdSettings(Section):
    """The default model: SemiDOC networks and LightGBM, which correct the built-in judge."""

    steps: int = Field(400, ge=1)
    """The most gradient steps. Training stops sooner if the held-out loss levels off."""
    batch_size: int = Field(256, ge=4)
    """Prefixes of rollouts in each gradient step of each network, half of them normal."""
    learning_rate: float = Field(3e-3, gt=0)
    """AdamW's learning rate."""
    width: int = Field(32, ge=16)
    """The units that read each series, and the size of the embedding."""


class ModelSettings(MethodSettings):
    """Which deployment model is trained, and where."""

    name: str = "default"
    """If set, this model alone is trained: `default`, which is `semiad`, or such as `melody-s`."""
    slate: tuple[str, ...] = Field(("default",), min_length=1)
    """The models that are trained side by side, unless `name` is set."""
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """Where neural networks are trained, detectors included."""
    semiad: SemiAdSettings = SemiAdSettings()

    @property
    def candidates(self) -> tuple[str, ...]:
        names = super().candidates
        return tuple(name for name in names if name != "semiad" or "default" not in names)
