"""One deployment judged again, with its series ready to be drawn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rollwatch.core.cache import Cache
from rollwatch.core.records import Floats, Rollout
from rollwatch.core.wording import scales
from rollwatch.decision.blame.past import JointReplay
from rollwatch.decision.blame.ruling import Ruling
from rollwatch.decision.judge import Judge
from rollwatch.decision.memory import PastMemory
from rollwatch.decision.session import Session
from rollwatch.errors import NotFoundError
from rollwatch.explain.records import Explanation
from rollwatch.explain.rollout import by_movement, explain
from rollwatch.features.conditioning import measure
from rollwatch.labels.memory import good_traces
from rollwatch.service.champions import Assignment
from rollwatch.service.console.bands import Bands, bands_of, drawn
from rollwatch.service.console.catalog import Lake
from rollwatch.service.console.downsampling import line
from rollwatch.service.deployments import sessions
from rollwatch.service.deployments.engine import Engine
from rollwatch.store import late_faults, strikes
from rollwatch.store.deployments import Record
from rollwatch.store.export import rollout_of

CACHED_BYTES = 64e6


@dataclass(frozen=True, eq=False)
class Replay:
    """`history` and `control` are in the form that was judged, with counters as increases."""

    assignment: Assignment
    session: Session
    ruling: Ruling
    history: Floats
    control: Floats | None
    order: list[int]
    """Every row, by how plainly it moved. No model has a say in it."""

    @cached_property
    def explanation(self) -> Explanation:
        """Most pages show none, and the first that a process works out has to load LightGBM."""
        return explain(self.session)

    @cached_property
    def bands(self) -> Bands:
        return bands_of(self.session)

    def _live_line(self, values: Floats, start: int, end: int) -> dict[str, Any]:
        return line(values, self.session.first_slot, self.session.step_seconds, start, end)

    def score_chart(self, start: int, end: int) -> dict[str, Any]:
        """A step that was not judged is a gap, so that it never looks like a low score."""
        session = self.session
        scores, unjudged = session.assessment.scores, ~session.scored_steps()
        hidden = unjudged & (scores < session.assessment.threshold)
        return {
            "live": self._live_line(np.where(hidden, np.nan, scores), start, end),
            "threshold": session.assessment.threshold,
        }

    def series_chart(self, row: int, start: int, end: int) -> dict[str, Any]:
        session, usual = self.session, self.session.usual[row]
        # The first live value is drawn with the history too, which joins the two lines.
        past = np.append(self.history[row], session.live[row, :1])
        oldest = session.first_slot - self.history.shape[1]
        chart = {
            "history": line(past, oldest, session.step_seconds, start, end),
            "live": self._live_line(session.live[row], start, end),
            "usual": usual.tolist() if np.isfinite(usual).all() else None,
            "scales": scales(session.roles.meanings[row].shown_unit),
        }
        if self.control is not None:
            chart["control"] = self._live_line(self.control[row], start, end)
        return chart | drawn(self.bands, session, row, start, end)


def _replayed(
    assignment: Assignment, rollout: Rollout, rule_on: Callable[[Session], Ruling]
) -> Replay:
    session = sessions.replay(assignment.judge, rollout)
    ruling = rule_on(session)
    control = None if rollout.control is None else measure(rollout.control, session.roles)
    history = measure(rollout.history, session.roles)
    return Replay(assignment, session, ruling, history, control, by_movement(session))


class Replays:
    """Keeps the last few, since a page and each zoom of its charts need the same one."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._cache: Cache[Replay] = Cache(CACHED_BYTES)

    def _assignment(self, record: Record | None, lake: Lake, version: str | None) -> Assignment:
        models = self._engine.models
        if record is not None and version is None:
            return models.assigned(record)
        source = lake.dataset if record is None else record
        return models.assign(source.step_seconds, source.definitions, version)

    def of(self, id: str, record: Record | None, lake: Lake, version: int | None) -> Replay | None:
        """By the version that judged it, unless another is named. None if its points are gone."""
        if record is None and id not in lake.deployments:
            raise NotFoundError(lake.problem or f"There is no deployment {id!r}.")
        if version is not None:
            self._engine.registry.find(version)
        assignment = self._assignment(record, lake, None if version is None else str(version))
        held = record if record is not None and record.pruned_at is None else None
        database, settings = self._engine.database, self._engine.settings
        struck, late = ((), ()) if held else (strikes.spans(database), late_faults.spans(database))
        edition = (held.opened_at, held.revision) if held else (lake.revision, struck, late)
        key = repr((id, edition, assignment.version, self._engine.settings_state.reloads))
        if (replay := self._cache.get(key)) is not None:
            return replay
        if held is not None:
            rollout = rollout_of(database, held, assignment.step_seconds)
        elif id in lake.deployments:
            remembered = good_traces(database, settings, lake.deployments[id].services)
            dataset = replace(lake.dataset, remembered=remembered, struck=struck, late_faults=late)
            rollout = PastMemory(dataset, settings).rollout(dataset, lake.deployments[id])
        else:
            return None
        if rollout.step_seconds != assignment.step_seconds and assignment.version is not None:
            notice = f"Model version {assignment.version} was trained on another step"
            rule = Judge(None, settings.decision)
            assignment = replace(assignment, version=None, judge=rule, notice=notice)
        if held is not None:
            replay = _replayed(assignment, rollout, partial(self._engine.rule_on, record=held))
        else:
            rule_on = JointReplay(assignment.judge, dataset, settings).rule_on
            past = partial(rule_on, dataset=dataset, deployment=lake.deployments[id])
            replay = _replayed(assignment, rollout, partial(past, warnings=True))
        # Even one that is over the limit stays, or each of its charts would replay it again.
        nbytes = min(replay.history.nbytes + replay.session.nbytes, int(CACHED_BYTES))
        self._cache.put(key, replay, nbytes)
        return replay
