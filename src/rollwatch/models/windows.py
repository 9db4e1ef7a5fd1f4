"""Unlabelled windows cut from the metrics, for teams that list few deployments or none."""

import hashlib
from collections import Counter
from dataclasses import replace

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import WINDOW, Deployment, Floats, Split, is_window
from rollwatch.core.time import DAY
from rollwatch.settings import Settings

WANTED: dict[Split, int] = {"train": 1200, "validation": 400, "test": 400}
ENOUGH: dict[Split, int] = {"train": 200, "validation": 100, "test": 100}
USUAL_STEPS = 16
FEWEST_HISTORY_STEPS = 15


def _free_starts(dataset: Dataset, service: str, steps: int) -> Floats:
    """Times at which a window would hold data and touch no deployment or incident."""
    frame, step = dataset.frame(service), dataset.step_seconds
    free = np.isfinite(frame.values).sum(axis=0) > 0
    present = np.flatnonzero(free)
    history = max(min(DAY // step, len(present) // 4), FEWEST_HISTORY_STEPS)
    free[present[:history]] = False
    busy = [(one.start, one.end) for one in dataset.deployments if service in one.services]
    busy += [(one.start, one.end) for one in dataset.incidents if one.service == service]
    for start, end in busy:
        first, last = start // step - frame.first_slot, end // step - frame.first_slot
        free[max(first, 0) : max(last + 1, 0)] = False
    # Windows lie on a fixed grid, so that more data leaves the earlier ones where they were.
    starts = np.arange(-frame.first_slot % steps, len(free) - steps + 1, steps)
    total = np.concatenate([[0], np.cumsum(free)])
    return (starts[total[starts + steps] - total[starts] == steps] + frame.first_slot) * step


def _boundaries(dataset: Dataset, starts: Floats) -> tuple[float, float]:
    """When validation and test begin: as the deployments have it, else at 60 % and 80 %."""
    firsts = {
        split: min((one.start for one in dataset.deployments if one.split == split), default=None)
        for split in WANTED
    }
    validation, test = firsts["validation"], firsts["test"]
    if test is None:
        last = max((one.end for one in dataset.deployments), default=-np.inf)
        test = int(max(np.quantile(starts, 0.8), last))
    if validation is None:
        earlier = starts[starts < test]
        validation = int(np.quantile(earlier, 0.75)) if len(earlier) else test
    return validation, test


def with_windows(dataset: Dataset, settings: Settings) -> Dataset:
    """Tops up each split that has too few deployments. Windows are nobody's label."""
    counts = Counter(one.split for one in dataset.deployments)
    short = [split for split in WANTED if counts[split] < ENOUGH[split]]
    if not short or any(is_window(one.id) for one in dataset.deployments):
        return dataset
    lengths = [(one.end - one.start) // dataset.step_seconds for one in dataset.deployments]
    steps = int(
        np.clip(np.median(lengths or [USUAL_STEPS]), 8, settings.decision.horizon_steps + 8)
    )
    places = sorted(
        (int(start), service)
        for service in dataset.services
        for start in _free_starts(dataset, service, steps)
    )
    if not places:
        return dataset
    validation, test = _boundaries(dataset, np.array([start for start, _ in places]))
    periods = {
        "train": (-np.inf, validation),
        "validation": (validation, test),
        "test": (test, np.inf),
    }
    length = steps * dataset.step_seconds
    windows = []
    for split in short:
        first, end = periods[split]
        inside = [place for place in places if first <= place[0] <= end - length]
        # By a hash, so that more data changes few of the choices and the feature cache holds.
        inside.sort(key=lambda place: hashlib.sha256(f"{settings.seed} {place}".encode()).digest())
        windows += [
            Deployment(f"{WINDOW}{service}/{start}", (service,), start, start + length, split)
            for start, service in sorted(inside[: WANTED[split] - counts[split]])
        ]
    return replace(dataset, deployments=(*dataset.deployments, *windows))
