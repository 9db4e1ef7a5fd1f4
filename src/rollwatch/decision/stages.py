"""What is worked out for a rollout before any model is asked, in training as in the service."""

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers, Rollout
from rollwatch.decision.grading import Grading
from rollwatch.features.extractor import Extractor, ExtraFeaturizer, roles_of
from rollwatch.features.relative import GRID, LARGEST
from rollwatch.features.signals import EVIDENCE, Singles
from rollwatch.features.spec import FeatureSpec
from rollwatch.meaning.roles import Roles
from rollwatch.settings.decision import DecisionSettings

# Fixed by the features of stored bundles: the size of an unknown series is against a tripling.
TRIPLING = np.log(3)


def learned_series(spec: FeatureSpec, roles: Roles) -> Flags:
    """Those of unknown kind that a model knows better than the built-in scorer does."""
    return roles.of_kind("unknown") & bool(spec.families) & (spec.knows_unknown | roles.declared)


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
    aside |= grading.by_series(evidence.forgiven(since) & (evidence.habits.releases > 0)) & ~exceeds
    return np.asarray(aside if evidence.excused is None else aside | evidence.excused.T[since:])


class EvidenceChannels:
    """A featurizer that reads a grading, which must have been updated first."""

    channels: tuple[str, ...] = EVIDENCE

    def __init__(self, grading: Grading, learned: Flags) -> None:
        self._grading, self._learned = grading, learned[grading.evidence.metrics.row]

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        grading, own = self._grading, steps[since:]
        evidence, shown = grading.evidence, ~set_aside(grading)[own]
        line = np.fmax(evidence.metrics.harm_threshold, TRIPLING * self._learned)
        excess = np.where(evidence.metrics.judged, evidence.deviations.excess[own], np.nan)
        size = grading.by_series(np.clip(excess / line, 0, LARGEST))
        weight = grading.by_series(
            np.clip(grading.grades.strength[own] * ~self._learned, 0, LARGEST)
        )
        weight[np.isnan(size) & (weight == 0)] = np.nan
        both = np.log1p(np.stack([size * shown, weight * shown], axis=2))
        return np.asarray(np.rint(both * GRID) / GRID, np.float32)


class Stages:
    """They start with the live values that the rollout already has."""

    def __init__(
        self,
        spec: FeatureSpec,
        rollout: Rollout,
        decision: DecisionSettings,
        extra: ExtraFeaturizer | None = None,
    ) -> None:
        roles = roles_of(rollout, decision)
        self.learned = learned_series(spec, roles)
        self.grading = Grading(rollout, roles, self.learned)
        channels = (
            EvidenceChannels(self.grading, self.learned) if "evidence" in spec.families else None
        )
        self._has_features = bool(spec.families)
        aside = set_aside(self.grading).T if spec.families else None
        self.extractor = Extractor(spec, rollout, decision, extra, roles, channels, aside)

    def update(
        self, live: Floats, control: Floats | None, excused: Flags | None = None
    ) -> tuple[int, int]:
        """Takes all values so far. Returns the first step, and row of features, that is new."""
        step = self.grading.update(live, control, excused)
        if not self._has_features:
            return step, 0
        return step, self.extractor.update(live, control, step, set_aside(self.grading).T)
