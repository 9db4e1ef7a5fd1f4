"""How far the features of recent deployments lie from those that a model learned on."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from scipy.stats import ks_2samp

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment
from rollwatch.core.slices import covered
from rollwatch.decision.memory import PastMemory
from rollwatch.features.pooling import pool_at_end
from rollwatch.features.spec import FeatureSpec
from rollwatch.settings import Settings
from rollwatch.training.batch import map_deployments
from rollwatch.training.featurizing import featurize_one

MOST_DEPLOYMENTS = 500
# The chance, over all features together, of seeing drift where there is none.
SIGNIFICANCE = 0.01
# The first repeats the evidence, and each feature costs the test some power. The second moves as
# the first week of history fills, though the rollouts do not.
LEFT_OUT = ("prior", "unitless melody")

Features = dict[str, float]


@dataclass(frozen=True)
class Drift:
    feature: str
    distance: float


def _features(
    dataset: Dataset,
    deployment: Deployment,
    spec: FeatureSpec,
    settings: Settings,
    memory: PastMemory,
) -> Features:
    """Each metric's channels as means over the rollout, which its length does not move."""
    pooled = pool_at_end(featurize_one(dataset, deployment, spec, settings, memory=memory).real)
    features: Features = {}
    slices = covered([key.metric for key in pooled.series])
    for last in pooled.values:
        for key, row in zip(pooled.series, last.tolist(), strict=True):
            for column, value in zip(pooled.columns, row, strict=True):
                if column.endswith("_mean") and math.isfinite(value) and key.metric not in slices:
                    name = f"{key.metric}:{column}"
                    features[name] = max(value, features.get(name, value))
    return features


def features_of(
    dataset: Dataset, deployments: Sequence[Deployment], spec: FeatureSpec, settings: Settings
) -> list[Features]:
    """The features of the deployments or, if there are many, of a sample spread evenly in time."""
    in_order = sorted(deployments, key=lambda deployment: (deployment.start, deployment.id))
    sample = in_order[:: max(math.ceil(len(in_order) / MOST_DEPLOYMENTS), 1)]
    steady = tuple(one for one in spec.families if one not in LEFT_OUT)
    spec = spec.model_copy(update={"families": steady})
    # The memory of releases grows, and would come to forgive the very change that is looked for.
    nothing = PastMemory(replace(dataset, deployments=(), remembered=()), settings)
    work = partial(_features, spec=spec, settings=settings, memory=nothing)
    return map_deployments(work, dataset, sample, settings, "Measuring drift")


def _by_feature(rows: Iterable[Features]) -> dict[str, list[float]]:
    columns = defaultdict(list)
    for row in rows:
        for name, value in row.items():
            columns[name].append(value)
    return columns


def _presence(values: Sequence[float], deployments: int) -> list[int]:
    return [1] * len(values) + [0] * (deployments - len(values))


def drifts(before: Sequence[Features], now: Sequence[Features]) -> list[Drift]:
    """The features that differ by more than chance, by Kolmogorov-Smirnov distance, worst first.

    A feature has also drifted if the share of deployments that have it has changed.
    """
    old, new = _by_feature(before), _by_feature(now)
    pairs: dict[str, tuple[Sequence[float], Sequence[float]]] = {}
    for name in sorted({*old, *new}):
        if old[name] and new[name]:
            pairs[name] = old[name], new[name]
        if len(old[name]) < len(before) or len(new[name]) < len(now):
            present = _presence(old[name], len(before)), _presence(new[name], len(now))
            pairs[f"the presence of {name}"] = present
    tests = {name: ks_2samp(*pair, method="asymp") for name, pair in pairs.items()}
    found = [
        Drift(name, float(test.statistic))
        for name, test in tests.items()
        if test.pvalue < SIGNIFICANCE / len(tests)
    ]
    return sorted(found, key=lambda drift: -drift.distance)
