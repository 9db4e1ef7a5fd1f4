"""One service over time: its series, the detector's score, and the ranges on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rollwatch.core import grid
from rollwatch.core.cache import Cache
from rollwatch.core.records import Floats, SeriesKey, ServiceFrame
from rollwatch.core.time import DAY
from rollwatch.core.wording import scales
from rollwatch.detectors.fleet import launches_of
from rollwatch.detectors.scores import Scores, alarm_ranges
from rollwatch.errors import NotFoundError
from rollwatch.explain.window import USUAL_QUANTILES
from rollwatch.features.conditioning import measure
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.quantiles import quantiles
from rollwatch.service.console.catalog import Lake
from rollwatch.service.console.downsampling import line
from rollwatch.service.deployments.engine import Engine
from rollwatch.store import deployments, watches
from rollwatch.store.export import rollout_of

CACHED_BYTES = 256e6


@dataclass(frozen=True, eq=False)
class Timeline:
    """`frame` is as it was reported, and `values` the same with counters as increases."""

    frame: ServiceFrame
    values: Floats
    usual: Floats
    roles: Roles
    scores: Scores | None = None
    threshold: float = 0.0
    notice: str | None = None
    """Why there are no scores."""

    @property
    def extent(self) -> tuple[int, int]:
        step = self.frame.step_seconds
        return self.frame.first_slot * step, self.frame.end_slot * step

    def score_chart(self, start: int, end: int) -> dict[str, Any]:
        if (scores := self.scores) is None:
            return {}
        judged = np.where(scores.observed, scores.scores, np.nan)
        drawn = line(judged, scores.first_slot, scores.step_seconds, start, end)
        return {"live": drawn, "threshold": self.threshold}

    def series_chart(self, row: int, start: int, end: int) -> dict[str, Any]:
        frame, usual = self.frame, self.usual[row]
        return {
            "live": line(self.values[row], frame.first_slot, frame.step_seconds, start, end),
            "usual": usual.tolist() if np.isfinite(usual).all() else None,
            "scales": scales(self.roles.meanings[row].shown_unit),
        }


@dataclass(frozen=True)
class Span:
    """A range of time: a detector's `alarm`, an `incident`, a `false_alarm`, or the `chosen`."""

    start: int
    end: int
    kind: str
    peak: float | None = None

    def overlaps(self, other: "Span") -> bool:
        return self.start < other.end and other.start < self.end


def alarms_of(engine: Engine, timeline: Timeline) -> list[Span]:
    """The alarms that were raised live, and elsewhere those of the replay, newest first."""
    stored = watches.alarms(engine.database, timeline.frame.service)
    raised = [Span(one.start, one.end, "alarm", peak=one.peak) for one in stored]
    found = alarm_ranges(timeline.scores) if timeline.scores else []
    replayed = (Span(one.start, one.end, "alarm", peak=one.peak) for one in found)
    others = [span for span in replayed if not any(map(span.overlaps, raised))]
    return sorted(raised + others, key=lambda span: -span.start)


class Timelines:
    """Keeps the last few, since scoring a month takes a moment."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._cache: Cache[Timeline] = Cache(CACHED_BYTES)

    def _newest_rollout(self, service: str) -> tuple[object, deployments.Record | None]:
        found = deployments.listing(self._engine.database, service=service, limit=1)
        if not found or found[0].pruned_at is not None:
            return None, None
        return (found[0].id, found[0].revision), found[0]

    def _frame_of_rollout(self, service: str, record: deployments.Record) -> ServiceFrame:
        rollout = rollout_of(self._engine.database, record, record.step_seconds)
        rows = [row for row, key in enumerate(rollout.series) if key.service == service]
        metrics = tuple(rollout.series[row].metric for row in rows)
        values = np.hstack([rollout.history[rows], rollout.live[rows]])
        first = rollout.first_slot - rollout.history.shape[1]
        return ServiceFrame(service, metrics, first, rollout.step_seconds, values)

    def _scored(self, frame: ServiceFrame, lake: Lake) -> tuple[Scores | None, float, str | None]:
        if (serving := self._engine.models.detector()) is None:
            return None, 0.0, "No detector is in service yet, so nothing is scored."
        version, bundle = serving
        if mismatches := bundle.mismatches(frame.step_seconds, lake.dataset.definitions):
            return None, 0.0, f"Detector version {version} does not apply: {'; '.join(mismatches)}."
        first, end = frame.first_slot * frame.step_seconds, frame.end_slot * frame.step_seconds
        adapting = min(bundle.history_steps * bundle.step_seconds, (end - first) // 4)
        start = max(first + adapting, end - self._engine.settings.console.scored_days * DAY)
        found = bundle.detect(frame, start, launches=launches_of(lake.dataset, frame.service))
        return found, found.threshold, None

    def of(self, service: str, lake: Lake) -> Timeline:
        """From the lake and the service's watch, or failing both, from its newest rollout."""
        engine, in_lake = self._engine, service in lake.dataset.services
        watch = watches.find(engine.database, service)
        edition, record = (None, None) if in_lake or watch else self._newest_rollout(service)
        watched = watch and (watch.epoch, watch.revision)
        judged_by = engine.models.version("detector"), engine.settings_state.reloads
        key = repr((service, lake.revision, watched, edition, judged_by))
        if (timeline := self._cache.get(key)) is not None:
            return timeline
        frames = [lake.dataset.frame(service)] if in_lake else []
        frames += watches.blocks(engine.database, watch) if watch else []
        frames += [self._frame_of_rollout(service, record)] if record else []
        frames = [grid.without_slices(frame) for frame in frames if frame.values.size]
        if not frames:
            raise NotFoundError(lake.problem or f"No series of a service {service!r} are stored.")
        step = max(frame.step_seconds for frame in frames)
        frame = grid.overlaid(*(grid.resampled(frame, step) for frame in frames))
        series = [SeriesKey(service, metric) for metric in frame.metrics]
        roles = Roles.of(series, frame.values, engine.settings.decision)
        values = measure(frame.values, roles)
        usual = quantiles(values, USUAL_QUANTILES).T
        timeline = Timeline(frame, values, usual, roles, *self._scored(frame, lake))
        # Even one that is over the limit stays, or each of its charts would score it again.
        self._cache.put(key, timeline, int(min(2 * values.nbytes, CACHED_BYTES)))
        return timeline
