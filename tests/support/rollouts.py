"""Small made-up rollouts, and a default model trained on a made-up fleet of them."""

from functools import cache

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Rollout, SeriesKey, ServiceFrame, Truth
from rollwatch.models.training import plan
from rollwatch.settings import Settings
from rollwatch.training.featurizing import featurize_one
from rollwatch.training.stacking import train_model
from tests.support.workers import built_once

DAY = 1440
FIRST_SLOT = 20_000 * DAY


def rollout_of(control=None, service="shop", **metrics):
    """Each metric is given as a pair of its history and its live values."""
    history, live = (np.array(part, float) for part in zip(*metrics.values(), strict=True))
    if control is not None:
        absent = np.full(live.shape[1], np.nan)
        control = np.array([control.get(metric, absent) for metric in metrics], float)
    series = tuple(SeriesKey(service, metric) for metric in metrics)
    return Rollout(series, FIRST_SLOT, 60, history, live, control)


def noise(mean, spread, steps, seed=0):
    return np.random.default_rng([seed, steps, int(mean)]).normal(mean, spread, steps)


def everyday(steps=16, seed=0, history=2 * DAY):
    """A healthy service's metrics, as pairs for `rollout_of`."""
    usual = {"latency_ms": (100, 3), "cpu": (50, 2), "requests": (2000, 40), "m1": (10, 1)}
    metrics = {
        name: (noise(*shape, history, seed), noise(*shape, steps, seed))
        for name, shape in usual.items()
    }
    return metrics | {"errors": (np.zeros(history), np.zeros(steps))}


def fleet(seed=0, days=3, size=1.5):
    """Three services whose every tenth deployment has a slow or busy second half."""
    frames, deployments, truths = {}, [], {}
    for number, service in enumerate(("auth", "cart", "shop")):
        metrics = everyday(seed=seed + number, history=days * DAY)
        values = np.array([history for history, _ in metrics.values()])
        for index, start in enumerate(range(DAY, days * DAY - 16, 32)):
            faulty = index % 10 == 5
            if faulty:
                values[index // 10 % 2, start + 8 : start + 16] *= size
            split = "train" if start < (days - 0.5) * DAY else "validation"
            begins = (FIRST_SLOT + start) * 60
            deployments.append(
                Deployment(f"{service}-{index}", (service,), begins, begins + 960, split)
            )
            truths[f"{service}-{index}"] = Truth(faulty, "people")
        frames[service] = ServiceFrame(service, tuple(metrics), FIRST_SLOT, 60, values)
    return Dataset(60, tuple(frames), frames.__getitem__, tuple(deployments)), truths


def trained_on(dataset, truths, settings):
    work = plan(dataset, truths, settings)
    featurized = {
        one.id: featurize_one(dataset, one, work.spec, settings, one.id in work.inject)
        for one in work.deployments
    }
    return train_model(dataset, truths, featurized, settings)


@cache
def default_bundle():
    return built_once("default-bundle", lambda: trained_on(*fleet(), Settings()))
