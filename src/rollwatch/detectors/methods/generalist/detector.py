"""The generalist: a trained encoder, and a density of its codes fitted to each service's past."""

from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np

from rollwatch.core.files import read_json, write_json
from rollwatch.detectors.arrays import load_arrays, save_arrays
from rollwatch.detectors.base import Array, Fleet
from rollwatch.detectors.gaussian import Gaussian
from rollwatch.detectors.methods.generalist.encoder import encode
from rollwatch.detectors.methods.generalist.tokens import tokens
from rollwatch.detectors.viewing import Probes, ViewDetector
from rollwatch.detectors.views import Sight, window_for
from rollwatch.settings.root import Settings

DETAILS = "generalist.json"
# An unlabelled past holds incidents too, so its farthest codes are left out of the density.
KEPT = 0.95
RIDGE = 1.0


class Generalist(ViewDetector):
    trains_network = True
    holds_alarms = True
    search_space = {
        **ViewDetector.search_space,
        "training.learning_rate": (1e-3, 3e-3, 1e-2),
        "generalist.width": (16, 32, 64),
        "generalist.invariance": (0.0, 0.02, 0.1, 0.5),
    }

    def __init__(self, window: int, weights: Mapping[str, Array]) -> None:
        self.window, self.weights = window, weights

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        from rollwatch.detectors.methods.generalist.examples import examples_of
        from rollwatch.detectors.methods.generalist.network import trained_weights

        weights = trained_weights(examples_of(fleet, settings), settings)
        return cls(window_for(fleet.traces[0].steps.step_seconds), weights)

    def settle(self, probes: Probes) -> Gaussian:
        seen = [tokens(sight)[rows] for sight, rows in probes]
        codes = encode(self.weights, np.concatenate(seen or [self.weights["centre"][None]]))
        distances = np.square(codes - np.median(codes, axis=0)).sum(axis=1)
        return Gaussian.of(codes[distances <= np.quantile(distances, KEPT)], RIDGE)

    def read(self, sight: Sight, settled: Gaussian) -> Array:
        # The loss pushes a fault only as far as its margin. The plain distance ranks those beyond.
        in_code = np.log1p(settled.distances(encode(self.weights, tokens(sight))))
        return np.asarray(in_code + sight.log_distance)

    def save(self, folder: Path) -> None:
        write_json(folder / DETAILS, {"window": self.window})
        save_arrays(folder, self.weights)

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls(read_json(folder / DETAILS)["window"], load_arrays(folder))
