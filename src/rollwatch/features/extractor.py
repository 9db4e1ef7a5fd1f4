"""The online feature extractor. Training, replay and the service all feed this one class."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.expected import expected_in
from rollwatch.core.records import Flags, Floats, Integers, Rollout
from rollwatch.core.time import WEEK
from rollwatch.features.baseline import COLUMNS, HIGH, LEVEL, LOW, LOWEST, QUANTILES, Baseline
from rollwatch.features.conditioning import Conditioner, measure
from rollwatch.features.melody import MelodyFeaturizer, UnitlessMelody
from rollwatch.features.newest import NewestSteps
from rollwatch.features.relative import RelativeFeaturizer
from rollwatch.features.signals import Featurizer, Signals
from rollwatch.features.spec import FeatureSpec
from rollwatch.meaning import first
from rollwatch.meaning.resolve import resolve
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.quantiles import quantiles
from rollwatch.settings.decision import DecisionSettings, MetricRule

RECENT_STEPS = 60
SPARE_STEPS = 8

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


def _usual_range(history: Floats) -> Baseline:
    """All that the built-in judge reads, so that it need not wait for more kernels to compile."""
    table = np.full((len(history), COLUMNS), np.nan)
    shares = QUANTILES[LOW - LOWEST], QUANTILES[HIGH - LOWEST]
    table[:, [LOW, HIGH]] = quantiles(history, shares).T
    return Baseline(table, np.empty((len(history), 3, 0)), 1, 1)


def _first_change(old: Floats, old_steps: Integers, new: Floats, new_steps: Integers) -> int:
    same = min(len(old_steps), len(new_steps))
    # By their bits, a gap equals a gap.
    differs = (old[:same].view(np.int64) != new[:same].view(np.int64)).any(axis=1)
    differs |= old_steps[:same] != new_steps[:same]
    return int(differs.argmax()) if differs.any() else same


def _with_room(buffer: NDArray[Any], kept: int, rows: int) -> NDArray[Any]:
    # A replay comes whole, and needs none to spare.
    spare = rows // 4 + SPARE_STEPS if len(buffer) else 0
    larger = np.empty((rows + spare, *buffer.shape[1:]), buffer.dtype)
    larger[:kept] = buffer[:kept]
    return larger


class Extractor:
    """Keeps what the featurizers need of one rollout's history, and none of the rest.

    It starts with the live values that the rollout already has. An update writes over the rows
    of `signals` that it changes, so whoever keeps the old ones must copy them.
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
        window = int(self.roles.per_service("horizon_steps", int).max(initial=1))
        # A slice reaches a model through its whole, so that no feature grows with their number.
        self.shown = shown = np.flatnonzero(~self.roles.slicing.covered)
        series = tuple(rollout.series[row] for row in shown)
        # For each judged step, with room for more: its place, its values and its channels.
        self._steps, self._values = np.empty(0, np.int64), np.empty((0, len(series)))
        self._rows = np.empty((0, len(series), 0), np.float32)
        self.signals = Signals(series, (), self._rows, self._steps, rollout.metadata, window)
        self._featurizers: list[Featurizer] = []
        self._is_bare = not (spec.families or evidence or extra)
        if self._is_bare:
            self.baseline = _usual_range(history)
            return
        self.baseline = baseline = Baseline.of(history, rollout.step_seconds)
        conditioner = Conditioner(self.roles, baseline, rollout.step_seconds)
        self._newest = NewestSteps(conditioner, self.roles)
        if len(shown) < len(history):
            history = history[shown]
            baseline = replace(baseline, table=baseline.table[shown], daily=baseline.daily[shown])
        if "melody" in spec.families:
            self._featurizers.append(MelodyFeaturizer(spec, series, history))
        if "relative" in spec.families:
            wholes = self.roles.without_slices(history, decision)
            self._featurizers.append(RelativeFeaturizer(baseline, wholes, spec.version))
        if "unitless melody" in spec.families:
            self._featurizers.append(UnitlessMelody(spec, series, history))
        self._featurizers += evidence
        if extra is not None:
            past = Rollout(
                series, rollout.first_slot, rollout.step_seconds, history, history[:, :0]
            )
            # It reads no meanings, and would hold a faster answer against a release.
            unknown = np.array([one.kind == "unknown" for one in self.roles.meanings], np.bool_)
            self._featurizers.append(extra(past, unknown[shown] | (spec.version < 4)))
        channels = tuple(name for one in self._featurizers for name in one.channels)
        self._rows = np.empty((0, len(series), len(channels)), np.float32)
        self.signals = replace(self.signals, channels=channels, values=self._rows)
        self.update(rollout.live, rollout.control, 0, aside)

    def baseline_for(self, rollout: Rollout) -> Baseline:
        """The whole of it, whatever the judge reads. It was opened on this rollout."""
        if self._is_bare:
            history = measure(history_of(rollout), self.roles)
            self.baseline, self._is_bare = Baseline.of(history, self.step_seconds), False
        return self.baseline

    def update(
        self,
        live: Floats,
        control: Floats | None = None,
        changed: int | None = None,
        aside: Flags | None = None,
    ) -> int:
        """Takes all live values so far. Returns the first row of `signals` that is new.

        `changed` is the first step at which the values or the evidence differ from the last call's.
        Without it, all values are compared. The values that `aside` marks are taken to be at their
        usual level. It ends at the newest step, and need not begin before `changed`.
        """
        old, first = self.signals, changed or 0
        if not old.channels:
            return 0
        values, judged = self._newest.conditioned(live, control, first)
        if aside is not None:
            marked = aside[:, aside.shape[1] - len(judged) :]
            np.copyto(values, self.baseline.table[:, LEVEL, None], where=marked)
        (columns,) = judged.nonzero()
        steps, values = columns + first, values.take(self.shown, axis=0).T.take(columns, axis=0)
        if changed is None:
            since = _first_change(self._values, old.steps, values, steps)
            steps, values = steps[since:], values[since:]
        else:
            since = int(old.steps.searchsorted(changed))
        end = since + len(steps)
        if since < max(end, len(old.steps)):
            if end > len(self._steps):
                self._steps, self._values, self._rows = (
                    _with_room(one, since, end) for one in (self._steps, self._values, self._rows)
                )
            self._steps[since:end], self._values[since:end] = steps, values
            steps, values = self._steps[:end], self._values[:end].T
            parts = [one.advance(values, steps, since) for one in self._featurizers]
            np.concatenate(parts, axis=2, out=self._rows[since:end])
            self.signals = Signals(
                old.series, old.channels, self._rows[:end], steps, old.metadata, old.window
            )
        return since

    def finish(self) -> None:
        """Frees the featurizers' memory. What was extracted can still be judged, by any model."""
        del self._featurizers
