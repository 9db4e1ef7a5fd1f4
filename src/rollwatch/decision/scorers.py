"""The probability of harm at each step: the built-in scorer's, or a model's correction of it."""

import math

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.grades import Grade
from rollwatch.decision.measure.shapes import LEAST_NOISE
from rollwatch.decision.measure.tables import Records
from rollwatch.decision.stages import Stages
from rollwatch.features.pooling import pool
from rollwatch.models.base import Correction, Model
from rollwatch.numerics.kernels import lean_kernel

# Chosen: the log-odds of a change that is e times the line of harm. They level off there.
SURE = 8.0
# Where the built-in scorer's probability lies on the line of harm.
EVEN_ODDS = 0.5
# Log-odds below the threshold at which a change that only a model knows is worth waiting for.
NEARLY = 2.0
# Rows that a model scores at once, which bounds the memory of a long replay.
ROWS_AT_ONCE = 256
TINY, NEARLY_ONE = float(np.finfo(float).eps), float(np.nextafter(1, 0))


def log_odds(probability: Floats | float) -> Floats:
    clipped = np.minimum(np.maximum(probability, TINY), 1 - TINY)
    return np.asarray(np.log(clipped) - np.log1p(-clipped))


@lean_kernel
def _prior_odds(grades: Records, since: int, out: Floats) -> None:
    """`out` has a column for each metric, and a last one for the highest."""
    for at in range(len(out)):
        highest = -2 * SURE
        for index in range(grades.shape[1]):
            grade, strength = grades[since + at, index].grade, grades[since + at, index].strength
            odds = SURE * math.log(min(1.0 * strength, math.e)) if strength > 1 / math.e else -SURE
            if grade >= Grade.HARM.value:
                odds = max(odds, 0.0)
            else:
                odds = min(odds, -1e-3) - SURE * (grade != Grade.DOUBTFUL.value)
            out[at, index], highest = odds, max(highest, odds)
        out[at, -1] = highest


class BuiltInScorer:
    def __init__(self, stages: Stages) -> None:
        self._stages, self._log_odds = stages, np.empty(0)

    def _prior(self, since: int) -> tuple[Floats, Floats]:
        """Steps by metrics: log-odds that are 0 or more exactly where a metric shows harm.

        And each step's highest.
        """
        grades = self._stages.grading.grades.cells
        _prior_odds(grades, since, odds := np.empty((len(grades) - since, grades.shape[1] + 1)))
        return odds[:, :-1], odds[:, -1]

    def _scored(self, step: int, row: int) -> Floats:
        """The log-odds from `step` on."""
        return self._prior(step)[1]

    def scores(self, step: int, row: int) -> Floats:
        """Of the newest steps: at least those from `step`, and from that `row` of features."""
        new = self._scored(step, row)
        self._log_odds = np.concatenate([self._log_odds[:step], new])
        # Only a guard scores 1.
        return np.asarray(np.minimum(1 / (1 + np.exp(-new)), NEARLY_ONE))

    def would_call(self, step: int) -> Flags:
        """For each metric, whether it is worth waiting for what is unsettled."""
        return np.ones(len(self._stages.grading.evidence.metrics.row), bool)

    def shares(self, step: int) -> Floats:
        """How much each series raised a model's score."""
        return np.zeros(len(self._stages.learned))


class ModelScorer(BuiltInScorer):
    """For a model that scores apart from the prior, as the published ones do.

    It adds the model's log-odds to the prior of the series that have moved. Of a kind that is
    known, the prior is firm, and it takes a sure model to change a verdict. Of one that only the
    model knows, it says nothing until a change is large and has lasted.
    """

    def __init__(self, stages: Stages, model: Model, threshold: float, in_a_row: int) -> None:
        super().__init__(stages)
        self._model, self._neutral, self._in_a_row = model, float(log_odds(threshold)), in_a_row
        self._learned = stages.learned[stages.grading.evidence.metrics.row]
        self._known = ~self._learned
        self._by_row, self._corrections = np.empty(0), np.empty(0)

    def _correct(self, step: int, row: int) -> Integers:
        """Asks the model about the new rows. Returns their places among the steps from `step`."""
        signals = self._stages.extractor.signals
        count, lags = len(signals.steps), self._in_a_row - 1
        new = [
            log_odds(self._model.score(pool(signals, first, first + ROWS_AT_ONCE)))
            for first in range(row, count, ROWS_AT_ONCE)
        ]
        self._by_row = np.concatenate([self._by_row[:row], *new])
        sustained = self._by_row[row:]
        for lag in range(1, lags + 1):
            earlier = np.arange(row, count) - lag
            before = np.where(earlier < 0, log_odds(0), self._by_row[np.maximum(earlier, 0)])
            sustained = np.minimum(sustained, before)
        if count > signals.window:
            # Its threshold was chosen on one window's worth of chances to be wrong.
            windows = np.maximum(np.arange(row + 1, count + 1) / signals.window, 1)
            sustained = sustained - np.log(windows) * (sustained > self._neutral)
        # Where it has no row, the prior decides alone.
        corrections = np.full(self._stages.grading.evidence.steps - step, self._neutral)
        corrections[scored := signals.steps[row:] - step] = sustained
        self._corrections = np.concatenate([self._corrections[:step], corrections])
        return scored

    def _movement(self, since: int) -> Floats:
        """Steps by metrics: the largest deviation in the model's window, in sigmas squared."""
        grading, window = self._stages.grading, self._stages.extractor.signals.window
        evidence, first = grading.evidence, max(since + 1 - window, 0)
        noise = np.fmax(np.hypot(evidence.baseline.noise, evidence.baseline.drift), LEAST_NOISE)
        shown = evidence.metrics.judged & (evidence.baseline.points > 0)
        shown &= evidence.metrics.whole < 0
        assert self._stages.screen, "every model reads a family of features"
        shown = shown & ~self._stages.screen.unseen.aside[first:, evidence.metrics.row]
        moved = (
            np.square(
                np.fmax(evidence.deviations.excess[first:] / noise, 0, dtype=float) + LEAST_NOISE
            )
            * shown
        )
        reach = 1
        while reach < min(window, len(moved)):
            lag = min(reach, window - reach)
            moved[lag:], reach = np.maximum(moved[lag:], moved[:-lag]), reach + lag
        return np.asarray(
            moved[since - first :] * shown[since - first :].any(axis=1, keepdims=True)
        )

    def _scored(self, step: int, row: int) -> Floats:
        scored, moved = self._correct(step, row), self._movement(step)
        prior, joined = self._prior(step)
        harm = np.where(prior >= 0, prior + SURE * self._known, -np.inf).max(
            axis=1, initial=-np.inf
        )
        # Between a tolerance and its line, the model decides.
        soft = np.where(prior > -SURE, prior / SURE, prior) * self._known
        with np.errstate(invalid="ignore"):
            # Rounded, so that the order of the series changes nothing.
            calm = ((moved * soft).sum(axis=1) / moved.sum(axis=1)).round(4)
        # With everything set aside, there is nothing for a model to call.
        joined[scored] = np.where(harm >= 0, harm, np.nan_to_num(calm, nan=-np.inf))[scored]
        return np.asarray(joined + self._corrections[step:])

    def scores(self, step: int, row: int) -> Floats:
        steps = self._stages.extractor.signals.steps
        return super().scores(min(step, int(steps[row])) if row < len(steps) else step, row)

    def would_call(self, step: int) -> Flags:
        strength = np.clip(self._stages.grading.grades.strength[step], 1, np.e)
        return np.asarray(
            self._known | (SURE * np.log(strength) + self._corrections[step] >= self._neutral)
        )

    def shares(self, step: int) -> Floats:
        signals = self._stages.extractor.signals
        row = int(np.searchsorted(signals.steps, step, side="right")) - 1
        shares = super().shares(step)
        if row >= 0:
            shares[self._stages.extractor.shown] = self._model.shares(
                pool(signals, row, row + 1), 0
            )
        return shares


class CorrectedScorer(ModelScorer):
    """For a model that has the prior among its inputs, so that its score is the one served."""

    def _scored(self, step: int, row: int) -> Floats:
        scored, grades = self._correct(step, row), self._stages.grading.grades
        found = self._corrections[step:].copy()
        if len(scored) < len(found):
            alone = np.setdiff1d(np.arange(len(found)), scored, assume_unique=True)
            found[alone] = self._prior(step)[1][alone] + self._neutral + 1e-9
        # Neither a patient setting nor a long rollout takes back harm that both have seen.
        if np.count_nonzero(harm := grades.grade[step:] >= Grade.HARM.value):
            firm = (harm @ self._known)[scored]
            found[scored[firm]] = self._by_row[row:][firm]
        return found

    def would_call(self, step: int) -> Flags:
        return np.asarray(self._known | (self._log_odds[step] >= self._neutral - NEARLY))


def scorer_for(
    stages: Stages, model: Model | None, threshold: float, in_a_row: int
) -> BuiltInScorer:
    if model is None or (isinstance(model, Correction) and not model.has_learned):
        return BuiltInScorer(stages)
    kind = CorrectedScorer if isinstance(model, Correction) else ModelScorer
    return kind(stages, model, threshold, in_a_row)
