"""The test bed's services."""

import asyncio
import time
from functools import partial
from typing import Literal, NamedTuple

NAMESPACE = "bed"
RELEASE_STEPS, PAUSE_STEPS = 22, 10


class Habit(NamedTuple):
    """What a service does at every release."""

    kind: Literal["slow-start", "cache", "drain", "rebalance"]
    steps: float
    height: float = 1
    """The factor on latency, or for `drain` the share of the requests that fail."""


class Service(NamedTuple):
    name: str
    runtime: str
    requests_a_second: float
    wait_ms: float
    slow_share: float
    """Requests that take six times as long. Near 1 %, the p99 hops over a bucket edge."""
    error_share: float
    calls: str | None = None
    lead_steps: int = 0
    """Staggers the releases, so that few pods start at once."""
    call_share: float = 0.2
    """The requests that make a call."""
    habit: Habit | None = None
    pod_spread: float = 0
    """The standard deviation of the logarithm of latency, from one pod to the next."""
    strict: bool = False
    """Whether its team calls a fifth more latency harm."""
    consumers: int = 0
    """A queue worker has some, and each takes one message at a time."""
    swing: float = 0.33
    """By how much the load rises and falls."""


class Bed(NamedTuple):
    services: tuple[Service, ...]
    step_seconds: int = 3
    history_steps: int = 160

    async def until(self, slot: float) -> None:
        await asyncio.sleep(max(slot * self.step_seconds - time.time(), 0))


SERVICES = (
    Service("stock", "java", 130, 12, 0.002, 0.001),
    Service("orders", "python", 120, 30, 0.003, 0.002, calls="stock"),
    Service("pricing", "python", 150, 18, 0.007, 0.0, lead_steps=8),
    Service("storefront", "node", 140, 40, 0.002, 0.001, calls="pricing", lead_steps=8),
    Service("search", "java", 110, 55, 0.02, 0.003, lead_steps=16),
    Service("profiles", "node", 200, 14, 0.004, 0.0005, lead_steps=24),
)

# For releases that go out together: a chain of three, and two callers of one callee.
CONNECTED = (
    Service("stock", "java", 60, 40, 0.002, 0.001),
    Service("orders", "python", 50, 12, 0.003, 0.002, calls="stock", call_share=0.8),
    Service("storefront", "node", 70, 10, 0.002, 0.001, calls="orders", call_share=0.7),
    Service("pricing", "python", 40, 30, 0.003, 0.0, lead_steps=20),
    Service("search", "python", 70, 14, 0.002, 0.003, "pricing", lead_steps=20, call_share=0.6),
    Service("profiles", "node", 80, 8, 0.004, 0.0005, "pricing", lead_steps=20, call_share=0.9),
)
CALLEE_STEPS, CALLER_STEPS, ROUND_STEPS = 18, 32, 42

# For a judge that learns from each service's earlier releases.
_APP = partial(Service, slow_share=0.003, error_share=0.001, pod_spread=0.05)
_STEADY = partial(_APP, pod_spread=0.015, strict=True)
_WORKER = partial(_APP, consumers=5, swing=0.1)
HABITUAL = (
    _APP("ledger", "java", 90, 19, habit=Habit("slow-start", 17, 3)),
    _APP("catalog", "node", 130, 18, lead_steps=5, habit=Habit("cache", 19, 5)),
    _STEADY("checkout", "python", 140, 40, lead_steps=10),
    _APP("gateway", "node", 220, 16, lead_steps=15, habit=Habit("drain", 7, 0.035)),
    _STEADY("billing", "java", 90, 41, lead_steps=20, habit=Habit("slow-start", 16, 2)),
    _WORKER("mailer", "python", 60, 39, lead_steps=25, habit=Habit("rebalance", 6)),
    _APP("search", "python", 110, 45, lead_steps=30, pod_spread=0.2),
    _APP("profiles", "node", 130, 21, lead_steps=35),
)
HABITS_BED, HABIT_STEPS = Bed(HABITUAL, step_seconds=2, history_steps=150), 30

# For faults that begin after the rollout. Each release stays until the stable pod is put back.
LASTING = (
    _APP("ledger", "java", 40, 19),
    _APP("catalog", "node", 45, 18, lead_steps=3),
    _APP("checkout", "python", 40, 40, lead_steps=6),
    _APP("gateway", "node", 55, 16, lead_steps=9),
    _APP("pricing", "python", 45, 14, lead_steps=12, error_share=0),
    _APP("billing", "java", 35, 41, lead_steps=15),
    _APP("mailer", "python", 35, 33, lead_steps=18),
    _APP("search", "python", 40, 55, lead_steps=21, slow_share=0.02),
    _APP("profiles", "node", 45, 21, lead_steps=24),
)
LATE_BED = Bed(LASTING, step_seconds=2, history_steps=120)
ROLLOUT_STEPS, STAY_STEPS, REVERT_STEPS = 12, 32, 8
