"""What SemiAD's learners read: one row for each step, whatever the series are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.features.layout import Layout
from rollwatch.features.melody import UNITLESS
from rollwatch.features.pooling import Pooled, places_of
from rollwatch.features.relative import CHANNELS
from rollwatch.features.signals import EVIDENCE, KIND_GROUPS, Singles
from rollwatch.models.top_means import TopMeans

DETECTOR = "detector"
MEMORY = ("departure", "apart", "steady")
NOW = (*CHANNELS, *EVIDENCE, *MEMORY, "settled", "record", *UNITLESS[-2:])
HIGHEST = (*CHANNELS, *EVIDENCE, *MEMORY, "record", *UNITLESS)
AVERAGED = ("sigma", "rise", "fall", "envelope", "recent")
BY_KIND = (
    *(f"{one}_now" for one in ("odds", "effect", "lasted", "settled", "size", *MEMORY)),
    *(f"{one}_max" for one in ("odds", "settled", "size", "weight", "apart", "steady", "record")),
    *(f"{one}_max" for one in ("sigma", "rise", "fall", "band", "envelope", "fresh_jump", "held")),
    "plunge_max",
)
BY_NAME = ("sigma_max", "rise_max", "fall_max", "fresh_jump_max", "silence_max")
CONTEXT = ("age_now", "remembered_now")


def column(pooled: Pooled, name: str) -> Singles:
    """Steps by series."""
    return pooled.values[:, :, pooled.columns.index(name)]


def groups_of(pooled: Pooled) -> Integers:
    """Each series' place in `KIND_GROUPS`, where the unknown are first. -1 is not for a model."""
    return pooled.values[0, :, pooled.columns.index("kind_now")].astype(np.int64)


def only(pooled: Pooled, rows: Flags) -> Pooled:
    """With the other series at 0."""
    if np.count_nonzero(rows) == len(rows):
        return pooled
    return Pooled(pooled.series, pooled.columns, pooled.values * rows[:, None], pooled.metadata)


def without_memory(pooled: Pooled) -> Pooled:
    """As it would be for a service's first release."""
    kept = [name.rpartition("_")[0] not in (*MEMORY, "remembered") for name in pooled.columns]
    return replace(pooled, values=pooled.values * np.array(kept))


class KindLayout(Layout):
    """Each group of kinds has its place, so it holds on a service with other names."""

    def _places(self, pooled: Pooled) -> Integers:
        return groups_of(pooled)


class Columns:
    """First the nameless ones, then those by kind, by name and of metadata, then the context.

    Only the series of `groups` are read, and the others are left to the built-in judge.
    """

    def __init__(
        self, nameless: Sequence[str], by_kind: Sequence[str], named: Layout, groups: Sequence[int]
    ) -> None:
        self.nameless, self.named, self.groups = TopMeans(nameless), named, tuple(groups)
        names = [kinds[0] for kinds in KIND_GROUPS]
        self._kinds = KindLayout(names, by_kind, (), np.zeros(len(names) * len(by_kind)))
        self._is_read = np.isin(np.arange(len(names) + 1), groups)
        self.monotone = self.nameless.width + len(self._kinds.means)
        """In so many of the first columns, more is never better."""

    @classmethod
    def fit(cls, last_rows: Sequence[Pooled], groups: Sequence[int], by_name: bool) -> Self:
        more = (DETECTOR,) * (f"{DETECTOR}_now" in last_rows[0].columns)
        pools = {"now": NOW + more, "max": HIGHEST + more, "mean": AVERAGED}
        nameless = [f"{channel}_{name}" for name, own in pools.items() for channel in own]
        # Injected faults fall on any metric, so names and metadata say nothing of them.
        named = Layout.fit(last_rows if by_name else (), BY_NAME)
        return cls(nameless, BY_KIND, named, groups)

    def reads(self, pooled: Pooled) -> Flags:
        return self._is_read[groups_of(pooled)]

    def shown(self, pooled: Pooled) -> Pooled:
        return only(pooled, self.reads(pooled))

    def matrix(self, shown: Pooled) -> Singles:
        parts = [one.matrix(shown) for one in (self.nameless, self._kinds, self.named)]
        context = shown.values.take(places_of(CONTEXT, shown.columns), axis=2)
        return np.concatenate([*parts, np.maximum.reduce(context, axis=1)], axis=1)

    def without_names(self, rows: Singles) -> Singles:
        """As they would be for a service whose metrics training never met."""
        rows = rows.copy()
        rows[:, self.monotone : -len(CONTEXT)] = self.named.means
        return rows

    def shares(self, shown: Pooled, contributions: Floats) -> Floats:
        """Hands each column's part in the score of one row to the series that it came from."""
        parts = np.split(contributions, [self.nameless.width, self.monotone])
        readers: tuple[TopMeans | Layout, ...] = self.nameless, self._kinds, self.named
        shares = [one.shares(shown, 0, part) for one, part in zip(readers, parts, strict=True)]
        return np.asarray(np.sum(shares, axis=0))

    def to_json(self) -> dict[str, Any]:
        return {
            "nameless": list(self.nameless.columns),
            "by_kind": list(self._kinds.columns),
            "named": self.named.to_json(),
            "groups": list(self.groups),
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        return cls(
            content["nameless"],
            content["by_kind"],
            Layout.from_json(content["named"]),
            content["groups"],
        )
