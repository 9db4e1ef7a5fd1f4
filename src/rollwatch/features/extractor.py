"""The online feature extractor. Training, replay and the service all feed this one class."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from rollwatch.core.expected import expected_in
from rollwatch.core.records import Flags, Floats, Integers, Rollout
from rollwatch.core.time import WEEK
from rollwatch.features.baseline import LEVEL, Baseline
from rollwatch.features.conditioning import Conditioner, State, measure
from rollwatch.features.melody import MelodyFeaturizer, UnitlessMelody
from rollwatch.features.relative import RelativeFeaturizer
from rollwatch.features.signals import Featurizer, Signals
from rollwatch.features.spec import FeatureSpec
from rollwatch.meaning import first
from rollwatch.meaning.resolve import resolve
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import kernel
from rollwatch.settings.decision import DecisionSettings, MetricRule

RECENT_STEPS = 60

# Makes a featurizer of a higher layer, from a rollout whose history has counters as increases and
# the series that it is to read.
ExtraFeaturizer = Callable[[Rollout, Flags], Featurizer]


def history_of(rollout: Rollout) -> Floats:
    """Up to a week, with no leading gap, so that it reads the same however far it was padded."""
    history = rollout.history[:, -max(WEEK // rollout.step_seconds, 1) :]
    if history.size and np.isfinite(history[:, 0]).any():
        return history
    present = np.flatnonzero(np.isfinite(history).any(axis=0))
    return history[:, present[0] :] if len(present) else np.full((len(history), 1), np.nan)


def roles_of(
    rollout: Rollout, decision: DecisionSettings, kept: Mapping[str, MetricRule] = {}
) -> Roles:
    series, expected, history = rollout.series, expected_in(rollout.metadata), history_of(rollout)
    decision = decision.answered(rollout.answers)
    meanings = resolve(series, history, decision, rollout.definitions, kept)
    if expected.sizes:
        meanings = [
            replace(one, expected=expected.size_for(key.metric, one.kind))
            for key, one in zip(series, meanings, strict=True)
        ]
    return Roles(series, meanings, decision, history)


def _as_learned(
    spec: FeatureSpec, rollout: Rollout, decision: DecisionSettings, roles: Roles | None
) -> Roles:
    """A model goes on reading each metric as it was trained to, whatever is known of it today."""
    if spec.version == 1:
        history = history_of(rollout)
        return Roles(
            rollout.series, first.resolve(rollout.series, history, decision), decision, history
        )
    pairs = zip(rollout.series, roles.meanings, strict=True) if roles else ()
    kept = ((spec.meanings.get(key.metric), one) for key, one in pairs)
    if roles and all(
        not rule or (rule.kind, rule.bad) == (one.kind, one.bad) for rule, one in kept
    ):
        return roles
    return roles_of(rollout, decision, spec.meanings)


@kernel
def _first_change(old: Floats, old_steps: Integers, new: Floats, new_steps: Integers) -> int:
    same = 0
    while same < min(len(old_steps), len(new_steps)) and old_steps[same] == new_steps[same]:
        same += 1
    for row in range(len(new)):
        for column in range(same):
            before, after = old[row, column], new[row, column]
            if before != after and not (np.isnan(before) and np.isnan(after)):
                same = column
                break
    return same


class Extractor:
    """Keeps what the featurizers need of one rollout's history, and none of the rest.

    It starts with the live values that the rollout already has.
    """

    def __init__(
        self,
        spec: FeatureSpec,
        rollout: Rollout,
        decision: DecisionSettings,
        extra: ExtraFeaturizer | None = None,
        roles: Roles | None = None,
        evidence: Sequence[Featurizer] = (),
        aside: Flags | None = None,
    ) -> None:
        self.first_slot, self.step_seconds = rollout.first_slot, rollout.step_seconds
        history = history_of(rollout)
        self.roles = _as_learned(spec, rollout, decision, roles)
        history = measure(history, self.roles)
        self.recent = history[:, -RECENT_STEPS:].copy()
        self.baseline = Baseline.of(history, rollout.step_seconds)
        self.conditioner = Conditioner(self.roles, self.baseline, rollout.step_seconds)
        window = int(self.roles.per_service("horizon_steps", int).max(initial=1))
        # A slice reaches a model through its whole, so that no feature grows with their number.
        self.shown = shown = np.flatnonzero(~self.roles.slicing.covered)
        series, baseline = tuple(rollout.series[row] for row in shown), self.baseline
        if len(shown) < len(history):
            history = history[shown]
            baseline = replace(baseline, table=baseline.table[shown], daily=baseline.daily[shown])
        self._featurizers: list[Featurizer] = []
        if "melody" in spec.families:
            self._featurizers.append(MelodyFeaturizer(spec, series, history))
        if "relative" in spec.families:
            wholes = self.roles.without_slices(history, decision)
            self._featurizers.append(RelativeFeaturizer(baseline, wholes, spec.version))
        if "unitless melody" in spec.families:
            self._featurizers.append(UnitlessMelody(spec, series, history))
        self._featurizers += evidence
        self._values = np.empty((len(series), 0))
        if extra is not None:
            past = Rollout(series, rollout.first_slot, rollout.step_seconds, history, self._values)
            # It reads no meanings, and would hold a faster answer against a release.
            unknown = np.array([one.kind == "unknown" for one in self.roles.meanings], np.bool_)
            self._featurizers.append(extra(past, unknown[shown] | (spec.version < 4)))
        channels = tuple(name for one in self._featurizers for name in one.channels)
        nothing = np.empty((0, len(series), len(channels)), np.float32)
        self.signals = Signals(
            series, channels, nothing, np.empty(0, np.int64), rollout.metadata, window
        )
        self.update(rollout.live, rollout.control, aside=aside)

    def update(
        self,
        live: Floats,
        control: Floats | None = None,
        changed: int | None = None,
        aside: Flags | None = None,
    ) -> int:
        """Takes all live values so far. Returns the first row of `signals` that is new.

        From the step `changed` on, the evidence differs, even where the values do not. The values
        that `aside` marks are taken to be at their usual level.
        """
        self.conditioned = conditioned = self.conditioner.apply(live, control)
        if aside is not None:
            np.copyto(conditioned.values, self.baseline.table[:, [LEVEL]], where=aside)
        scored = (conditioned.states == State.JUDGED.value).any(axis=0)
        steps = np.flatnonzero(scored)
        values, old = conditioned.values[self.shown].take(steps, axis=1), self.signals
        since = _first_change(self._values, old.steps, values, steps)
        if changed is not None:
            since = min(since, int(steps.searchsorted(changed)))
        if old.channels and since < max(len(steps), len(old.steps)):
            parts = [one.advance(values, steps, since) for one in self._featurizers]
            rows = np.concatenate([old.values[:since], np.concatenate(parts, axis=2)])
            self.signals = replace(old, values=rows, steps=steps)
            self._values = values
        return since

    def finish(self) -> None:
        """Frees the featurizers' memory. What was extracted can still be judged, by any model."""
        del self._featurizers
