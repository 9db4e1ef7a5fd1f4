"""Why a detector raised an alarm, or what stands out in any range of a service's time."""

from rollwatch.core.grid import without_slices
from rollwatch.core.records import SeriesKey, ServiceFrame
from rollwatch.core.time import WEEK, first_slot
from rollwatch.explain.evidence import MOST_SERIES, find_evidence, put_in_words
from rollwatch.explain.ranking import strengths
from rollwatch.explain.records import Explanation
from rollwatch.explain.window import USUAL_QUANTILES, Window
from rollwatch.features.conditioning import measure
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.quantiles import quantiles
from rollwatch.settings.decision import DecisionSettings


def window_of(frame: ServiceFrame, start: int, end: int, settings: DecisionSettings) -> Window:
    """The steps that a range touches, and up to a week before them."""
    frame, step = without_slices(frame), frame.step_seconds
    first = min(max(start // step, frame.first_slot), frame.end_slot)
    last = max(min(first_slot(end, step), frame.end_slot), first)
    oldest = max(first - max(WEEK // step, 1), frame.first_slot)
    series = tuple(SeriesKey(frame.service, metric) for metric in frame.metrics)
    raw = frame.between(oldest, last)
    roles = Roles.of(series, raw[:, : first - oldest], settings)
    values = measure(raw, roles)
    history, live = values[:, : first - oldest], values[:, first - oldest :]
    usual = quantiles(history, USUAL_QUANTILES).T
    # A detector alarms on any departure, such as a fall in traffic, so every direction counts.
    both = roles.bad_up | True
    return Window(series, first * step, step, history, live, usual, both, both, roles.meanings)


def explain_alarm(
    frame: ServiceFrame, start: int, end: int, settings: DecisionSettings, limit: int = MOST_SERIES
) -> Explanation:
    """Explains the range from `start` up to `end`. The frame should reach back before it."""
    window = window_of(frame, start, end, settings)
    if not window.live.size:
        return Explanation()
    return put_in_words(window, find_evidence(window, strengths(window), limit))
