"""What it costs to rule on a step beside 0, 20 and 200 troubled callers and as many dependencies.

The data is synthetic. Every neighbour's rollout fails a fifth of its requests, and its stored
trouble grows before each step. The rollout itself is quiet, is held since it fails as they do, or
has been rolled back for failing far more.
"""

import json
import statistics
import tempfile
import time
from pathlib import Path

from rollwatch.core.records import Rollout, ServiceFrame
from rollwatch.decision.blame.troubles import troubles_of
from rollwatch.decision.judge import Judge
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.opening import Opening
from rollwatch.settings import Settings
from rollwatch.store import deployments, neighbours
from rollwatch.store.database import Database, open_database
from rollwatch.store.deployments import Record
from rollwatch.store.points import Points, strips_of
from tests.support.connected import rollout_of

COUNTS, STEPS, UNTIMED = (0, 20, 200), 40, 20
FAILING = {"error_rate": 0.1}
CASES = {"quiet": {}, "held": FAILING, "rolled_back": {"error_rate": 0.9}}
LAST_VERDICTS = {"quiet": "healthy", "held": "waiting", "rolled_back": "rollback"}


class TimedEngine(Engine):
    ruling_seconds = 0.0

    def rule_on(self, session, record):
        began = time.process_time()
        ruling = super().rule_on(session, record)
        self.ruling_seconds = time.process_time() - began
        return ruling


def _frame(rollout: Rollout, values, first: int) -> ServiceFrame:
    metrics = tuple(key.metric for key in rollout.series)
    return ServiceFrame(rollout.series[0].service, metrics, rollout.first_slot + first, 60, values)


def _names(kind: str, count: int) -> list[str]:
    return [f"{kind}-{number:03}" for number in range(count)]


def _calls() -> dict[str, list[str]]:
    own = {f"{case}-{count}": count for case in CASES for count in COUNTS}
    calls = {name: _names("callee", count) for name, count in own.items()}
    for number, caller in enumerate(_names("caller", max(COUNTS))):
        calls[caller] = [name for name, count in own.items() if number < count]
    return calls


class Neighbours:
    """All have one rollout's troubles, so that the benchmark need not judge 400 at each step."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database, self._rollout = database, rollout_of("any", steps=STEPS, **FAILING)
        self._session = Judge(None, settings.decision).open(self._rollout)
        start, now = self._rollout.time_of(0), time.time()
        self._records = [
            Record(name, [name], start, start, start, 60, now, now)
            for kind in ("caller", "callee")
            for name in _names(kind, max(COUNTS))
        ]
        with database.write() as connection:
            for one in self._records:
                deployments.insert(database, connection, one)

    def reach(self, steps: int) -> None:
        self._session.update(self._rollout.live[:, :steps])
        troubles, end = troubles_of(self._session), {"end": self._rollout.time_of(steps)}
        with self._database.write() as connection:
            self._records = [deployments.advance(connection, one, end) for one in self._records]
            for one in self._records:
                own = [each._replace(service=one.id) for each in troubles]
                neighbours.put_troubles(connection, one.id, own)


def _seconds(engine: TimedEngine) -> dict[str, list[tuple[float, float]]]:
    """By rollout, those of each ruling and of each whole step."""
    rollouts = {
        f"{case}-{count}": rollout_of(f"{case}-{count}", steps=STEPS, **changes)
        for case, changes in CASES.items()
        for count in COUNTS
    }
    others, seconds = Neighbours(engine.database, engine.settings), {id: [] for id in rollouts}
    for id, one in rollouts.items():
        history = strips_of(_frame(one, one.history, -one.history.shape[1]))
        engine.open(Opening(id, [id], one.time_of(0), 60, history=history))
    for step in range(STEPS):
        others.reach(step + 1)
        # In turn, so that all meet the same machine.
        for id, one in rollouts.items():
            points, began = (
                Points.of_frames([_frame(one, one.live[:, [step]], step)]),
                time.process_time(),
            )
            engine.observe(id, points)
            seconds[id].append((engine.ruling_seconds, time.process_time() - began))
    for case, verdict in LAST_VERDICTS.items():
        assert {engine.find(f"{case}-{count}").verdict for count in COUNTS[1:]} == {verdict}
    return seconds


def measure() -> dict:
    with tempfile.TemporaryDirectory() as home:
        settings = Settings(home=Path(home)).changed(dependencies=_calls())
        with open_database(settings) as database:
            engine = TimedEngine(settings, database)
            engine.fleet.follow_lake()
            seconds = _seconds(engine)
    found = {}
    for case in CASES:
        ruling, step = (
            {
                count: 1000 * statistics.median(x[at] for x in seconds[f"{case}-{count}"][UNTIMED:])
                for count in COUNTS
            }
            for at in (0, 1)
        )
        found[case] = {"ruling_ms": ruling, "step_ms": step, "step_ratio": step[200] / step[20]}
    return found


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
