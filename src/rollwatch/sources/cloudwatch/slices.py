"""The slices of a user's metric. Each is billed, so of many only the busiest are read."""

import threading
import time
from fnmatch import fnmatchcase
from glob import escape
from string import Template
from typing import NamedTuple

import numpy as np
from cachetools import TTLCache, cached

from rollwatch.core.time import HOUR
from rollwatch.errors import QueryError
from rollwatch.settings.cloudwatch import CloudWatchMetric
from rollwatch.sources.cloudwatch.api import MOST_QUERIES, Api, Dimensions, Statistic
from rollwatch.sources.cloudwatch.presets import LISTING_SECONDS
from rollwatch.sources.hosted import dimension_among
from rollwatch.sources.slices import MOST_SLICES

RECENT_SECONDS = 3 * HOUR
RANKED_HOURS = 24


class Parts(NamedTuple):
    whole: list[Dimensions]
    """What the whole is made of: itself, if CloudWatch has it."""
    slices: list[Dimensions]
    has_rest: bool = False
    """Whether some slices are not read, and so are what the others leave of the whole."""


class Slicer:
    """Safe to share between threads."""

    def __init__(self, api: Api) -> None:
        self._api = api
        self._listed = cached(TTLCache(1024, LISTING_SECONDS), lock=threading.Lock())(
            api.dimensions
        )
        self._busiest = cached(TTLCache(1024, HOUR), lock=threading.Lock())(self._find_busiest)

    def _find_busiest(self, volumes: tuple[Statistic, ...], end_hour: int) -> list[Dimensions]:
        found = self._api.series(volumes, range(end_hour - RANKED_HOURS, end_hour), HOUR)
        ranked = sorted(volumes, key=lambda one: -np.nansum(found[one]))
        return [one.dimensions for one in ranked[:MOST_SLICES]]

    def parts(
        self,
        own: CloudWatchMetric,
        fixed: Dimensions,
        names: dict[str, str | None],
        seconds: range,
        pods: bool,
    ) -> Parts:
        """`names` fill the patterns in. One that is None stands for any."""
        if not own.by:
            return Parts([fixed], [])
        filling = {key: "*" if text is None else escape(text) for key, text in names.items()}
        patterns = {key: Template(text).substitute(filling) for key, text in own.by.items()}
        # A count of errors is not listed until there is one. Two weeks of pods are mostly gone.
        volume, recent = own.per or own.name, time.time() - seconds.start < RECENT_SECONDS
        of_pods = dimension_among(patterns) == "pod"
        listed = self._listed(own.namespace, volume, fixed, recent and of_pods)
        split = [one for one in listed if one.keys() == {*dict(fixed), *patterns}]
        parts = [
            (*one.items(),)
            for one in split
            if all(fnmatchcase(one[key], pattern) for key, pattern in patterns.items())
        ]
        of_one_revision = own.has_revision_pattern and names["revision"] is not None
        is_published = dict(fixed) in listed or not split
        has_whole = is_published and len(parts) == len(split) and not of_one_revision
        if of_pods and not pods and has_whole:
            return Parts([fixed], [])
        if len(parts) > MOST_QUERIES:
            raise QueryError(
                f"cloudwatch.metrics: {own.name} has {len(parts):,} values of "
                f"{', '.join(patterns)}, and each is billed. Narrow `by` to {MOST_QUERIES}"
            )
        if not has_whole:
            return Parts(parts, parts if pods or not of_pods else [])
        if of_pods or len(parts) <= MOST_SLICES:
            return Parts([fixed], parts)
        stat = "Sum" if own.per or own.stat == "Sum" else "SampleCount"
        volumes = tuple(Statistic(own.namespace, volume, stat, part) for part in parts)
        return Parts([fixed], self._busiest(volumes, -(-seconds.stop // HOUR)), has_rest=True)
