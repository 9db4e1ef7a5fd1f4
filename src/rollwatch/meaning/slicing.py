"""Which series are parts of a service, and of which other series."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Integers, SeriesKey
from rollwatch.core.slices import Dimension, Slice, slice_of
from rollwatch.settings.decision import matches


class Slicing(NamedTuple):
    """An entry for each series."""

    slices: list[Slice | None]
    """None also for a labelled series with no whole and no sibling: that is all there is."""
    whole: Integers
    """The row of its whole, or -1."""
    family: Integers
    """Shared by the slices of one metric in one dimension. -1 for what is no slice."""
    part: Integers
    """Shared by the series of one route, pod or the like. -1 for what is no slice."""

    @property
    def covered(self) -> Flags:
        """The slices whose whole speaks for the service, so that they only add to it."""
        return self.whole >= 0

    def of(self, *dimensions: Dimension) -> Flags:
        return np.array([bool(one and one.dimension in dimensions) for one in self.slices], bool)


def is_listed(part: Slice | None, patterns: Sequence[str]) -> bool:
    return part is not None and any(matches(part.value, one) for one in patterns)


def _numbered(keys: Sequence[object]) -> Integers:
    places: dict[object, int] = {}
    return np.array([places.setdefault(key, len(places)) if key else -1 for key in keys], np.int64)


def slicing_of(series: Sequence[SeriesKey]) -> Slicing:
    named = [slice_of(metric) if "{" in metric else None for _, metric in series]
    if not any(named):
        return Slicing(named, *np.full((3, len(series)), -1))
    rows = {key: row for row, key in enumerate(series)}
    families = [one and (key.service, *one[:2]) for key, one in zip(series, named, strict=True)]
    sizes = Counter(families)
    whole = [rows.get(SeriesKey(*one[:2]), -1) if one else -1 for one in families]
    slices = [
        one if row >= 0 or sizes[family] > 1 else None
        for one, row, family in zip(named, whole, families, strict=True)
    ]
    return Slicing(
        slices,
        np.array(whole, np.int64),
        _numbered([one and family for one, family in zip(slices, families, strict=True)]),
        _numbered(
            [one and (key.service, *one[1:3]) for key, one in zip(series, slices, strict=True)]
        ),
    )
