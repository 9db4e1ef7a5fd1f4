"""Exathlon's measures of explanations (Jacob et al., 2021), and the hit rate."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray


def hit_rate(ranking: Sequence[str], at_fault: Collection[str]) -> float:
    """With k metrics at fault, the share of them among the first k."""
    wanted = set(at_fault)
    return len(wanted.intersection(ranking[: len(wanted)])) / len(wanted)


def entropy(explanations: Sequence[Collection[str]]) -> float:
    """The entropy in bits of the metrics that some explanations name, repeats included.

    Over subsamples of one anomaly this is instability; over anomalies of a type, discordance.
    """
    counts = np.array(list(Counter(name for names in explanations for name in names).values()))
    shares = counts / max(counts.sum(), 1)
    return float(shares @ np.log2(1 / shares))


def normalised(bits: float, size: float) -> float:
    """An entropy against the least that explanations of this size can have: 1 is the best."""
    return float(2**bits / size)


def accuracy(on_anomalous: NDArray[np.bool_], on_normal: NDArray[np.bool_]) -> tuple[float, ...]:
    """The precision, recall and F1 of a rule, from where it holds. One that never holds gets 0."""
    right, wrong, real = int(on_anomalous.sum()), int(on_normal.sum()), len(on_anomalous)
    if not right:
        return 0.0, 0.0, 0.0
    return right / (right + wrong), right / real, 2 * right / (right + wrong + real)
