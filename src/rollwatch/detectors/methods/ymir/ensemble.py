"""Unsupervised Ymir: the ESD test on the weighted mean of the bank."""

from pathlib import Path
from typing import Any, Self

from rollwatch.core.files import read_json, write_json
from rollwatch.detectors.base import Array, Detector, Fleet, Steps
from rollwatch.detectors.methods.ymir import esd
from rollwatch.detectors.methods.ymir.bank import Bank
from rollwatch.settings.root import Settings

DETAILS = "esd.json"


class BankDetector(Detector):
    """What all of Ymir's modes do alike."""

    bank: Bank

    def adapt(self, past: Steps) -> dict[str, Any]:
        return self.bank.adapt(past)

    def contributions(self, steps: Steps, adapted: dict[str, Any]) -> Array:
        return self.bank.contributions(steps, adapted, len(steps) - self.window + 1)


class Ymir(BankDetector):
    def __init__(self, bank: Bank, confidence: float) -> None:
        self.bank, self.confidence = bank, confidence
        self.window = bank.window + esd.WINDOW - 1

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        return cls(Bank.fit(fleet, settings), settings.detector.ymir.confidence)

    def score(self, steps: Steps, adapted: dict[str, Any]) -> Array:
        mean = self.bank.weighted(self.bank.scores(steps, adapted))
        return esd.esd_statistics(mean, self.confidence)

    def save(self, folder: Path) -> None:
        self.bank.save(folder)
        write_json(folder / DETAILS, {"confidence": self.confidence})

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls(Bank.load(folder), **read_json(folder / DETAILS))
