"""A detector's figures on one service, and over many. There is no point adjustment."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rollwatch.core.records import Incident
from rollwatch.core.time import WEEK
from rollwatch.detectors.base import NORMAL, Array
from rollwatch.detectors.false_alarms import count_false
from rollwatch.detectors.fleet import incident_kinds, incident_types
from rollwatch.detectors.scores import Scores
from rollwatch.evaluation.detectors.results import Figures, Points
from rollwatch.numerics import ranges
from rollwatch.numerics.precision_recall import point_curve, point_quality
from rollwatch.numerics.vus import vus_pr
from rollwatch.settings.detector import JudgingSettings

CURVE_POINTS = 120


@dataclass(frozen=True, eq=False)
class Judged:
    """One service's scores beside its incidents."""

    scores: Array
    alarms: Array
    observed: Array
    real: Array
    types: list[str]
    step_seconds: int

    @classmethod
    def of(cls, found: Scores, incidents: Sequence[Incident], skip_aftermath: int = 0) -> Self:
        """Steps with no score rank last, so that an incident in a gap counts as missed."""
        count = len(found.scores)
        kinds = incident_kinds(
            incidents, found.service, found.first_slot, count, found.step_seconds
        )
        real = ranges.ranges_of(kinds != NORMAL)
        names = incident_types(incidents)
        types = [names[kinds[start]] for start in real[:, 0]]
        lowest = found.scores[found.observed].min(initial=0) - 1
        scores = np.where(found.observed, found.scores, lowest)
        keep, real = ranges.without_aftermath(real, count, skip_aftermath)
        alarms, observed = found.in_alarms[keep], found.observed[keep]
        return cls(scores[keep], alarms, observed, real, types, found.step_seconds)

    @property
    def truth(self) -> Array:
        return ranges.flags_of(self.real, len(self.scores))


def service_figures(judged: Judged, how: JudgingSettings) -> Figures:
    truth = judged.truth
    normal = judged.alarms[judged.observed & ~truth]
    figures = {}
    if len(normal):
        weeks = len(normal) * judged.step_seconds / WEEK
        figures["alarm_rate"] = float(normal.mean())
        figures["false_alarms_per_week"] = count_false(judged.alarms, truth) / weeks
    if not len(judged.real):
        return figures
    curve = point_curve(truth, judged.scores)
    figures |= point_quality(truth, judged.alarms)._asdict()
    figures |= {
        "auprc": curve.area,
        "peak_f1": curve.peak[1].f1,
        "incident_rate": float(truth.mean()),
        "vus_pr": vus_pr(judged.real, judged.scores, how.vus_buffer),
    }
    types = judged.types if how.average_types else None
    curves = ranges.range_curves(judged.real, judged.scores, types)
    qualities = ranges.range_quality(judged.real, ranges.ranges_of(judged.alarms), types)
    for level, quality in qualities.items():
        level_figures = quality._asdict()
        level_figures |= {"area": curves[level].area, "peak_f1": curves[level].peak[1].f1}
        figures |= {f"{level.lower()}_{name}": value for name, value in level_figures.items()}
    figures["range_f1"] = qualities["AD2"].f1
    delays = ranges.detection_delays(judged.real, judged.alarms)
    if np.isfinite(delays).any():
        figures["delay_seconds"] = float(np.nanmean(delays)) * judged.step_seconds
    return figures


def mean_figures(services: Iterable[Figures]) -> Figures:
    """Each figure's mean over the services that have it. Of false alarms, the median."""
    values: dict[str, list[float]] = {}
    for figures in services:
        for name, value in figures.items():
            values.setdefault(name, []).append(value)
    middle = {"false_alarms_per_week": np.median}
    return {name: float(middle.get(name, np.mean)(each)) for name, each in values.items()}


def joined(services: Sequence[Judged]) -> Judged:
    """Services end to end, with a quiet step between them."""

    def end_to_end(parts: Iterable[Array]) -> Array:
        return np.concatenate([np.append(part, False) for part in parts])[:-1]

    return replace(
        services[0],
        scores=ranges.joined_scores([one.scores for one in services]),
        alarms=end_to_end(one.alarms for one in services),
        observed=end_to_end(one.observed for one in services),
        real=ranges.joined([(one.real, len(one.scores)) for one in services]),
        types=[name for one in services for name in one.types],
    )


def recall_by_type(judged: Judged) -> Figures:
    return ranges.recall_by_type(judged.real, ranges.ranges_of(judged.alarms), judged.types)


def curves_of(judged: Judged, how: JudgingSettings) -> dict[str, Points]:
    if not len(judged.real):
        return {}
    types = judged.types if how.average_types else None
    curves = {"points": point_curve(judged.truth, judged.scores)}
    curves |= ranges.range_curves(judged.real, judged.scores, types)
    thinned = {name: curve.thinned(CURVE_POINTS) for name, curve in curves.items()}
    return {
        name: Points(precision=curve.precision.tolist(), recall=curve.recall.tolist())
        for name, curve in thinned.items()
    }
