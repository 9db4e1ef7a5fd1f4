"""The default detector and the generalist together. They read the same views, made once."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from rollwatch.detectors.arrays import subfolder
from rollwatch.detectors.base import Array, Fleet
from rollwatch.detectors.methods.default.detector import DefaultDetector
from rollwatch.detectors.methods.generalist.detector import Generalist
from rollwatch.detectors.viewing import Probes, ViewDetector
from rollwatch.detectors.views import Sight
from rollwatch.settings.root import Settings

NAME = "ensemble"
MEMBERS: dict[str, type[ViewDetector]] = {"default": DefaultDetector, "generalist": Generalist}


class Ensemble(ViewDetector):
    """Its score is the sum of its members' scores."""

    trains_network = True

    def __init__(self, members: Sequence[Any]) -> None:
        self.members, self.window = members, members[0].window

    @property
    def is_logarithmic(self) -> bool:
        return all(member.is_logarithmic for member in self.members)

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        return cls([member.fit(fleet, settings) for member in MEMBERS.values()])

    def settle(self, probes: Probes) -> list[Any]:
        return [member.settle(probes) for member in self.members]

    def read(self, sight: Sight, settled: list[Any]) -> Array:
        pairs = zip(self.members, settled, strict=True)
        return np.asarray(np.sum([member.read(sight, own) for member, own in pairs], axis=0))

    def save(self, folder: Path) -> None:
        for name, member in zip(MEMBERS, self.members, strict=True):
            member.save(subfolder(folder, name))

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls([member.load(folder / name) for name, member in MEMBERS.items()])
