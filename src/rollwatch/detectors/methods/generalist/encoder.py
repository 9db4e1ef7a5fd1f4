"""The generalist's trained encoder, in NumPy: scoring needs no PyTorch."""

from collections.abc import Mapping

import numpy as np

from rollwatch.detectors.base import Array
from rollwatch.detectors.methods.generalist.tokens import METRICS, PER_METRIC


def encode(weights: Mapping[str, Array], rows: Array) -> Array:
    """The mean of each row's invariant code, as `network.Encoder` computes it."""

    def layer(name: str, inputs: Array) -> Array:
        return np.asarray(inputs @ weights[f"{name}.weight"].T + weights[f"{name}.bias"])

    own, shared = np.split(
        (rows - weights["centre"]) / weights["spread"], [METRICS * PER_METRIC], 1
    )
    each = layer("second", layer("first", own.reshape(-1, PER_METRIC)).clip(0)).clip(0)
    each = each.reshape(len(rows), METRICS, -1)
    pooled = np.hstack([each.max(axis=1), each.mean(axis=1), shared])
    return np.split(layer("code", layer("joint", pooled).clip(0)), 2, axis=1)[0]
