"""The judge's evidence and its own odds, as channels that a model reads."""

import math

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.grades import Grade
from rollwatch.decision.grading import Grading
from rollwatch.decision.harm import LAUNCH_SAMPLES, LAUNCH_SECONDS, NOTICEABLE
from rollwatch.decision.measure.habits import RELEASES_FOR_SPREAD
from rollwatch.decision.measure.tables import Records, Table
from rollwatch.decision.prior import COLLAPSE
from rollwatch.features.relative import GRID, LARGEST
from rollwatch.features.signals import CALM, EVIDENCE, KIND_GROUPS, PRIOR, Singles
from rollwatch.meaning.slicing import Slicing
from rollwatch.numerics.kernels import lean_kernel

# Fixed by the features of stored bundles: the size of an unknown series is against a tripling.
TRIPLING = np.log(3)
# Log-odds: of a change on the line of harm, and how they grow with the logarithm of its size.
ON_THE_LINE, PER_SIZE = 2.0, 3.0
GROUPS = {kind: place for place, kinds in enumerate(KIND_GROUPS) for kind in kinds}
ODDS, KIND, AGE = (PRIOR.index(name) for name in ("odds", "kind", "age"))


class Unseen(Table):
    """Steps by series."""

    aside: Flags
    """What a person has allowed, or something other than the release explains."""
    hidden: Flags
    """What a model is not shown: that, and maybe starts."""


@lean_kernel
def _set_aside(
    deviations: Records,
    traffic: Records,
    grades: Records,
    metrics: Records,
    departures: Records,
    releases: Integers,
    hides_start: Flags,
    dry: Flags,
    since: int,
    out: Records,
) -> None:
    """Adds to what `out` has."""
    for step in range(since, len(out)):
        index = 0
        for row in range(out.shape[1]):
            harmless = exceeds = usual = unusual = starting = False
            while index < len(metrics) and metrics[index].row == row:
                metric, now = metrics[index], deviations[step, index]
                # A sum over a canary's few pods is smaller, and that is no news.
                small = (traffic[step, metric.volume].share < 0.5) & (not metric.on_requests)
                small &= (metric.sign * (now.new - now.usual) < 0) | metric.per_request
                harmless |= (metric.user_sized | small) & (not math.isnan(now.excess))
                habit = departures[step, index].forgiven & (releases[index] > 0)
                exceeds, usual = exceeds | now.exceeds_tolerance, usual | habit
                unusual |= now.exceeds_tolerance & (not habit)
                starting |= grades[step, index].starting & hides_start[index]
                index += 1
            cell = out[step, row]
            cell.aside |= dry[row] | (harmless & (not exceeds)) | (usual & (not unusual))
            cell.hidden = cell.aside | starting


class Screen:
    """What is kept from a model.

    A start of a known kind is harmless until it lasts, or a memory shows it to be unusual.
    """

    def __init__(self, grading: Grading, hides_starts: bool) -> None:
        evidence, self._grading = grading.evidence, grading
        known = ~evidence.roles.of_kind("unknown")[evidence.metrics.row]
        self._hides_start = known & (evidence.habits.releases < RELEASES_FOR_SPREAD) & hides_starts
        self.unseen = Unseen(len(evidence.roles.series))
        self.update(0)

    def update(self, since: int) -> None:
        """The grading must have been updated first."""
        evidence, grades = self._grading.evidence, self._grading.grades.cells
        out = self.unseen.renew(since, evidence.steps)
        if evidence.excused is not None:
            self.unseen.aside[since:] = evidence.excused.T[since:]
        seen = evidence.deviations.cells, evidence.traffic.cells, grades, evidence.constants.metrics
        departures, releases = evidence.departures.cells, evidence.habits.releases
        _set_aside(*seen, departures, releases, self._hides_start, evidence.roles.dry, since, out)


def _places(slicing: Slicing) -> Integers:
    """For each series: the place of itself, or of its whole, among those that a model reads."""
    rows = np.arange(len(slicing.whole))
    while (covered := slicing.covered[rows]).any():
        rows[covered] = slicing.whole[rows[covered]]
    return np.asarray((np.cumsum(~slicing.covered) - 1)[rows], np.int64)


@lean_kernel
def _round(channels: Floats, first: int, end: int, out: Singles) -> None:
    for at in range(len(out)):
        for place in range(out.shape[1]):
            for channel in range(out.shape[2]):
                value = channels[at, place, channel]
                if (value > 0) & (channel >= first) & (channel < end):
                    value = math.log1p(min(value, LARGEST))
                out[at, place, channel] = np.rint(value * GRID) / GRID


def _on_grid(channels: Floats, first: int, end: int) -> Singles:
    """Those from `first` to `end` are sizes, and go on a logarithmic scale."""
    _round(channels, first, end, found := np.empty(channels.shape, np.float32))
    return found


@lean_kernel
def _evidence_channels(
    deviations: Records,
    grades: Records,
    unseen: Records,
    metrics: Records,
    learned: Flags,
    places: Integers,
    steps: Integers,
    out: Floats,
) -> None:
    """`out` starts as NaN. `places` are by series, and -1 for what a model does not read."""
    for at in range(len(steps)):
        for index in range(len(metrics)):
            metric, step, place = metrics[index], steps[at], places[metrics[index].row]
            if place < 0:
                continue
            shown = not unseen[step, metric.row].hidden
            excess = deviations[step, index].excess if metric.judged else np.nan
            weight = grades[step, index].strength * (not learned[index])
            if not math.isnan(excess):
                size = excess / max(metric.harm_threshold, TRIPLING * learned[index])
                out[at, place, 0] = np.fmax(out[at, place, 0], max(size, 0.0) * shown)
            if (weight > 0) | (not math.isnan(excess)):
                out[at, place, 1] = np.fmax(out[at, place, 1], weight if shown else 0.0)


class EvidenceChannels:
    """A featurizer that reads a grading and a screen, which must have been updated first."""

    channels: tuple[str, ...] = EVIDENCE

    def __init__(self, grading: Grading, screen: Screen, learned: Flags) -> None:
        self._grading, self._unseen = grading, screen.unseen
        self._learned, slicing = (
            learned[grading.evidence.metrics.row],
            grading.evidence.roles.slicing,
        )
        self._places = np.where(slicing.covered, -1, _places(slicing))
        self._width = np.count_nonzero(~slicing.covered)

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        evidence, own = self._grading.evidence, steps[since:]
        found = np.full((len(own), self._width, len(EVIDENCE)), np.nan)
        seen = evidence.deviations.cells, self._grading.grades.cells, self._unseen.cells
        metrics = evidence.constants.metrics
        _evidence_channels(*seen, metrics, self._learned, self._places, own, found)
        return _on_grid(found, 0, len(EVIDENCE))


@lean_kernel
def _prior_channels(
    deviations: Records,
    shapes: Records,
    departures: Records,
    grades: Records,
    unseen: Records,
    metrics: Records,
    baseline: Records,
    releases: Integers,
    places: Integers,
    step_seconds: int,
    steps: Integers,
    out: Floats,
) -> None:
    """Raises each series' channels to those of its metrics, and of its slices' metrics."""
    for at in range(len(steps)):
        for index in range(len(metrics)):
            metric, step = metrics[index], steps[at]
            graded, place = grades[step, index], places[metric.row]
            # Among many slices one is always a little off, so only those in real trouble count.
            if (metric.whole >= 0) & (graded.grade < Grade.DOUBTFUL.value):
                continue
            now, shape, past = deviations[step, index], shapes[step, index], baseline[index]
            shown = metric.judged & (not unseen[step, metric.row].hidden)
            # The built-in scorer's verdicts, as log-odds that data can still move.
            strength = np.float64(graded.strength)
            odds = (PER_SIZE * min(strength, 1.0) + (graded.grade == Grade.DOUBTFUL.value)) * shown
            if graded.grade >= Grade.HARM.value:
                odds = ON_THE_LINE - CALM + PER_SIZE * math.log(min(max(strength, 1.0), LARGEST))
            seen = now.samples_seen * (past.points > 0)
            age = min(max(seen / LAUNCH_SAMPLES, seen * step_seconds / LAUNCH_SECONDS), 2.0)
            out[at, place, ODDS] = max(out[at, place, ODDS], odds)
            out[at, place, AGE] = max(out[at, place, AGE], age)
            departure, effect = departures[step, index], shape.effect / metric.harm_threshold
            fallen = np.fmin(now.stable, now.usual) - now.new
            sizes = (
                effect,
                min(np.float64(np.fmin(shape.certainty, shape.duration)), 2.0),
                effect * (not graded.starting),
                np.float64(departure.spreads),
                departure.long_excess / metric.harm_threshold,
                np.float64(departure.long_spreads),
                now.excess / np.fmax(past.tails[-1], NOTICEABLE),
                (fallen - COLLAPSE) * (metric.on_requests & metric.warms_up),
                np.float64(releases[index]),
            )
            for channel in range(len(sizes) * shown):
                size, most = sizes[channel], out[at, place, ODDS + 1 + channel]
                out[at, place, ODDS + 1 + channel] = size if size > most else most


class PriorChannels:
    """A featurizer that reads a grading and a screen, which must have been updated first."""

    channels: tuple[str, ...] = PRIOR

    def __init__(self, grading: Grading, screen: Screen, learned: Flags) -> None:
        self._grading, self._unseen, roles = grading, screen.unseen, grading.evidence.roles
        # Harm in calls to others is theirs, and of an unknown kind a model may know nothing.
        groups = [
            -1 if one.of_neighbour or (one.kind == "unknown" and not known) else GROUPS[one.kind]
            for one, known in zip(roles.meanings, learned, strict=True)
        ]
        self._groups = np.array(groups, float)[~roles.slicing.covered]
        self._places = _places(roles.slicing)

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        evidence, own = self._grading.evidence, steps[since:]
        found = np.zeros((len(own), len(self._groups), len(PRIOR)))
        _prior_channels(
            evidence.deviations.cells,
            evidence.shapes.cells,
            evidence.departures.cells,
            self._grading.grades.cells,
            self._unseen.cells,
            evidence.constants.metrics,
            evidence.constants.baseline,
            evidence.habits.releases,
            self._places,
            evidence.step_seconds,
            own,
            found,
        )
        found[..., KIND] = self._groups
        return _on_grid(found, ODDS + 1, KIND)
