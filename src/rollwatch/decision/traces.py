"""What a release leaves in the memory."""

import numpy as np

from rollwatch.core.memory import Trace, TracedMetric
from rollwatch.core.records import Flags, Floats
from rollwatch.decision.grades import Grade
from rollwatch.decision.grading import Grading
from rollwatch.decision.measure.habits import scale_names
from rollwatch.numerics.quantiles import mean

# The first hour is kept, or the first 120 steps if those are longer, in at most 120 values.
KEPT_SECONDS, MOST_VALUES = 3600, 120
LARGEST = float(np.finfo(np.float16).max)


def _by_age(excess: Floats, known: Flags, step_seconds: int) -> tuple[Floats, int]:
    """From each metric's first value on, and the steps that one row stands for."""
    count = min(len(excess), max(KEPT_SECONDS // step_seconds, MOST_VALUES))
    together = -(-count // MOST_VALUES)
    steps = known.argmax(axis=0) + np.arange(count + -count % together)[:, None]
    aged = excess[np.minimum(steps, len(excess) - 1), np.arange(excess.shape[1])]
    aged = np.minimum(np.maximum(aged, -LARGEST), LARGEST)
    aged[steps >= len(excess)] = np.nan
    return mean(aged.reshape(-1, together, excess.shape[1]), 1), together


def traces_of(grading: Grading, deployment_id: str, first_slot: int, blamed: Flags) -> list[Trace]:
    """One for each service that was measured. `blamed` marks the series that a model stopped."""
    evidence, grade = grading.evidence, grading.grades.grade
    metrics, step, excess = evidence.metrics, evidence.step_seconds, evidence.deviations.whole
    # No later release has these pods, and an error that this one never wrote is not one of its own.
    passing = evidence.roles.slicing.of("pod")
    passing[evidence.messages.row] = ~(evidence.new[evidence.messages.row] > 0).any(axis=1)
    known = np.isfinite(excess)
    kept = known.any(axis=0) & ~metrics.crashes
    kept[metrics.row.searchsorted(evidence.messages.row)] = True
    if not (kept := kept & ~passing[metrics.row]).any():
        return []
    worst = grade.max(axis=0)
    stopped = (worst == Grade.HARM.value) | (blamed[metrics.row] & (worst < Grade.GUARDED.value))
    if (worst >= Grade.HARM.value).any() or blamed.any():
        # The rollback came before these had their turn, and they would stop the next release.
        stopped |= np.isin(grade[-1], (Grade.DOUBTFUL, Grade.UNSETTLED)) & (
            worst < Grade.GUARDED.value
        )
    # A route that fell silent has no size to forgive.
    stopped &= metrics.judged | evidence.roles.from_logs[metrics.row]
    names = [evidence.roles.series[row].metric for row in metrics.row]
    signs, levels = metrics.sign.astype(int).tolist(), evidence.baseline.level.tolist()
    traced = list(map(TracedMetric, names, signs, scale_names(metrics), levels, stopped.tolist()))
    aged, together = _by_age(excess, known, step)
    span = first_slot * step, (first_slot + evidence.steps) * step
    owners = ((name, metrics.service == at) for at, name in enumerate(evidence.roles.services))
    return [
        Trace(
            deployment_id,
            service,
            *span,
            step * together,
            tuple(traced[at] for at in np.flatnonzero(own & kept)),
            aged[:, own & kept].astype(np.float16),
        )
        for service, own in owners
        if (own & kept).any()
    ]
