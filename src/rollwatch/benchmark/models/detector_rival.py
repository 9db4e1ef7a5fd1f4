"""A time-step detector as a judge of deployments: its highest score while one runs."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from rollwatch.benchmark.models.scenarios import Fold
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Floats, ServiceFrame
from rollwatch.core.time import first_slot
from rollwatch.detectors.fitting import fit_detector
from rollwatch.lake.splits import period_start
from rollwatch.settings import Settings


def detector_scores(
    dataset: Dataset, fold: Fold, settings: Settings
) -> Callable[[Sequence[Deployment]], list[Floats]]:
    """Fits the configured detector before validation, which is left to choose the threshold."""
    until = period_start(fold.dataset, "validation") or period_start(fold.dataset, "test")
    bundle = fit_detector(fold.dataset, settings, until)
    start = min(bundle.fitted_until, *(one.deployment.start for one in fold.tested))
    step = dataset.step_seconds

    @cache
    def scores_of(service: str) -> ServiceFrame:
        found = bundle.detect(dataset.frame(service), start)
        excess = (found.comparable - bundle.threshold) / (abs(bundle.threshold) or 1.0)
        bounded = np.where(found.observed, 0.5 + np.arctan(excess) / np.pi, 0.0)
        return ServiceFrame(service, ("score",), found.first_slot, step, bounded[None])

    def during(deployment: Deployment) -> Floats:
        first, end = first_slot(deployment.start, step), first_slot(deployment.end, step)
        known = [name for name in deployment.services if name in dataset.services]
        rows = [np.nan_to_num(scores_of(name).between(first, end)[0]) for name in known]
        return np.max([np.zeros(end - first), *rows], axis=0)

    return lambda deployments: [during(deployment) for deployment in deployments]
