"""Unsupervised Ymir: the ESD test on the weighted mean of the bank."""

from pathlib import Path
from typing import Any, Self

import numpy as np

from rollwatch.core.files import read_json, write_json
from rollwatch.detectors.base import Array, Detector, Fleet, Steps
from rollwatch.detectors.methods.ymir import esd
from rollwatch.detectors.methods.ymir.bank import Bank
from rollwatch.settings.root import Settings

DETAILS = "esd.json"
REFERENCE = "ESD reference"
PROBES = 4


class BankDetector(Detector):
    """What all of Ymir's modes do alike."""

    trains_network = True
    bank: Bank

    @property
    def member_names(self) -> list[str]:
        return list(self.bank.members)

    def adapt(self, past: Steps) -> dict[str, Any]:
        return self.bank.adapt(past)

    def contributions(self, steps: Steps, adapted: dict[str, Any]) -> Array:
        return self.bank.contributions(steps, adapted, len(steps) - self.window + 1)


def reference_of(
    bank: Bank, past: Steps, adapted: dict[str, Any], confidence: float
) -> tuple[float, float]:
    """The ESD test's inliers among the bank's scores of a few stretches of a past."""
    observed, scores = np.flatnonzero(past.observed), [np.full(2, np.nan)]
    for part in filter(len, np.array_split(observed, PROBES)):
        first = max(part[0], part[-1] + 1 - esd.WINDOW // 2)
        steps = past.between(first - bank.window + 1, part[-1] + 1)
        scores.append(bank.weighted(bank.scores(steps, adapted)))
    return esd.reference(np.concatenate(scores), confidence)


class Ymir(BankDetector):
    """A bundle of release 0.1.0 is `trailing`: it tests each score against those just before."""

    def __init__(self, bank: Bank, confidence: float, trailing: bool = True) -> None:
        self.bank, self.confidence, self.trailing = bank, confidence, trailing
        self.window = bank.window + (esd.WINDOW - 1) * trailing

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        return cls(Bank.fit(fleet, settings), settings.detector.ymir.confidence, trailing=False)

    def adapt(self, past: Steps) -> dict[str, Any]:
        adapted = self.bank.adapt(past)
        if self.trailing:
            return adapted
        return adapted | {REFERENCE: reference_of(self.bank, past, adapted, self.confidence)}

    def score(self, steps: Steps, adapted: dict[str, Any]) -> Array:
        scores = self.bank.weighted(self.bank.scores(steps, adapted))
        if self.trailing:
            return esd.esd_statistics(scores, self.confidence)
        mean, deviation = adapted[REFERENCE]
        return np.nan_to_num((scores - mean) / deviation)

    def save(self, folder: Path) -> None:
        self.bank.save(folder)
        write_json(folder / DETAILS, {"confidence": self.confidence, "trailing": self.trailing})

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls(Bank.load(folder), **read_json(folder / DETAILS))
