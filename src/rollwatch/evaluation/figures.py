"""The figures of a set of replayed cases. Each is defined once, here."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import NDArray

from rollwatch.evaluation.results import Case, Figure, Kind, ServiceFigures
from rollwatch.numerics.bootstrap import around, resamples
from rollwatch.numerics.precision_recall import average_precision, point_quality
from rollwatch.settings.root import Settings

KINDS: tuple[Kind, ...] = get_args(Kind)
EVERY_ROW = slice(None)

# The figures that are the share of some kinds of case that were rolled back.
SHARES: dict[str, tuple[Kind, ...]] = {
    "recall": ("faulty",),
    "false_rollback_rate": ("healthy",),
    "alarm_rate": ("healthy", "unlabelled"),
    "suspect_recall": ("suspect",),
    "window_alarm_rate": ("window",),
    "injected_recall": ("injected",),
    "launch_alarm_rate": ("launch",),
}
# These add up rollbacks. A rate on labels that were picked by hand would not hold for the rest.
WEEKLY = {"false_rollbacks_per_week": "false_rollback_rate", "alarms_per_week": "alarm_rate"}
SOUND: tuple[Kind, ...] = ("healthy", "unlabelled", "window")

Rows = NDArray[np.int64] | slice


def _among(kinds: Sequence[str]) -> NDArray[np.bool_]:
    return np.array([kind in kinds for kind in KINDS])


class Outcomes:
    """Cases as columns, so that their figures can be reckoned a thousand times over."""

    def __init__(self, cases: Sequence[Case]) -> None:
        self.kind = np.array([KINDS.index(case.kind) for case in cases], dtype=int)
        self.score = np.array([case.score for case in cases], dtype=float)
        self.flagged = np.array([case.verdict == "rollback" for case in cases], dtype=bool)
        self.delay = np.array([np.nan if case.delay is None else case.delay for case in cases])
        self.per_week = np.array([case.per_week for case in cases], dtype=float)

    def figures(self, rows: Rows = EVERY_ROW) -> dict[str, float]:
        kind, score, flagged, delay = (
            column[rows] for column in (self.kind, self.score, self.flagged, self.delay)
        )
        faulty, healthy, injected = (
            _among([one])[kind] for one in ("faulty", "healthy", "injected")
        )
        sound, weekly = _among(SOUND)[kind], self.per_week[rows]
        found = {
            name: float(flagged[members].mean())
            for name, kinds in SHARES.items()
            if (members := _among(kinds)[kind]).any()
        }
        for name, rate in WEEKLY.items():
            if (own := weekly * _among(SHARES[rate])[kind]).any():
                found[name] = float(own @ flagged)
        if faulty.any() and healthy.any():
            labelled = faulty | healthy
            quality = point_quality(faulty[labelled], flagged[labelled])
            found["auprc"] = average_precision(faulty[labelled], score[labelled])
            found["f1"] = quality.f1
            if flagged[labelled].any():
                found["precision"] = quality.precision
        if injected.any() and sound.any():
            both = injected | sound
            found["injected_auprc"] = average_precision(injected[both], score[both])
        for members, prefix in ((faulty, ""), (injected, "injected_")):
            delays = delay[members & ~np.isnan(delay)]
            if delays.size:
                found[f"{prefix}steps_to_detection"] = float(np.median(delays))
        return found

    def with_intervals(self, settings: Settings) -> dict[str, Figure]:
        """A bootstrap is sure of a share of none or of all, so those get an exact bound instead."""
        figures = self._bootstrapped(self.figures, settings)
        tail = (1 - settings.evaluation.confidence) / 2
        counts = {name: _among(kinds)[self.kind].sum() for name, kinds in SHARES.items()}
        counts["precision"] = (self.flagged & _among(("faulty", "healthy"))[self.kind]).sum()
        # A perfect ranking is only as sure as the number of its faults makes it.
        counts |= {"auprc": counts["recall"], "injected_auprc": counts["injected_recall"]}
        for name, count in counts.items():
            if name in figures and (value := round(figures[name].value, 9)) in (0, 1):
                doubt = 1 - tail ** (1 / count)
                low, high = (0, doubt) if value == 0 else (1 - doubt, 1)
                figures[name] = Figure(value=value, low=low, high=high)
        if "f1" in figures and figures["f1"].value in (0, 1):
            recall, precision = (
                figures["recall"],
                figures.get("precision", Figure(value=0, low=0, high=1)),
            )
            low, high = (
                2 * x * y / (x + y or 1)
                for x, y in ((recall.low, precision.low), (recall.high, precision.high))
            )
            figures["f1"] = Figure(value=figures["f1"].value, low=low, high=high)
        for weekly, rate in WEEKLY.items():
            if weekly in figures and figures[rate].value in (0, 1):
                total = self.per_week @ _among(SHARES[rate])[self.kind]
                figures[weekly] = Figure(**{key: x * total for key, x in figures[rate]})
        return figures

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


def tally(cases: Sequence[Case], share: str) -> tuple[int, int]:
    """The numerator and the denominator of one of `SHARES`."""
    own = [case for case in cases if case.kind in SHARES[share]]
    return sum(case.verdict == "rollback" for case in own), len(own)


def counts_of(cases: Sequence[Case]) -> dict[str, Any]:
    """The fields of `Counts`."""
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
