"""Scoring one service as its steps arrive. A batch is one long push, so the two always agree."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rollwatch.core.records import ServiceFrame
from rollwatch.detectors import levels
from rollwatch.detectors.base import Array, Detector, Steps
from rollwatch.detectors.inputs import Recipe, Scaler, raw_steps
from rollwatch.detectors.levels import Level
from rollwatch.detectors.scores import Scores, alarming
from rollwatch.errors import InputError

FEWEST_STEPS = 12
"""Steps with data that a service needs before any is judged."""
SETTLED_STEPS = 60
"""A service with less past than this is new: it adapts again whenever its past has doubled."""
AT_ONCE = 16_384


def _smoothed(
    scores: Array, old: float, total: float = 0.0, weight: float = 0.0
) -> tuple[Array, float, float]:
    """An exponential moving average, corrected for its start at zero, and where it has got to."""
    averages = []
    for score in scores.tolist():
        total, weight = old * total + score, old * weight + 1
        averages.append(total / weight)
    return np.array(averages), total, weight


class Stream:
    """One service under one detector. Not to be shared between threads."""

    def __init__(
        self,
        detector: Detector,
        recipe: Recipe,
        threshold: float,
        past: ServiceFrame,
        typical: Level | None = None,
        launches: Sequence[int] = (),
    ) -> None:
        """With the `typical` service's level, the threshold is moved to this service's own."""
        self.service, self.metrics, self.next_slot = past.service, past.metrics, past.end_slot
        self._detector, self._recipe, self._threshold = detector, recipe, threshold
        self._typical = typical
        self.launches = launches
        """When the service's releases began. Add each before its steps are pushed."""
        self._context = recipe.context(past.step_seconds) + detector.window - 1
        # A service that has been silent for a while is adapted to the last data that it sent.
        seen = np.flatnonzero(np.isfinite(past.values).any(axis=0))
        end = seen[-1] + 1 if len(seen) else 0
        first = max(end - recipe.history_steps, 0)
        whole = raw_steps(past.values[:, first:], past.first_slot + first, past.step_seconds)
        self._tail = whole
        self._total = self._weight = 0.0
        self._is_alarming = False
        self._seen = int(whole.observed.sum())
        self._adapt_at = max(2 * self._seen, FEWEST_STEPS) if self._seen < SETTLED_STEPS else None
        self._adapt(whole.between(0, end - first))
        self._forget()

    def push(self, values: Array, shares: bool = False) -> Scores:
        """Scores the next steps, given a row per metric and a column per step."""
        if values.ndim != 2 or len(values) != len(self.metrics):
            raise InputError(
                f"{self.service} is watched with {len(self.metrics)} metrics, so its values need "
                f"that many rows, but their shape is {values.shape}"
            )
        parts: list[Scores] = []
        done = 0
        while done < values.shape[1] or not parts:
            piece = values[:, done : done + AT_ONCE]
            if self._adapt_at is not None:
                seen = self._seen + np.cumsum(np.isfinite(piece).any(axis=0))
                piece = piece[:, : np.searchsorted(seen, self._adapt_at) + 1]
            parts.append(self._advance(piece, shares))
            done += piece.shape[1]
        return Scores.joined(parts)

    def _adapt(self, past: Steps) -> None:
        self._scaler = Scaler.of(self._recipe, self.service, self.metrics, past)
        self._ready = self._seen >= FEWEST_STEPS and len(self._scaler.sources) > 0
        self.threshold, self._level = self._threshold, self._typical
        self.past_level: Level | None = None
        if self._ready:
            scaled = self._scaler.scaled(past, len(past), self.launches)
            self._adapted = self._detector.adapt(scaled)
            if self._typical is not None:
                self._set_threshold(scaled, self._typical)

    def _set_threshold(self, past: Steps, typical: Level) -> None:
        step, lead, parts = past.step_seconds, self._detector.window - 1, []
        for first in range(max(len(past) - levels.PAST_SECONDS // step, 0), len(past), AT_ONCE):
            scores, observed = self._scored(past.between(first - lead, first + AT_ONCE))
            parts.append(scores[observed])
        if not sum(map(len, parts)):
            return
        scores = _smoothed(np.concatenate(parts), self._recipe.smoothing)[0]
        self.past_level = levels.level_of(scores, step, self._detector.is_logarithmic)
        self._level = levels.blended(self.past_level, len(scores) * step, typical)
        self.threshold = float(typical.moved(np.array(self._threshold), self._level))

    def _scored(self, steps: Steps) -> tuple[Array, Array]:
        """The score of each full window, and whether its last step has data."""
        count = len(steps) - self._detector.window + 1
        scores, observed = self._detector.score(steps, self._adapted), steps.last(count).observed
        if np.shape(scores) != (count,) or not np.isfinite(scores[observed]).all():
            name = type(self._detector).__name__
            raise InputError(f"{name} must give one finite score for each full window")
        return scores, observed

    def _forget(self) -> None:
        learning = 0 if self._adapt_at is None else self._recipe.history_steps
        tail = self._tail.last(max(self._context, min(learning, len(self._tail))))
        self._tail = replace(tail, values=tail.values.copy())

    def _advance(self, values: Array, with_shares: bool) -> Scores:
        new = raw_steps(values, self.next_slot, self._tail.step_seconds)
        count = len(new)
        self._tail = replace(self._tail, values=np.concatenate([self._tail.values, new.values]))
        scores, observed = np.zeros(count), np.zeros(count, bool)
        shares = np.zeros((count, len(self.metrics))) if with_shares else None
        if self._ready and count:
            raw = self._tail.last(self._context + count)
            steps = self._scaler.scaled(raw, self._detector.window - 1 + count, self.launches)
            fresh, observed = self._scored(steps)
            scores[observed], self._total, self._weight = _smoothed(
                fresh[observed], self._recipe.smoothing, self._total, self._weight
            )
            if shares is not None:
                shares[:, self._scaler.sources] = self._shares(steps, count)
        place = (self.service, self.metrics, new.first_slot, new.step_seconds)
        floor = levels.floor_of(self.threshold, self._level, self._detector)
        alarms = alarming(scores, observed, self.threshold, floor, self._is_alarming)
        if observed.any():
            self._is_alarming = bool(alarms[observed][-1])
        join = self._recipe.join_steps
        found = Scores(*place, scores, observed, alarms, shares, join, self.threshold)
        if self._level is not None and self._typical is not None:
            found = replace(found, calibrated=self._level.moved(scores, self._typical))
        self.next_slot += count
        self._seen += int(new.observed.sum())
        if self._adapt_at is not None and self._seen >= self._adapt_at:
            history = self._recipe.history_steps
            self._adapt(self._tail.last(min(history, len(self._tail))))
            self._adapt_at = 2 * self._seen if self._seen < history else None
        self._forget()
        return found

    def _shares(self, steps: Steps, count: int) -> Array:
        parts = self._detector.contributions(steps, self._adapted)[:, self._scaler.targets]
        parts = np.asarray(parts, np.float64)
        # Where nothing stands out, the metrics that were there share alike.
        present = ~np.isnan(steps.values[-count:, self._scaler.targets])
        parts = np.where(parts.sum(axis=1, keepdims=True) > 0, parts, present)
        totals = parts.sum(axis=1, keepdims=True)
        return np.asarray(parts / np.where(totals > 0, totals, 1))
