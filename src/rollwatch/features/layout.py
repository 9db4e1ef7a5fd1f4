"""One row of fixed width for any deployment: aggregation by metric, imputation and metadata."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from rollwatch.core.records import Floats, Integers, Metadata
from rollwatch.features.pooling import Pooled, places_of
from rollwatch.features.signals import Singles
from rollwatch.numerics.kernels import lean_kernel

MOST_METRICS = 256
MOST_CATEGORIES = 12
# Rarer text, such as a commit or a ticket, would only name the deployment.
FEWEST_USES_OF_A_CATEGORY = 5
LARGEST = 1e30

# A metadata column: a key, and the text that it tests for, or None for a number.
Field = tuple[str, str | None]


def _number(value: object) -> float:
    try:
        number = float(str(value))
    except ValueError:
        return math.nan
    return min(max(number, -LARGEST), LARGEST) if math.isfinite(number) else math.nan


def _fields(metadata: Sequence[Metadata]) -> list[Field]:
    fields: list[Field] = []
    for key in sorted({key for entry in metadata for key in entry}):
        values = [entry[key] for entry in metadata if key in entry]
        if not any(math.isnan(_number(value)) for value in values):
            fields.append((key, None))
            continue
        uses = Counter(sorted(map(str, values))).most_common(MOST_CATEGORIES)
        fields += [(key, text) for text, count in uses if count >= FEWEST_USES_OF_A_CATEGORY]
    return fields


def _field_value(metadata: Metadata, key: str, text: str | None) -> float:
    if key not in metadata:
        return math.nan
    if text is None:
        return _number(metadata[key])
    return float(str(metadata[key]) == text or _number(metadata[key]) == _number(text))


@lean_kernel
def _aggregate(
    values: Singles, places: Integers, columns: Integers, means: Singles, out: Singles
) -> None:
    """`out` comes with NaN wherever it has no metadata."""
    for step in range(len(values)):
        own = out[step]
        for row in range(len(places)):
            if places[row] >= 0:
                for offset in range(len(columns)):
                    value = values[step, row, columns[offset]]
                    index = places[row] * len(columns) + offset
                    if math.isnan(own[index]) or value > own[index]:
                        own[index] = value
        for index in range(len(means)):
            if math.isnan(own[index]):
                own[index] = means[index]


class Layout:
    """Each known metric's columns, at their maximum over services, and then the metadata.

    An absent value gets the training mean. A metric that training never met has no place.
    """

    def __init__(
        self,
        metrics: Sequence[str],
        columns: Sequence[str],
        fields: Sequence[Field],
        means: Iterable[float],
    ) -> None:
        self.metrics, self.columns, self.fields = tuple(metrics), tuple(columns), tuple(fields)
        self.means = np.array(list(means), np.float32)
        self._place = {metric: place for place, metric in enumerate(self.metrics)}

    @classmethod
    def fit(cls, pooled: Sequence[Pooled], columns: Sequence[str], metadata: bool = True) -> Self:
        """Learns the metrics, metadata and means from each deployment's last row."""
        uses = Counter(sorted(key.metric for one in pooled for key in one.series))
        metrics = sorted(metric for metric, _ in uses.most_common(MOST_METRICS))
        fields = _fields([one.metadata for one in pooled]) if metadata else []
        width = len(metrics) * len(columns) + len(fields)
        unfilled = cls(metrics, columns, fields, [math.nan] * width)
        total, count = np.zeros((2, width))
        for one in pooled:
            last = unfilled.matrix(one.rows(slice(-1, None)))
            total += np.nansum(last, axis=0)
            count += np.isfinite(last).sum(axis=0)
        return cls(metrics, columns, fields, total / np.maximum(count, 1))

    @property
    def names(self) -> list[str]:
        names = [f"{metric}:{column}" for metric in self.metrics for column in self.columns]
        return names + [key if text is None else f"{key}={text}" for key, text in self.fields]

    def _places(self, pooled: Pooled) -> Integers:
        return np.array([self._place.get(key.metric, -1) for key in pooled.series], np.int64)

    def matrix(self, pooled: Pooled) -> Singles:
        out = np.full((len(pooled.values), len(self.means)), np.nan, np.float32)
        if self.fields:
            extra = [_field_value(pooled.metadata, *field) for field in self.fields]
            out[:, -len(extra) :] = extra
        values, columns = (
            np.ascontiguousarray(pooled.values),
            places_of(self.columns, pooled.columns),
        )
        _aggregate(values, self._places(pooled), columns, self.means, out)
        return out

    def shares(self, pooled: Pooled, step: int, contributions: Floats) -> Floats:
        """Hands each feature's upward contribution to the series that supplied its value."""
        places, columns = self._places(pooled), places_of(self.columns, pooled.columns)
        shares = np.zeros(len(places))
        for place in np.unique(places[places >= 0]):
            rows = np.flatnonzero(places == place)
            values = np.nan_to_num(pooled.values[step][np.ix_(rows, columns)], nan=-np.inf)
            own = contributions[place * len(columns) : (place + 1) * len(columns)]
            np.add.at(shares, rows[values.argmax(axis=0)], np.maximum(own, 0))
        return shares

    def to_json(self) -> dict[str, Any]:
        return {
            "metrics": list(self.metrics),
            "columns": list(self.columns),
            "fields": [list(field) for field in self.fields],
            "means": self.means.tolist(),
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        fields = [(key, text) for key, text in content["fields"]]
        return cls(content["metrics"], content["columns"], fields, content["means"])
