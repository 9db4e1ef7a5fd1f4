"""A detector's score as one more featurizer of the deployment model."""

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Flags, Floats, Integers, Rollout, ServiceFrame
from rollwatch.detectors.bundle import DetectorBundle, load_detector, save_detector
from rollwatch.detectors.catalog import DETECTORS
from rollwatch.detectors.fitting import fit_detector
from rollwatch.detectors.fleet import restricted
from rollwatch.features.extractor import ExtraFeaturizer
from rollwatch.features.signals import Featurizer, Singles
from rollwatch.lake.splits import period_start
from rollwatch.settings.root import Settings

FOLDS = 4


class _RolloutFeaturizer:
    """The metric with the largest share gets the step's score, and the others their proportion.

    The score is 0 at the detector's median normal score and 1 at the 99th percentile, and grows
    by its logarithm. So detectors of different folds speak in the same units.
    """

    channels: tuple[str, ...] = ("detector",)

    def __init__(
        self, rollout: Rollout, read: Flags, bundle_for: Callable[[str], DetectorBundle]
    ) -> None:
        self._services = []
        first = rollout.first_slot - rollout.history.shape[1]
        by_service = defaultdict(list)
        for row in np.flatnonzero(read):
            by_service[rollout.series[row].service].append(row)
        for service, rows in by_service.items():
            bundle = bundle_for(service)
            metrics = tuple(rollout.series[row].metric for row in rows)
            past = ServiceFrame(
                service, metrics, first, rollout.step_seconds, rollout.history[rows]
            )
            # The extractor has turned counters into increases already.
            recipe = bundle.recipe.model_copy(update={"decision": None})
            self._services.append((rows, bundle, replace(bundle, recipe=recipe).stream(past)))

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        live = np.full((len(values), steps.max(initial=-1) + 1), np.nan)
        live[:, steps] = values
        channel = np.full(live.T.shape, np.nan, np.float32)
        for rows, bundle, stream in self._services:
            # Late points may change any step, so each call starts from the rollout's beginning.
            found = copy.copy(stream).push(live[rows], shares=True)
            assert found.shares is not None
            unit = max(bundle.normal_tail - bundle.normal_median, 1e-9)
            level = np.log2(1 + np.maximum(found.scores - bundle.normal_median, 0) / unit)
            largest = np.maximum(found.shares.max(axis=1), 1e-9)
            spread = np.where(found.observed, level / largest, np.nan)[:, None] * found.shares
            channel[:, rows] = np.where(np.isnan(live[rows].T), np.nan, spread)
        return channel[steps[since:], :, None]


@dataclass(frozen=True, eq=False)
class DetectorFeature:
    """Call it with a rollout for that rollout's featurizer."""

    bundle: DetectorBundle
    blind_to: Mapping[str, DetectorBundle] = field(default_factory=dict)
    """For each service whose incidents `bundle` learned from, a detector that did not."""

    @classmethod
    def fit(cls, dataset: Dataset, settings: Settings) -> Self:
        """Fits the detector that the settings name, on the train period only."""
        # Only the scores are read, so no time is spent on a threshold for each service.
        settings = settings.changed(detector={"threshold": {"rule": "pot"}})
        starts = [period_start(dataset, "validation"), period_start(dataset, "test")]
        until = min((start for start in starts if start is not None), default=None)
        known = [one for one in dataset.incidents if until is None or one.start < until]
        teachers = sorted({one.service for one in known} & set(dataset.services))
        if not DETECTORS.load(settings.detector.name).learns_from_incidents:
            return cls(fit_detector(dataset, settings, until))
        if len(teachers) < 2:
            # One service makes no folds, so its incidents must stay unknown.
            return cls(fit_detector(replace(dataset, incidents=()), settings, until))
        blind_to: dict[str, DetectorBundle] = {}
        for index in range(min(FOLDS, len(teachers))):
            fold = teachers[index::FOLDS]
            others = restricted(dataset, [one for one in dataset.services if one not in fold])
            blind_to |= dict.fromkeys(fold, fit_detector(others, settings, until))
        return cls(fit_detector(dataset, settings, until), blind_to)

    def __call__(self, rollout: Rollout, read: Flags) -> Featurizer:
        return _RolloutFeaturizer(rollout, read, lambda service: self.bundle)

    def _blind(self, rollout: Rollout, read: Flags) -> Featurizer:
        return _RolloutFeaturizer(rollout, read, lambda name: self.blind_to.get(name, self.bundle))

    def out_of_fold(self, deployment: Deployment) -> ExtraFeaturizer:
        """For training rows: no detector that saw this deployment's incidents scores it."""
        return self._blind if deployment.start < self.bundle.fitted_until else self

    def save(self, folder: Path) -> None:
        """Keeps what scoring needs. The folds serve only while the model trains."""
        save_detector(self.bundle, folder)

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls(load_detector(folder))
