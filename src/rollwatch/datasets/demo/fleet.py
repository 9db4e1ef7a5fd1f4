"""The demo's services, and how much of them is generated."""

from dataclasses import dataclass

from rollwatch.core.time import DAY
from rollwatch.errors import InputError

# Monday 2 March 2026, 00:00 UTC.
BEGINNING = 1_772_409_600

DECIMALS = {
    "requests": 0,
    "error_rate": 6,
    "latency_p50_ms": 2,
    "latency_p99_ms": 1,
    "cpu_cores": 3,
    "memory_mb": 1,
    "restarts": 0,
}


@dataclass(frozen=True)
class Service:
    """What is usual for one service. Traffic is the whole service's; resources are one pod's."""

    name: str
    requests_per_second: float
    error_rate: float
    latency_p50_ms: float
    latency_p99_ms: float
    cpu_cores: float
    memory_mb: float
    replicas: int
    busiest_hour: int
    warm_up: float
    """How hard a cold start hits: near 1 for a JVM, near 0 for a small binary."""
    batch_hour: int | None = None
    habit: str | None = None
    """What it does at every start, by its name in `habits.py`."""


SERVICES = (
    Service("cart", 95, 0.002, 11, 48, 0.35, 310, 6, 19, 0.3),
    Service("catalog", 640, 0.03, 38, 230, 2.6, 5900, 24, 18, 1.0, batch_hour=3),
    Service("checkout", 22, 0.0, 240, 1150, 0.9, 1450, 8, 19, 0.8),
    Service("payments", 14, 0.011, 520, 2900, 0.22, 780, 4, 19, 0.6, batch_hour=23, habit="drain"),
    Service("search", 310, 0.0006, 72, 610, 5.8, 14200, 16, 17, 0.9, batch_hour=5, habit="cache"),
    Service("shipping", 6, 0.0, 130, 420, 0.06, 96, 2, 11, 0.15),
    Service("auth", 1900, 0.055, 2.4, 13, 1.3, 180, 30, 9, 0.1, habit="uneven_pods"),
    Service("recommendations", 170, 0.004, 95, 340, 3.4, 8700, 12, 20, 0.7, 14, habit="slow_start"),
)


@dataclass(frozen=True)
class Size:
    """How much is generated. The first day has no deployments, so that all have a history."""

    services: int = len(SERVICES)
    days: int = 9
    step_seconds: int = 60
    deployments: int = 1000
    """How many are tried. One that would overlap another of the same service is dropped."""
    fault_share: float = 0.12
    reviewed_share: float = 0.25
    """Of the deployments that went well. The rest are left to the bot."""

    def __post_init__(self) -> None:
        if not 1 <= self.services <= len(SERVICES) or self.days < 2:
            raise InputError(f"the demo needs 1 to {len(SERVICES)} services and 2 days or more")

    @property
    def steps_a_day(self) -> int:
        return DAY // self.step_seconds

    @property
    def steps(self) -> int:
        return self.days * self.steps_a_day

    def time_of(self, step: int) -> int:
        return BEGINNING + step * self.step_seconds


FULL = Size()
TINY = Size(services=3, days=3, deployments=170, fault_share=0.25, reviewed_share=0.9)
