"""Ymir's bank: detectors of different kinds, whose scores are brought into [0, 1]."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from rollwatch.core.files import read_json, write_json
from rollwatch.detectors.arrays import subfolder
from rollwatch.detectors.base import Array, Detector, Fleet, Steps
from rollwatch.detectors.catalog import BUILT_IN, DETECTORS
from rollwatch.detectors.methods.autoencoder import LstmAutoencoder, VariationalAutoencoder
from rollwatch.detectors.methods.ymir import spatial, statistical
from rollwatch.errors import InputError
from rollwatch.settings.root import Settings

MEMBERS: dict[str, type[Detector]] = {
    "mediff": statistical.Mediff,
    "seasonal-esd": statistical.SeasonalHybridEsd,
    "moving-average": statistical.MovingAverage,
    "chebyshev": statistical.Chebyshev,
    "spectral-residual": statistical.SpectralResidual,
    "vae": VariationalAutoencoder,
    "lstm-autoencoder": LstmAutoencoder,
    "isolation-forest": spatial.Isolation,
    "lof": spatial.LocalOutliers,
}
CALIBRATION_STEPS = 600
DETAILS = "bank.json"


def _member_class(name: str) -> type[Detector]:
    return MEMBERS.get(name) or DETECTORS.load(name)


def chosen_weights(settings: Settings) -> dict[str, float]:
    chosen = settings.detector.ymir
    weights = dict.fromkeys([*MEMBERS, *chosen.extra_members], 1.0)
    if unknown := sorted(set(chosen.weights) - set(weights)):
        raise InputError(
            f"detector.ymir.weights names {unknown[0]!r}, but the members are {', '.join(weights)}"
        )
    if any(name in BUILT_IN and name.startswith("ymir") for name in chosen.extra_members):
        raise InputError("detector.ymir.extra_members: Ymir cannot be a member of its own bank")
    weights |= chosen.weights
    if not any(weights.values()):
        raise InputError("detector.ymir.weights: at least one member needs a weight above 0")
    return weights


@dataclass(frozen=True, eq=False)
class Bank:
    members: dict[str, Detector]
    weights: list[float]
    lows: list[float]
    spans: list[float]
    """A member's lowest normal scores become 0, and the 99th percentile becomes a half."""

    @property
    def window(self) -> int:
        return max(member.window for member in self.members.values())

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        weights = chosen_weights(settings)
        members = {name: _member_class(name).fit(fleet, settings) for name in weights}
        bank = cls(members, list(weights.values()), [], [])
        normal = []
        for trace in fleet.traces:
            end = np.flatnonzero(trace.normal)[-1] + 1
            first = max(end - CALIBRATION_STEPS, 0)
            steps = trace.steps.between(first - bank.window + 1, end)
            normal.append(bank._raw(steps, bank.adapt(trace.steps))[trace.normal[first:end]])
        lows, highs = np.quantile(np.concatenate(normal), [0.01, 0.99], axis=0)
        return cls(members, bank.weights, lows.tolist(), np.maximum(highs - lows, 1e-3).tolist())

    def adapt(self, past: Steps) -> dict[str, Any]:
        return {name: member.adapt(past) for name, member in self.members.items()}

    def _raw(self, steps: Steps, adapted: dict[str, Any]) -> Array:
        count = len(steps) - self.window + 1
        scores = [
            member.score(steps.last(count + member.window - 1), adapted[name])
            for name, member in self.members.items()
        ]
        return np.stack(scores, axis=1).astype(np.float64)

    def scores(self, steps: Steps, adapted: dict[str, Any]) -> Array:
        """A row for each full window and a column for each member. NaN at a step with no data."""
        excess = np.maximum(self._raw(steps, adapted) - self.lows, 0)
        scores = excess / (excess + self.spans)
        return np.where(steps.observed[self.window - 1 :, None], scores, np.nan)

    def weighted(self, scores: Array) -> Array:
        return np.asarray(scores @ self.weights / sum(self.weights))

    def contributions(self, steps: Steps, adapted: dict[str, Any], count: int) -> Array:
        """For the last `count` steps, from the members that judge each metric on its own."""
        parts = [
            member.contributions(steps.last(count + member.window - 1), adapted[name]) / span**2
            for (name, member), span in zip(self.members.items(), self.spans, strict=True)
            if isinstance(member, statistical.Statistic)
        ]
        return np.asarray(np.sum(parts, axis=0))

    def save(self, folder: Path) -> None:
        scales = {"weights": self.weights, "lows": self.lows, "spans": self.spans}
        write_json(folder / DETAILS, {"members": list(self.members), **scales})
        for index, member in enumerate(self.members.values()):
            member.save(subfolder(folder, f"member-{index}"))

    @classmethod
    def load(cls, folder: Path) -> Self:
        details = read_json(folder / DETAILS)
        members = {
            name: _member_class(name).load(folder / f"member-{index}")
            for index, name in enumerate(details.pop("members"))
        }
        return cls(members, **details)
