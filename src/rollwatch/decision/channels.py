"""The judge's evidence and its own odds, as channels that a model reads."""

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.grades import Grade
from rollwatch.decision.grading import Grading
from rollwatch.decision.harm import LAUNCH_SAMPLES, LAUNCH_SECONDS, NOTICEABLE
from rollwatch.decision.measure.habits import RELEASES_FOR_SPREAD
from rollwatch.decision.prior import COLLAPSE
from rollwatch.features.relative import GRID, LARGEST
from rollwatch.features.signals import CALM, EVIDENCE, KIND_GROUPS, PRIOR, Singles

# Fixed by the features of stored bundles: the size of an unknown series is against a tripling.
TRIPLING = np.log(3)
# Log-odds: of a change on the line of harm, and how they grow with the logarithm of its size.
ON_THE_LINE, PER_SIZE = 2.0, 3.0
GROUPS = {kind: place for place, kinds in enumerate(KIND_GROUPS) for kind in kinds}


def set_aside(grading: Grading, since: int = 0) -> Flags:
    """Steps by series: what a person has allowed, or something other than the release explains."""
    evidence = grading.evidence
    metrics, deviations = evidence.metrics, evidence.deviations
    # A sum over a canary's few pods is smaller, and that is no news.
    small = evidence.traffic.share[since:, metrics.volume] < 0.5
    fell = metrics.sign * (deviations.new - deviations.usual)[since:] < 0
    small &= ~metrics.on_requests & (fell | metrics.per_request)
    harmless = (metrics.user_sized | small) & ~np.isnan(deviations.excess[since:])
    exceeds = grading.by_series(deviations.exceeds_tolerance[since:])
    aside = grading.by_series(harmless) & ~exceeds
    forgiven = evidence.forgiven(since) & (evidence.habits.releases > 0)
    unforgiven = grading.by_series(deviations.exceeds_tolerance[since:] & ~forgiven)
    aside |= grading.by_series(forgiven) & ~unforgiven
    aside |= evidence.roles.dry
    return np.asarray(aside if evidence.excused is None else aside | evidence.excused.T[since:])


def hidden(grading: Grading, with_starts: bool) -> Flags:
    """Steps by series: what a model is not shown.

    A start of a known kind is harmless until it lasts, or a memory shows it to be unusual.
    """
    aside, evidence = set_aside(grading), grading.evidence
    if not with_starts:
        return aside
    starts = grading.grades.starting & (evidence.habits.releases < RELEASES_FOR_SPREAD)
    return np.asarray(aside | grading.by_series(starts) & ~evidence.roles.of_kind("unknown"))


class EvidenceChannels:
    """A featurizer that reads a grading, which must have been updated first."""

    channels: tuple[str, ...] = EVIDENCE

    def __init__(self, grading: Grading, learned: Flags, hides_starts: bool) -> None:
        self._grading, self._learned = grading, learned[grading.evidence.metrics.row]
        self._hides_starts = hides_starts

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        grading, own = self._grading, steps[since:]
        evidence, shown = grading.evidence, ~hidden(grading, self._hides_starts)[own]
        line = np.fmax(evidence.metrics.harm_threshold, TRIPLING * self._learned)
        excess = np.where(evidence.metrics.judged, evidence.deviations.excess[own], np.nan)
        size = grading.by_series(np.clip(excess / line, 0, LARGEST))
        weight = grading.by_series(
            np.clip(grading.grades.strength[own] * ~self._learned, 0, LARGEST)
        )
        weight[np.isnan(size) & (weight == 0)] = np.nan
        both = np.log1p(np.stack([size * shown, weight * shown], axis=2))
        both = both[:, ~evidence.roles.slicing.covered]
        return np.asarray(np.rint(both * GRID) / GRID, np.float32)


def soft_odds(grading: Grading, steps: Integers) -> Floats:
    """Steps by metrics: the built-in scorer's verdicts, as log-odds that data can still move."""
    grade, strength = grading.grades.grade[steps], grading.grades.strength[steps].astype(float)
    harm = ON_THE_LINE + PER_SIZE * np.log(np.clip(strength, 1, LARGEST))
    short = CALM + PER_SIZE * np.minimum(strength, 1) + (grade == Grade.DOUBTFUL)
    return np.where(grade >= Grade.HARM, harm, short)


class PriorChannels:
    """A featurizer that reads a grading, which must have been updated first."""

    channels: tuple[str, ...] = PRIOR

    def __init__(self, grading: Grading, learned: Flags) -> None:
        self._grading = grading
        # Harm in calls to others is theirs, and of an unknown kind a model may know nothing.
        self._groups = np.array(
            [
                -1
                if one.of_neighbour or (one.kind == "unknown" and not known)
                else GROUPS[one.kind]
                for one, known in zip(grading.evidence.roles.meanings, learned, strict=True)
            ]
        )

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        grading, own = self._grading, steps[since:]
        evidence, first = grading.evidence, int(own.min(initial=grading.evidence.steps))
        shapes, line = evidence.shapes, evidence.metrics.harm_threshold
        departure, steady, above = (one[own - first] for one in evidence.departures(first))
        effect = shapes.effect[own] / line
        deviations = evidence.deviations
        fallen = np.fmin(deviations.stable[own], deviations.usual[own]) - deviations.new[own]
        sizes = (
            effect,
            np.clip(np.minimum(shapes.certainty[own], shapes.duration[own]), 0, 2),
            effect * ~grading.grades.starting[own],
            departure,
            above / line,
            steady,
            deviations.excess[own] / np.fmax(evidence.baseline.tails[:, -1], NOTICEABLE),
            (fallen - COLLAPSE) * (evidence.metrics.on_requests & evidence.metrics.warms_up),
            np.broadcast_to(evidence.habits.releases, effect.shape),
        )
        shown = evidence.metrics.judged & ~hidden(grading, True)[own][:, evidence.metrics.row]
        scaled = np.log1p(np.clip(np.nan_to_num(sizes) * shown, 0, LARGEST))
        seen = deviations.samples_seen[own] * (evidence.baseline.points > 0)
        age = np.maximum(seen / LAUNCH_SAMPLES, seen * evidence.step_seconds / LAUNCH_SECONDS)
        odds = (soft_odds(grading, own) - CALM) * (
            shown | (grading.grades.grade[own] >= Grade.HARM)
        )
        # Among many slices one is always a little off, so only those in real trouble count.
        quiet = (evidence.metrics.whole >= 0) & (grading.grades.grade[own] < Grade.DOUBTFUL)
        channels = np.array([odds, *scaled, np.minimum(age, 2)]) * ~quiet
        *most, age = grading.by_whole(grading.by_series(channels))
        groups = self._groups[~evidence.roles.slicing.covered]
        found = np.stack([*most, np.broadcast_to(groups, age.shape), age], axis=2)
        return np.asarray(np.rint(found * GRID) / GRID, np.float32)
