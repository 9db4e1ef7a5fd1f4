"""What the generalist reads of a step: its strangest metrics, and all of them together."""

import numpy as np

from rollwatch.detectors.base import Array
from rollwatch.detectors.rolling import trailing, trailing_mean
from rollwatch.detectors.views import MEMORY, RIDGES, Sight

METRICS = 6
"""How many of a step's metrics the encoder reads one by one."""
PER_METRIC, SHARED = 15, 22


def _of_each_metric(sight: Sight) -> list[Array]:
    usual, plain, views, _ = sight
    sizes = {view: np.abs(sigmas) for view, sigmas in views.items()}
    day, joint = sizes["day"], usual.gaussians["day_joint"].whitening.astype(np.float32)
    return [
        *sizes.values(),
        np.abs(plain),
        np.maximum(views["day"], 0),
        np.abs(views["day"] @ joint),
        trailing(np.maximum, day, 3),
        trailing(np.maximum, day, 8),
        trailing(np.maximum, sizes["jump"], 8),
        trailing(np.minimum, day, 4),
        trailing_mean(day, 12),
    ]


def _of_all_metrics(sight: Sight) -> list[Array]:
    usual, _, _, distances = sight
    columns = [distances[name] for name in RIDGES]
    columns += [distances[name] / usual.tails[name] for name in ("day", "short", "day_joint")]
    for name in ("day", "jump"):
        columns += [trailing(np.maximum, distances[name], length) for length in (3, 8, 20)]
        columns += [trailing_mean(distances[name], 12), trailing(np.minimum, distances[name], 4)]
    return [*columns, trailing_mean(distances["day"], MEMORY // 2)]


def tokens(sight: Sight) -> Array:
    """A row for each step: `METRICS` tokens, and then the shared columns."""
    each = [one[MEMORY:] for one in _of_each_metric(sight)]
    count = len(each[0])
    strangest = np.argsort(-np.sum(each, axis=0), axis=1)[:, :METRICS]
    own = np.zeros((count, METRICS, PER_METRIC), np.float32)
    for column, values in enumerate(each):
        own[:, : strangest.shape[1], column] = np.take_along_axis(values, strangest, axis=1)
    shared = np.array(_of_all_metrics(sight), np.float32).T[MEMORY:]
    return np.log1p(np.hstack([own.reshape(count, -1), shared]))
