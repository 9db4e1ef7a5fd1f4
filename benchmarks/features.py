"""One step of MELODY's featurizers for 47 series, against plain NumPy and against STUMPY."""

import json
from collections.abc import Callable
from time import perf_counter

import numpy as np
import stumpy

from rollwatch.core.records import Rollout, SeriesKey
from rollwatch.features.extractor import Extractor
from rollwatch.features.neighbour import NearestNeighbour
from rollwatch.features.spec import FeatureSpec
from rollwatch.numerics.kernels import kernel
from rollwatch.settings import Settings
from tests.support.feature_twins import melody_step

SERIES, HISTORY, WINDOW = 47, 2880, 100
# Rivals take turns, so that a machine whose speed drifts treats them alike.
ROUNDS, STEPS_A_ROUND = 7, 8
STEPS = ROUNDS * STEPS_A_ROUND


def median_ms(step: Callable[[int], object], turn: int) -> float:
    """The first two steps of a turn, which compile, seed or fill the cache, are left out."""
    times = []
    for index in range(turn * STEPS_A_ROUND, (turn + 1) * STEPS_A_ROUND):
        started = perf_counter()
        step(index)
        times.append(perf_counter() - started)
    return 1000 * float(np.median(times[2:]))


@kernel
def least_traffic(sums: np.ndarray, past: np.ndarray) -> None:
    """Reads the history and rewrites the sums once, as any step must, and does nothing else."""
    for index in range(len(sums)):
        sums[index] += past[index]


def measure() -> dict:
    rng = np.random.default_rng(0)
    cycle = np.sin(np.arange(HISTORY + STEPS) * 2 * np.pi / 1440)
    values = 100 + 20 * cycle + rng.normal(0, 4, (SERIES, HISTORY + STEPS))
    history, live = values[:, :HISTORY].copy(), values[:, HISTORY:]
    so_far = [live[:, : step + 1].copy() for step in range(STEPS)]
    series = tuple(SeriesKey("service", f"m{index}") for index in range(SERIES))
    spec = FeatureSpec(step_seconds=60, families=("melody",))
    extractor = Extractor(spec, Rollout(series, 0, 60, history, live[:, :0]), Settings().decision)
    neighbour = NearestNeighbour(history, history.mean(axis=1), history.std(axis=1), WINDOW)
    neighbour.start()
    columns = [live[:, [step]].copy() for step in range(STEPS)]
    streams = [stumpy.stumpi(row, WINDOW, egress=False, normalize=False) for row in history]
    sums, past = np.zeros((2, history.size), np.float32)

    def with_mass(step: int) -> None:
        for row in values:
            query = row[HISTORY + step + 1 - WINDOW : HISTORY + step + 1]
            stumpy.mass(query, row[:HISTORY], normalize=False).min()

    def with_stumpi(step: int) -> None:
        for stream, value in zip(streams, live[:, step], strict=True):
            stream.update(value)

    rivals = {
        "feature_step": lambda step: extractor.update(so_far[step]),
        "numpy_twin": lambda step: melody_step(history, so_far[step]),
        "stumpy_mass": with_mass,
        "stumpy_stumpi": with_stumpi,
        "neighbour_step": lambda step: neighbour.take(columns[step]),
        "memory_traffic_alone": lambda step: least_traffic(sums, past),
    }
    rounds = [[median_ms(step, turn) for step in rivals.values()] for turn in range(ROUNDS)]
    ms = dict(zip(rivals, np.transpose(rounds), strict=True))
    ratios = {
        "feature_step_times_faster": ms["numpy_twin"] / ms["feature_step"],
        "neighbour_times_faster": np.minimum(ms["stumpy_mass"], ms["stumpy_stumpi"])
        / ms["neighbour_step"],
        "neighbour_over_bandwidth_limit": ms["neighbour_step"] / ms["memory_traffic_alone"],
    }
    return {
        "milliseconds": {name: np.median(each) for name, each in ms.items()},
        **{name: np.median(each) for name, each in ratios.items()},
    }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
