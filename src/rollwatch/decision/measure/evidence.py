"""The one table that guards, scorers, checks and explanations read."""

from functools import cache
from typing import NamedTuple, TypeVar, get_type_hints

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers, Rollout
from rollwatch.decision.harm import LAUNCH_SAMPLES
from rollwatch.decision.measure.baseline import baseline_of
from rollwatch.decision.measure.cadence import new_samples
from rollwatch.decision.measure.deviations import Deviations, measure_deviations
from rollwatch.decision.measure.events import Events, bounds_of, measure_events
from rollwatch.decision.measure.failures import SIZES, Failures, Terms, measure_failures, tests_of
from rollwatch.decision.measure.habits import Departures, departures, habits_of
from rollwatch.decision.measure.history import History
from rollwatch.decision.measure.messages import messages_of
from rollwatch.decision.measure.metrics import in_own_unit, metrics_of, to_scale
from rollwatch.decision.measure.mix import Mix
from rollwatch.decision.measure.peers import Nodes, Peers
from rollwatch.decision.measure.shapes import Shapes, measure_shapes
from rollwatch.decision.measure.silences import Idleness, Silences
from rollwatch.decision.measure.traffic import Traffic, measure_traffic, volumes_of
from rollwatch.features.conditioning import measure
from rollwatch.meaning.roles import Roles

Table = TypeVar("Table", bound=NamedTuple)
# Half the bytes, since a long rollout has many rows.
DTYPES: dict[object, type] = {Floats: np.float32, Integers: np.int32, Flags: np.bool_}


@cache
def _dtypes(kind: type) -> list[type]:
    return [DTYPES[one] for one in get_type_hints(kind).values()]


def empty(kind: type[Table], width: int) -> Table:
    return kind._make(np.zeros((0, width), one) for one in _dtypes(kind))


def with_steps(table: Table, steps: int) -> Table:
    """The table with this many rows. Each column is a view of an array with room to grow."""
    if steps > len(table[0].base if table[0].base is not None else ()):
        larger = [np.zeros((steps + steps // 4 + 16, *one.shape[1:]), one.dtype) for one in table]
        for old, new in zip(table, larger, strict=True):
            new[: len(old)] = old
        return table._make(one[:steps] for one in larger)
    return table if steps == len(table[0]) else table._make(one.base[:steps] for one in table)


def _first_change(old: Floats, new: Floats) -> int:
    same = min(old.shape[-1], new.shape[-1])
    before, after = old[..., :same], new[..., :same]
    differs = ((before != after) & ~(np.isnan(before) & np.isnan(after))).any(axis=(0, 1))
    return int(differs.argmax()) if differs.any() else same


class Comparison:
    """The tables that depend on what is forgiven."""

    def __init__(self, allowance: Floats, tests: int) -> None:
        self.allowance, width = allowance, allowance.shape[1]
        self.deviations, self.shapes = empty(Deviations, width), empty(Shapes, width)
        self.failures = empty(Failures, tests)
        odds: Floats = np.zeros((0, tests, SIZES), DTYPES[Floats])
        self.terms = empty(Terms, tests)._replace(odds=odds)

    def grow(self, steps: int) -> None:
        self.deviations = with_steps(self.deviations, steps)
        self.shapes = with_steps(self.shapes, steps)
        self.failures, self.terms = with_steps(self.failures, steps), with_steps(self.terms, steps)


class Evidence:
    """Each table has a row for each live step. Only the rows from the first change on are redone.

    `new` and `stable` are series by steps in their own units, with counters as increases. Models
    read a summary, whose version is `FEATURE_VERSION`.
    """

    def __init__(self, rollout: Rollout, roles: Roles) -> None:
        history = History.of(rollout, roles)
        self.roles, self.step_seconds = roles, rollout.step_seconds
        self.volumes = volumes_of(history, roles)
        self.metrics = metrics = metrics_of(
            roles, history.measured, history.volumes, self.step_seconds
        )
        kinds = (roles.of_kind(kind)[metrics.row] for kind in ("unknown", "cpu"))
        self.baseline, self._timetable = baseline_of(history, metrics, *kinds)
        self.tests = tests_of(history, metrics, self.baseline, roles)
        self.bounds = bounds_of(history, metrics, roles)
        self._peers, self._mix = Peers(roles, metrics), Mix(roles, metrics, self.volumes)
        self._idleness = Idleness(roles, history, self.volumes)
        self.parts, self.messages = self._idleness.parts, messages_of(rollout, history, roles)
        self.nodes = empty(Nodes, len(metrics.row))
        self.silences = empty(Silences, len(self.parts.row))
        self.per_step, self._cadence = history.per_step, history.cadence
        self._speaks_for = np.where(roles.from_logs, -1, roles.service)
        self._crashes = roles.of_kind("crashes")
        self._owners = np.where(roles.on_requests, roles.families.volume_of, -1)
        self.traffic = empty(Traffic, len(roles.volume_row))
        self.events = empty(Events, len(metrics.row))
        self.habits, self.called_normal = habits_of(
            rollout.memory, roles, metrics, self.baseline, self.step_seconds
        )
        # A label leaves its pattern at the tolerance, around which it swings.
        labelled = np.isin(np.arange(len(metrics.row)), list(self.called_normal))
        self._forgiven_up_to = np.where(labelled, metrics.harm_threshold, metrics.tolerance)
        allowance, tested = self.habits.allowance, self.tests.metric
        self._judged = self.unforgiven = Comparison(allowance, len(tested))
        """The failures as guards see them, whatever is remembered."""
        if allowance[:, tested].any():
            self.unforgiven = Comparison(np.zeros((1, len(metrics.row))), len(tested))
        self._given = np.empty((2, len(roles.series), 0))
        self.new, self.stable = self._given
        self.excused: Flags | None = None
        self.steps = 0
        self._references: dict[int, Floats] = {}

    @property
    def deviations(self) -> Deviations:
        return self._judged.deviations

    @property
    def shapes(self) -> Shapes:
        return self._judged.shapes

    @property
    def failures(self) -> Failures:
        return self._judged.failures

    def forgiven(self, since: int) -> Flags:
        """From `since` on: what is only short of harm since good releases do the same."""
        whole, excess = self.deviations.whole[since:], self.deviations.excess[since:]
        return np.asarray(
            (whole > np.fmax(excess, self.metrics.tolerance)) & (excess <= self._forgiven_up_to)
        )

    def references(self, step: int) -> Floats:
        """Each metric's usual value, and then that of its stable pods or peers, in its own unit."""
        if step not in self._references:
            scaled, requests = self.deviations, self.traffic.requests[step]
            self._references[step] = np.array(
                [
                    in_own_unit(one[step].astype(float), requests, self.metrics)
                    for one in (scaled.usual, scaled.stable)
                ]
            )
        return self._references[step]

    def departures(self, since: int) -> Departures:
        first, deviations = max(since - LAUNCH_SAMPLES, 0), self.deviations
        ages = np.arange(first, self.steps)[:, None] - deviations.started[first:]
        found = departures(deviations.whole[first:], ages, self.habits)
        return Departures._make(one[since - first :] for one in found)

    @property
    def sent(self) -> Floats:
        return np.asarray(self._given[0])

    @property
    def control(self) -> Floats | None:
        return self._given[1] if np.isfinite(self._given[1]).any() else None

    def of_tests(self, flags: Flags) -> Flags:
        """Steps by metrics, from steps by tests."""
        found = np.zeros((len(flags), len(self.metrics.row)), bool)
        found[:, self.tests.metric] = flags
        return found

    def update(self, live: Floats, control: Floats | None, excused: Flags | None = None) -> int:
        """Takes all values so far, and returns the first step that has changed.

        The values that `excused` marks are not compared, though they still count as heard.
        """
        given = np.array([live, np.full(live.shape, np.nan) if control is None else control], float)
        since = _first_change(self._given, given)
        for marked in (self.excused, excused):
            if marked is not None and marked.any():
                since = min(since, int(marked.any(axis=0).argmax()))
        self._references.clear()
        self._given, self.excused, self.steps = given, excused, live.shape[1]
        values = np.array([measure(one, self.roles) for one in given])
        self.new, self.stable = values
        if self.steps or len(self.traffic.heard):
            self._measure(values, since)
        return since

    def _measure(self, values: Floats, since: int) -> None:
        metrics, baseline, volumes, steps = self.metrics, self.baseline, self.volumes, self.steps
        self.traffic = traffic = with_steps(self.traffic, steps)
        self.events = with_steps(self.events, steps)
        served = np.array([self.roles.volumes_in(one, self.step_seconds) for one in values])
        measure_traffic(values, served, self._speaks_for, self._crashes, volumes, since, traffic)
        if len(self.parts.row):
            self.silences = with_steps(self.silences, steps)
            self._idleness.measure(self._given, self.new, traffic, since, self.silences)
        if self._peers.knows_nodes:
            self.nodes = with_steps(self.nodes, steps)
            self.nodes.level[since:] = np.nan
            self._peers.share_restarts(self.stable)
        compared = self.new if self.excused is None else np.where(self.excused, np.nan, self.new)
        # A count is divided by the usual volume while its own is missing.
        own = np.where(np.isnan(served[0]), volumes.usual_requests[:, None], served[0])
        stable = traffic.stable_volume[since:].T.astype(float)
        scaled = np.array(
            [
                to_scale(compared[:, since:].copy(), own[:, since:].copy(), metrics),
                to_scale(self.stable[:, since:].copy(), stable.copy(), metrics),
            ]
        )
        self._peers.compare(scaled, served[:, :, since:], since, self.nodes)
        fresh = new_samples(self.new, served[0], self._owners, self._cadence)
        cycles, step_seconds = self._timetable.between(since, steps), self.step_seconds
        for one in dict.fromkeys((self.unforgiven, self._judged)):
            one.grow(steps)
            references = metrics, baseline, one.allowance
            common = one.deviations, traffic, metrics, baseline
            measure_deviations(
                scaled, cycles, self.new, fresh, *references, traffic, since, one.deviations
            )
            self._mix.discount(one.deviations, traffic, self.nodes, since)
            measure_shapes(*common, volumes.steps_in_a_row, step_seconds, since, one.shapes)
            measure_failures(values, *common, self.tests, since, one.terms, one.failures)
        measure_events(self.sent, values, *common, self.bounds, step_seconds, since, self.events)
