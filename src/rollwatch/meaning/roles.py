"""The meanings of a rollout's series, as arrays for the kernels."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Flags, Floats, SeriesKey
from rollwatch.core.slices import LOGGED_ERRORS, whole_of
from rollwatch.meaning.families import families_of
from rollwatch.meaning.records import ON_REQUESTS, Meaning
from rollwatch.meaning.resolve import resolve
from rollwatch.meaning.slicing import is_listed, slicing_of
from rollwatch.settings.decision import DecisionSettings, Kind, MetricRule

USUAL_MIN_REQUESTS = 30


def _flags(values: Iterable[bool]) -> Flags:
    return np.array(list(values), bool)


class Roles:
    def __init__(
        self,
        series: Sequence[SeriesKey],
        meanings: Sequence[Meaning],
        decision: DecisionSettings,
        history: Floats,
    ) -> None:
        self.series, self.meanings = series, meanings
        self._per_step: dict[int, Floats] = {}
        self.services = sorted({key.service for key in series})
        self.policies = [decision.policy_for(service) for service in self.services]
        self.service = np.array([self.services.index(key.service) for key in series], np.int64)
        self.bad_up = _flags(one.bad in ("up", "both") for one in meanings)
        self.bad_down = _flags(one.bad in ("down", "both") for one in meanings)
        self.absent_means_zero = _flags(one.absent_means_zero for one in meanings)
        self.counter = _flags(one.form == "counter" for one in meanings)
        self.declared = _flags(one.declared for one in meanings)
        self.on_requests = self.of_kind(*ON_REQUESTS) | _flags(x.is_answer_size for x in meanings)
        self.dry = _flags(bool(one.rule.dry) for one in meanings)
        self.from_logs = _flags(whole_of(key.metric) == LOGGED_ERRORS for key in series)
        """These have values whenever the logs are read, and so are no sign of life."""
        self.slicing = slicing = slicing_of(series)
        rules = [self.policies[owner] for owner in self.service]
        self.critical = _flags(map(is_listed, slicing.slices, (one.critical for one in rules)))
        self.ignored = _flags(map(is_listed, slicing.slices, (one.ignore for one in rules)))
        self.families = families_of(series, meanings, history, slicing)
        # The series that stands for a volume is the first of it that is no count of failures.
        stands_for = (
            (row for row in rows if meanings[row].kind != "errors")
            for rows in self.families.volumes
        )
        self.volume_row = np.array([next(rows, -1) for rows in stands_for], np.int64)
        sizes = np.array([len(rows) for rows in self.families.volumes], np.int64)
        self._of_one, self._of_several = np.flatnonzero(sizes == 1), np.flatnonzero(sizes > 1)
        self._only_rows = [self.families.volumes[at][0] for at in self._of_one]
        self.lowest = self.declared_number("min", -np.inf)
        self.highest = self.declared_number("max", np.inf)

    @classmethod
    def of(
        cls,
        series: Sequence[SeriesKey],
        history: Floats,
        decision: DecisionSettings,
        definitions: Mapping[str, str] = {},
        kept: Mapping[str, MetricRule] = {},
    ) -> Self:
        return cls(series, resolve(series, history, decision, definitions, kept), decision, history)

    def volumes_in(self, measured: Floats, step_seconds: int) -> Floats:
        """Volumes by steps: the requests in each, or NaN where that is not known."""
        found = np.full((len(self.volume_row), measured.shape[1]), np.nan)
        per_step = self.per_step(step_seconds)[:, None]
        found[self._of_one] = measured[self._only_rows] * per_step[self._only_rows]
        for place in self._of_several:
            rows = list(self.families.volumes[place])
            parts = measured[rows] * per_step[rows]
            # Failures that are absent count as none, and say nothing of the rest.
            told = np.where(self.absent_means_zero[rows, None], parts > 0, np.isfinite(parts))
            np.copyto(found[place], np.nansum(parts, axis=0), where=told.any(axis=0))
        return found

    def per_step(self, step_seconds: int) -> Floats:
        """What turns each series' value into the events in a step."""
        if step_seconds not in self._per_step:
            factors = [one.per_step(step_seconds) for one in self.meanings]
            self._per_step[step_seconds] = np.array(factors, float)
        return self._per_step[step_seconds]

    def without_slices(self, history: Floats, decision: DecisionSettings) -> "Roles":
        """Those that have a whole. `history` has the rows that are left."""
        rows = np.flatnonzero(~self.slicing.covered).tolist()
        if len(rows) == len(self.series):
            return self
        series, meanings = [self.series[at] for at in rows], [self.meanings[at] for at in rows]
        return Roles(series, meanings, decision, history)

    def of_kind(self, *kinds: Kind | str) -> Flags:
        return _flags(one.kind in kinds for one in self.meanings)

    def declared_number(self, key: str, otherwise: float) -> Floats:
        numbers = (getattr(one.rule, key) for one in self.meanings)
        return np.array([otherwise if one is None else one for one in numbers], float)

    def tolerance_of(self, row: int) -> float | None:
        """What the user has set for a series, or else for its kind."""
        meaning = self.meanings[row]
        of_kind = self.policies[self.service[row]].tolerances.get(meaning.kind)
        return of_kind if meaning.rule.tolerance is None else meaning.rule.tolerance

    def per_service(self, setting: str, dtype: type) -> NDArray[Any]:
        return np.array([getattr(policy, setting) for policy in self.policies], dtype)

    def thin_below(self) -> Floats:
        """For each service, the requests under which a step is too thin to judge by itself."""
        floors = (0 if one.no_traffic == "judge" else one.min_requests for one in self.policies)
        return np.array([USUAL_MIN_REQUESTS if one is None else one for one in floors], float)
