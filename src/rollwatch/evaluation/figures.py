"""The figures of a set of replayed cases. Each is defined once, here."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Self, get_args

import numpy as np
from numpy.typing import NDArray

from rollwatch.evaluation.results import Case, Figure, Kind, ServiceFigures
from rollwatch.metrics.bootstrap import around, resamples
from rollwatch.metrics.points import average_precision, point_quality
from rollwatch.settings.root import Settings

KINDS: tuple[Kind, ...] = get_args(Kind)
EVERY_ROW = slice(None)

Rows = NDArray[np.int64] | slice


class Outcomes:
    """Cases as columns, so that their figures can be reckoned a thousand times over."""

    def __init__(self, cases: Sequence[Case], deployments_per_week: float | None = None) -> None:
        self.kind = np.array([KINDS.index(case.kind) for case in cases], dtype=int)
        self.score = np.array([case.score for case in cases], dtype=float)
        self.flagged = np.array([case.verdict == "rollback" for case in cases], dtype=bool)
        self.delay = np.array([np.nan if case.delay is None else case.delay for case in cases])
        self.per_week = deployments_per_week

    def figures(self, rows: Rows = EVERY_ROW) -> dict[str, float]:
        kind, score, flagged, delay = (
            column[rows] for column in (self.kind, self.score, self.flagged, self.delay)
        )
        faulty, healthy, unlabelled, injected = (kind == code for code in range(len(KINDS)))
        labelled, presumed_sound = faulty | healthy, healthy | unlabelled
        found: dict[str, float] = {}
        if faulty.any():
            quality = point_quality(faulty[labelled], flagged[labelled])
            found["recall"] = quality.recall
            if healthy.any():
                found["auprc"] = average_precision(faulty[labelled], score[labelled])
                found["f1"] = quality.f1
                if flagged[labelled].any():
                    found["precision"] = quality.precision
        for members, rate, weekly in (
            (healthy, "false_rollback_rate", "false_rollbacks_per_week"),
            (presumed_sound, "alarm_rate", "alarms_per_week"),
        ):
            if members.any():
                found[rate] = float(flagged[members].mean())
                if self.per_week is not None:
                    found[weekly] = found[rate] * self.per_week
        if injected.any():
            found["injected_recall"] = float(flagged[injected].mean())
            if presumed_sound.any():
                found["injected_auprc"] = average_precision(injected[~faulty], score[~faulty])
        for members, prefix in ((faulty, ""), (injected, "injected_")):
            delays = delay[members & ~np.isnan(delay)]
            if delays.size:
                found[f"{prefix}steps_to_detection"] = float(np.median(delays))
        return found

    def with_intervals(self, settings: Settings) -> dict[str, Figure]:
        return self._bootstrapped(self.figures, settings)

    def ahead_of(self, other: Self, settings: Settings) -> dict[str, Figure]:
        """The differences from another model's outcomes of the same cases, resampled in pairs."""

        def differences(rows: Rows) -> dict[str, float]:
            own, others = self.figures(rows), other.figures(rows)
            return {name: own[name] - others[name] for name in own if name in others}

        return self._bootstrapped(differences, settings)

    def _bootstrapped(
        self, reckon: Callable[[Rows], dict[str, float]], settings: Settings
    ) -> dict[str, Figure]:
        rounds, confidence = settings.evaluation.bootstrap_rounds, settings.evaluation.confidence
        draws = [reckon(rows) for rows in resamples(self.kind, rounds, settings.seed)]
        figures = {}
        for name, value in reckon(EVERY_ROW).items():
            drawn = [draw[name] for draw in draws if name in draw] or [value]
            figures[name] = Figure(**around(value, drawn, confidence)._asdict())
        return figures


def counts_of(cases: Sequence[Case]) -> dict[str, int]:
    counted = Counter(case.kind for case in cases)
    return {kind: counted[kind] for kind in KINDS}


def by_service(cases: Sequence[Case]) -> tuple[ServiceFigures, ...]:
    """A deployment of several services counts for each of them."""
    groups = defaultdict(list)
    for case in cases:
        for service in set(case.services):
            groups[service].append(case)
    return tuple(
        ServiceFigures(service=service, figures=Outcomes(own).figures(), **counts_of(own))
        for service, own in sorted(groups.items())
    )
