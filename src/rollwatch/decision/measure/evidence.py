"""The one table that guards, scorers, checks and explanations read."""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Rollout
from rollwatch.decision.harm import LASTING_SAMPLES
from rollwatch.decision.measure.baseline import baseline_of
from rollwatch.decision.measure.departures import Departures, measure_departures
from rollwatch.decision.measure.deviations import Deviations, measure_deviations
from rollwatch.decision.measure.events import Events, bounds_of, measure_events
from rollwatch.decision.measure.failures import (
    Failures,
    Terms,
    sum_up_failures,
    tests_of,
    weigh_failures,
)
from rollwatch.decision.measure.habits import habits_of
from rollwatch.decision.measure.history import History
from rollwatch.decision.measure.messages import messages_of
from rollwatch.decision.measure.metrics import in_own_unit, metrics_of, to_scale
from rollwatch.decision.measure.mix import Mix
from rollwatch.decision.measure.peers import Nodes, Peers
from rollwatch.decision.measure.readings import Readings
from rollwatch.decision.measure.shapes import SAMPLES, Shapes, measure_shapes
from rollwatch.decision.measure.silences import Idleness, Silences
from rollwatch.decision.measure.tables import Records, packed
from rollwatch.decision.measure.traffic import Traffic, measure_traffic, volumes_of
from rollwatch.meaning.roles import Roles

# To read so many steps of a timetable costs little more than to read one.
STEPS_AHEAD = 16


class Constants(NamedTuple):
    """The evidence's groups of the same names, as kernels take them."""

    metrics: Records
    baseline: Records
    volumes: Records
    tests: Records
    bounds: Records


class Comparison:
    """The tables that depend on what is forgiven."""

    def __init__(self, allowance: Floats, tests: int) -> None:
        self.allowance, width = allowance, allowance.shape[1]
        self.deviations, self.shapes = Deviations(width), Shapes(width)
        self.failures, self.terms = Failures(tests), Terms(tests)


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
        self.nodes = Nodes(len(metrics.row))
        self.silences = Silences(len(self.parts.row))
        self.per_step = history.per_step
        self.readings = Readings(roles, history.cadence, self.step_seconds)
        self._speaks_for = np.where(roles.from_logs, -1, roles.service)
        self._crashes = roles.of_kind("crashes")
        self.traffic = Traffic(len(roles.volume_row))
        self.events = Events(len(metrics.row))
        self.departures = Departures(len(metrics.row))
        self.habits, self.called_normal = habits_of(
            rollout.memory, roles, metrics, self.baseline, self.step_seconds
        )
        self.labelled = labelled = np.isin(np.arange(len(metrics.row)), list(self.called_normal))
        # A label leaves its pattern at the tolerance, around which it swings.
        self._forgiven_up_to = np.where(labelled, metrics.harm_threshold, metrics.tolerance)
        allowance, tested = self.habits.allowance, self.tests.metric
        self._judged = self.unforgiven = Comparison(allowance, len(tested))
        """The failures as guards see them, whatever is remembered."""
        groups = metrics, self.baseline, self.volumes, self.tests, self.bounds
        self.constants = Constants._make(map(packed, groups))
        self._shaped = [(self._judged, np.arange(len(metrics.row)))]
        if allowance[:, tested].any():
            self.unforgiven = Comparison(np.zeros((1, len(metrics.row))), len(tested))
            self._shaped.append((self.unforgiven, tested))
        self.deviations, self.shapes = self._judged.deviations, self._judged.shapes
        self.failures = self._judged.failures
        self.firsts = metrics.row.searchsorted(np.arange(len(roles.series)))
        """Each series' first metric."""
        self._has_history = self.baseline.points >= 2 * LASTING_SAMPLES
        self.new, self.stable = self.readings.values
        self.excused: Flags | None = None
        self.steps = 0
        self._ahead: tuple[Floats, int] = np.empty((2, len(metrics.row), 0)), 0
        self._references: dict[int, Floats] = {}

    def references(self, step: int) -> Floats:
        """Each metric's usual value, and then that of its stable pods or peers, in its own unit."""
        if step not in self._references:
            scaled = np.array([self.deviations.usual[step], self.deviations.stable[step]], float)
            self._references[step] = in_own_unit(scaled, self.traffic.requests[step], self.metrics)
        return self._references[step]

    def has_reference(self) -> Flags:
        """For each metric, whether it has enough history, or stable pods."""
        if not self.readings.has_control:
            return self._has_history
        return self._has_history | (self.readings.first_stable.step < self.steps)[self.metrics.row]

    @property
    def sent(self) -> Floats:
        return self.readings.sent[0, :, : self.steps]

    @property
    def control(self) -> Floats | None:
        return self.readings.sent[1, :, : self.steps] if self.readings.has_control else None

    def of_tests(self, flags: Flags) -> Flags:
        """Steps by metrics, from steps by tests."""
        found = np.zeros((len(flags), len(self.metrics.row)), bool)
        found[:, self.tests.metric] = flags
        return found

    def update(
        self, live: Floats, control: Floats | None, excused: Flags | None = None, unchanged: int = 0
    ) -> int:
        """Takes all values so far, and returns the first step that has changed.

        The values that `excused` marks are not compared, though they still count as heard.
        """
        readings = self.readings
        since = readings.first_change(live, control, unchanged)
        for marked in (self.excused, excused):
            if marked is not None and marked.any():
                since = min(since, int(marked.any(axis=0).argmax()))
        self.excused = excused
        if since < max(self.steps, live.shape[1]):
            self._references.clear()
            readings.update(live, control, since)
            self.steps = readings.steps
            self.new, self.stable = readings.values[:, :, : self.steps]
            self._follow_pods(since)
            self._compare(since)
        return since

    def _follow_pods(self, since: int) -> None:
        readings, traffic, steps = self.readings, self.traffic, self.steps
        owners, out = (self._speaks_for, self._crashes), traffic.renew(since, steps)
        measure_traffic(
            readings.values, readings.served, *owners, self.constants.volumes, since, out
        )
        if len(self.parts.row):
            self.silences.renew(since, steps)
            self._idleness.measure(readings, traffic, since, self.silences)
        if self._peers.knows_nodes:
            self.nodes.renew(since, steps)
            self.nodes.level[since:] = np.nan
            self._peers.share_restarts(self.stable[:, since:])
        if readings.has_control:
            readings.first_stable.update(np.isfinite(self.stable[:, since:]), since)

    def _scaled(self, since: int) -> Floats:
        """Metrics by two by steps: the new pods', and then those of their stable pods or peers."""
        new, served = self.new[:, since:], self.readings.served[0, :, since : self.steps]
        if self.excused is not None:
            new = np.where(self.excused[:, since:], np.nan, new)
        # A count is divided by the usual volume while its own is missing.
        own = np.where(np.isnan(served), self.volumes.usual_requests[:, None], served)
        scaled = to_scale(
            np.concatenate((new, self.stable[:, since:]), axis=1),
            np.concatenate((own, self.traffic.stable_volume[since:].T), axis=1),
            self.metrics,
        ).reshape(len(self.metrics.row), 2, new.shape[1])
        self._peers.compare(scaled, self.readings.served, since, self.nodes)
        return scaled

    def _cycles(self, since: int) -> tuple[Floats, int]:
        """The timetable's values up to the newest step at least, and the step of the first."""
        cycles, first = self._ahead
        if first <= since and self.steps <= first + cycles.shape[2]:
            return self._ahead
        found = self._timetable.between(since, max(self.steps, since + STEPS_AHEAD)), since
        if self.steps - since <= STEPS_AHEAD:
            self._ahead = found
        return found

    def _compare(self, since: int) -> None:
        metrics, baseline, volumes, tests, bounds = self.constants
        readings, traffic, steps = self.readings, self.traffic.cells, self.steps
        values, seconds = readings.values, self.step_seconds
        given = self._scaled(since), *self._cycles(since), values
        for one, shaped in self._shaped:
            deviations = one.deviations.renew(since, steps)
            references = metrics, baseline, one.allowance
            measure_deviations(
                *given, readings.arrivals.cells, *references, traffic, since, deviations
            )
            if self._mix.splits:
                self._mix.discount(one.deviations, self.traffic, self.nodes, since)
            common, room = (deviations, traffic, metrics, baseline), np.empty(1, SAMPLES)
            shapes = one.shapes.renew(since, steps)
            measure_shapes(*common, volumes, shaped, seconds, since, room, shapes)
            terms, failures = one.terms.renew(since, steps), one.failures.renew(since, steps)
            if len(tests):
                weigh_failures(values, *common, tests, since, terms)
                sum_up_failures(terms, deviations, metrics, tests, since, failures)
        habits, deviations = self.habits, self.deviations.cells
        bands = habits.centre, habits.spread, habits.long_centre, habits.long_spread
        sizes, out = (
            (self.metrics.tolerance, self._forgiven_up_to),
            self.departures.renew(since, steps),
        )
        measure_departures(deviations, *sizes, *bands, since, out)
        common, events = (deviations, traffic, metrics, baseline), self.events.renew(since, steps)
        measure_events(readings.sent, values, *common, bounds, seconds, since, events)
