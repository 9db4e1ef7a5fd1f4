"""What is known of a detector after an evaluation. It is stored as strict JSON."""

from typing import Literal

from rollwatch.evaluation.results import Classification, Figure, Record, Slate

Figures = dict[str, float]


class Points(Record):
    """A precision-recall curve, thinned for a plot."""

    precision: tuple[float, ...]
    recall: tuple[float, ...]


class DetectorEvaluation(Record):
    """A figure that cannot be measured is absent. Times are seconds since 1970."""

    detector: str
    judged_by: Literal["incidents", "alarm_rate"]
    note: str
    start: int
    end: int
    threshold: float
    threshold_rule: str
    false_alarms_allowed: float | None = None
    """The number a week, from each service, that the threshold was set for."""
    incidents: int
    figures: Figures
    """Means over services. Those about incidents are means over the services that had one."""
    champion: Figures | None = None
    """The champion's figures on the same steps."""
    differences: dict[str, Figure] = {}
    """This detector's less the champion's, by paired bootstrap."""
    services: dict[str, Figures]
    recall_by_type: Figures
    """Range recall at AD2."""
    curves: dict[str, Points]
    """For `points` and each range level, over all services with one threshold."""
    classification: Classification | None = None
    """Of all services' steps."""
    slate: Slate | None = None
