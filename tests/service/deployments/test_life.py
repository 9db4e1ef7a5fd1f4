"""A deployment's life under any order of events, on two replicas and a clock that tests move."""

import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
from hypothesis import Phase
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from rollwatch.core.records import ServiceFrame
from rollwatch.errors import QueryError, UnavailableError
from rollwatch.service.deployments import events
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.opening import Opening
from rollwatch.settings import Settings
from rollwatch.store import histories, modes
from rollwatch.store.database import open_database
from rollwatch.store.points import Points

START, STEP, DEADLINE, STALE, LEAST_STEPS = 1_800_000_000, 60, 300, 180, 3
METRICS, LEVELS = ("cpu_cores", "latency_ms"), np.array([[2.0], [100.0]])
replicas = st.sampled_from([0, 1])


def frame(first, steps, factors=(1, 1)):
    noise = np.random.default_rng(first).normal(1, 0.01, (2, steps))
    return ServiceFrame("shop", METRICS, first, STEP, LEVELS * noise * np.array(factors)[:, None])


class NoPolling:
    source = type("Source", (), {"definitions": {}, "query_of": lambda *_: None})

    def poll_first(self, record):
        pass


class Life(RuleBasedStateMachine):
    @initialize(on_deadline=st.sampled_from(["pause", "rollback"]), has_past=st.booleans())
    def open(self, on_deadline, has_past):
        self.now, self.stack = float(START), ExitStack()
        home = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.stack.enter_context(patch.object(time, "time", lambda: self.now))
        limits = {"on_deadline": on_deadline, "waiting_deadline_seconds": DEADLINE}
        settings = Settings(home=home).changed(service=limits, sources={"toy": {}})
        self.database = self.stack.enter_context(open_database(settings))
        self.engines = [Engine(settings, self.database) for _ in range(2)]
        self.engines[0].poller = NoPolling()
        self.engines[0].fleet.follow_lake()
        modes.set_mode(self.database, "fleet", None, "enforce", "test", "")
        self.engines[0].open(Opening("d", ["shop"], START, STEP))
        past = frame(START // STEP - 200, 200, (1, 1 if has_past else np.nan))
        self.history = [histories.Part.of("shop", past, self.now)]
        histories.put(self.database, self.history)
        self.has_past, self.slot, self.latencies = has_past, START // STEP, []
        self.value_at = self.answering_since = self.answered_at = None
        self.is_troubled = self.was_harmed = False
        self.said = None

    def teardown(self):
        if hasattr(self, "stack"):
            self.stack.close()

    def answer(self):
        if self.answering_since is None or self.now - self.answered_at > 3 * STEP:
            self.answering_since = self.now
        self.answered_at = self.now

    @rule(
        replica=replicas,
        steps=st.integers(1, 7),
        factors=st.sampled_from([(1, 1)] * 3 + [(1, 50), (1, np.nan), (np.nan, np.nan)]),
    )
    def poll(self, replica, steps, factors):
        for _ in range(steps):
            self.now += STEP
            points = Points.of_frames([frame(self.slot, 1, factors)])
            self.engines[replica].apply("d", events.Polled(points, self.history))
            if self.engines[0].find("d").state == "open":
                self.slot, self.history, self.is_troubled = self.slot + 1, None, False
                self.latencies.append(factors[1])
                self.value_at = self.value_at if np.isnan(factors).all() else self.now
                self.was_harmed |= factors[1] == 50
                self.answer()

    @rule(replica=replicas, is_outage=st.booleans(), seconds=st.sampled_from([1, 100, 1000]))
    def fail(self, replica, is_outage, seconds):
        fault = (UnavailableError if is_outage else QueryError)("no")
        self.engines[replica].apply("d", events.PollFailed(fault, self.now))
        self.is_troubled |= self.engines[0].find("d").state == "open"
        self.answering_since = None if is_outage else self.answering_since
        if not is_outage:
            self.answer()
        self.now += seconds

    @rule(seconds=st.sampled_from([10, 200, 2000]))
    def hear_nothing(self, seconds):
        self.now += seconds

    @rule(replica=replicas)
    def lose_memory(self, replica):
        self.engines[replica].sessions.cache.drop("d")

    @precondition(lambda self: len(self.latencies) > 10)
    @rule(replica=replicas)
    def finish(self, replica):
        self.engines[replica].finish("d", "succeeded")

    @invariant()
    def keeps_its_promises(self):
        self.engines[0].verdict("d")
        before, (said, other) = self.said, (engine.verdict("d") for engine in self.engines)
        self.said = said
        assert said == other, "replicas differ"
        if before and (before.verdict == "rollback" or before.state != "open"):
            assert said.verdict == before.verdict, "a final verdict has changed"
        elif said.action == "pass":
            assert not self.is_troubled and self.now - self.value_at <= STALE
            assert len(self.latencies) >= LEAST_STEPS
            reported = np.isfinite(self.latencies)
            assert self.has_past or not reported.any(), "a series has no yardstick"
            assert not self.has_past or reported.sum() >= LEAST_STEPS, "a series is hardly judged"
            assert not self.has_past or reported[-10:].any(), "a series has gone"
        elif said.cause == "deadline" or said.overdue:
            assert self.answered_at - self.answering_since > DEADLINE, "an outage has counted"
        elif said.verdict == "rollback":
            assert self.was_harmed


TestLife = Life.TestCase
TestLife.settings = hypothesis_settings(
    max_examples=30, stateful_step_count=20, phases=[Phase.generate]
)
