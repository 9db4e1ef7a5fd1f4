"""Made-up services that call each other, and are released at the same moment."""

from dataclasses import replace

import numpy as np

from rollwatch.core.dataset import Dataset, OwnSeries
from rollwatch.core.records import Dependency, Deployment, SeriesKey, ServiceFrame
from tests.support.canaries import release

CHAIN = {"web": ["cart"], "cart": ["stock"]}


def rollout_of(service, seed=0, **changes):
    """As `release`, and without stable pods unless a weight is given."""
    made = release(**{"weight": 1, "history": 400, "seed": seed + len(service)} | changes)
    return replace(made, series=tuple(SeriesKey(service, key.metric) for key in made.series))


def rollouts(**services):
    return {name: rollout_of(name, **changes) for name, changes in services.items()}


def _frame(rollout, values, first):
    metrics = tuple(key.metric for key in rollout.series)
    return ServiceFrame(rollout.series[0].service, metrics, first, rollout.step_seconds, values)


def dataset_of(made, calls=CHAIN, unreleased=()):
    """Each service has a deployment of its own name, but for those in `unreleased`."""
    frames, deployments, own = [], [], {}
    for name, one in made.items():
        whole = np.hstack([one.history, one.live if one.control is None else one.control])
        frames.append(_frame(one, whole, one.first_slot - one.history.shape[1]))
        if name not in unreleased:
            span = one.time_of(0), one.time_of(one.live.shape[1])
            deployments.append(Deployment(name, (name,), *span, metadata=one.metadata))
        if one.control is not None:
            pods = ({name: _frame(one, part, one.first_slot)} for part in (one.live, one.control))
            own[name] = OwnSeries(*pods)
    edges = tuple(Dependency(caller, callee) for caller in calls for callee in calls[caller])
    return replace(Dataset.of(frames, deployments=deployments, own=own), dependencies=edges)
