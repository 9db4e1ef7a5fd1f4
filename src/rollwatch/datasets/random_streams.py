"""Random numbers that are the same on every platform and in every NumPy release.

NumPy may change its generators' streams, and `exp`, `log` and `sin` differ in the last bit between
maths libraries. So this uses only integer hashing and the operations that IEEE 754 fixes:
+, -, *, / and the square root, one element at a time.
"""

import hashlib
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from rollwatch.core.records import Floats

Option = TypeVar("Option")

TRIALS = 16


def smoothstep(fraction: Floats) -> Floats:
    """Rises from 0 to 1, level at both ends."""
    return fraction * fraction * (3 - 2 * fraction)


class RandomStream:
    """A named stream of SplitMix64. Streams with different names do not disturb each other."""

    def __init__(self, *name: object) -> None:
        digest = hashlib.sha256("/".join(map(str, name)).encode()).digest()
        self._key = np.uint64(int.from_bytes(digest[:8], "big"))
        self._drawn = 0

    def uniforms(self, count: int) -> Floats:
        """Values in [0, 1)."""
        positions = np.arange(self._drawn + 1, self._drawn + count + 1, dtype=np.uint64)
        self._drawn += count
        bits = self._key + positions * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        return (bits >> np.uint64(11)).astype(np.float64) / float(1 << 53)

    def noise(self, count: int) -> Floats:
        """Bell-shaped values with mean 0 and variance 1."""
        return (sum((self.uniforms(count) for _ in range(6)), np.zeros(count)) - 3) * np.sqrt(2.0)

    def drift(self, count: int, period: int) -> Floats:
        """Noise that takes about `period` steps to change."""
        knots = self.noise(count // period + 2)
        before, offset = np.divmod(np.arange(count), period)
        return knots[before] + (knots[before + 1] - knots[before]) * smoothstep(offset / period)

    def spikes(self, count: int, share: float, height: float) -> Floats:
        """Zeros, but for a share of values up to `height`, of which most are small."""
        size = self.uniforms(count)
        return (self.uniforms(count) < share) * size * size * height

    def counts(self, means: Floats) -> Floats:
        """Numbers of independent events with the given means: close to Poisson."""
        count = len(means)
        few = sum((self.uniforms(count) < means / TRIALS for _ in range(TRIALS)), np.zeros(count))
        many = np.maximum(np.floor(means + np.sqrt(means) * self.noise(count) + 0.5), 0)
        return np.where(means < TRIALS / 4, few, many)

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * float(self.uniforms(1)[0])

    def whole(self, low: int, high: int) -> int:
        """A whole number from `low` to `high`, both included."""
        return low + int(self.between(0, high - low + 1))

    def happens(self, probability: float) -> bool:
        return self.between(0, 1) < probability

    def pick(self, options: Sequence[Option]) -> Option:
        return options[self.whole(0, len(options) - 1)]
