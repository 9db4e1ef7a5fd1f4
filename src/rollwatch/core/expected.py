"""What one release is expected to change, such as `cpu +60%; old_name -> new_name`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import lru_cache

import numpy as np

from rollwatch.core.records import Floats, Metadata, Rollout, SeriesKey
from rollwatch.core.slices import whole_of
from rollwatch.errors import InputError, shown

KEY = "expected_change"
"""Its name among a deployment's metadata."""
FORM = "write `cpu +60%`, `NAME -30%` or `OLD_NAME -> NEW_NAME`, with `;` between them"
_SIZE = re.compile(r"(\S+?):?\s+(?:up to\s+)?([+-])\s*(\d{1,6}(?:\.\d+)?)\s*%", re.IGNORECASE)
_RENAME = re.compile(r"(\S+?)\s*->\s*(\S+)")


@dataclass(frozen=True)
class Expected:
    sizes: tuple[tuple[str, float], ...] = ()
    """A metric, a pattern or a kind, and its relative change."""
    old_names: Mapping[str, str] = field(default_factory=dict)
    """By new name."""
    unread: tuple[str, ...] = ()

    def size_for(self, metric: str, kind: str) -> float | None:
        found = (size for name, size in reversed(self.sizes) if self.names(name, metric, kind))
        return next(found, None)

    def names(self, name: str, metric: str, kind: str) -> bool:
        name = self.old_names.get(name, name)
        named = name in (metric, whole_of(metric)) or name.lower() == kind
        return named or (
            "*" in name and any(fnmatchcase(x, name) for x in (metric, whole_of(metric)))
        )


@lru_cache(maxsize=256)
def _parsed(text: str) -> Expected:
    sizes, old_names, unread = [], {}, []
    for part in filter(None, map(str.strip, re.split(r";|,\s|\n", text.partition("#")[0]))):
        if (size := _SIZE.fullmatch(part)) and (size[2] == "+" or float(size[3]) <= 100):
            sizes.append((size[1], float(size[2] + size[3]) / 100))
        elif (names := _RENAME.fullmatch(part)) and names[1] != names[2]:
            old_names[names[2]] = names[1]
        else:
            unread.append(part)
    return Expected(tuple(sizes), old_names, tuple(unread))


def expected_in(metadata: Metadata) -> Expected:
    return _parsed(str(metadata.get(KEY, "")))


def check_expected(text: str) -> str:
    if unread := _parsed(text).unread:
        raise InputError(f"{KEY}: cannot read {shown(unread[0])}: {FORM}")
    return text


def past_cap(text: str, percent: float) -> str | None:
    """Why a text asks for too much, if it does. With a cap of 0, even a new name does."""
    asked, most = _parsed(text), 1 + percent / 100
    beyond = [
        f"{name} {size * 100:+g}%" for name, size in asked.sizes if not 1 / most <= 1 + size <= most
    ]
    if not percent:
        beyond += [f"{old} -> {new}" for new, old in asked.old_names.items()]
    if not beyond:
        return None
    allowed = f"{int(100 / most - 100)}% to +{percent:g}%" if percent else "none"
    return f"{shown(beyond[0])} is beyond service.max_expected_percent, which allows {allowed}"


def old_name(metric: str, old_names: Mapping[str, str]) -> str:
    """A metric's slices are renamed with it."""
    bare, brace, labels = metric.partition("{")
    return old_names.get(metric) or old_names.get(bare, bare) + brace + labels


def renamed(rollout: Rollout) -> Rollout:
    """With each renamed metric under its old name, which has the history and the settings."""
    if not (old_names := expected_in(rollout.metadata).old_names):
        return rollout
    keys = [SeriesKey(service, old_name(name, old_names)) for service, name in rollout.series]
    series = tuple(sorted(set(keys)))

    def merged(values: Floats) -> Floats:
        out = np.full((len(series), values.shape[1]), np.nan)
        for key, row in zip(keys, values, strict=True):
            np.copyto(out[series.index(key)], row, where=~np.isnan(row))
        return out

    control = None if rollout.control is None else merged(rollout.control)
    history, live = merged(rollout.history), merged(rollout.live)
    return replace(rollout, series=series, history=history, live=live, control=control)
