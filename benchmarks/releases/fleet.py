"""The test bed's services."""

from typing import NamedTuple

NAMESPACE = "bed"
STEP_SECONDS = 3
HISTORY_STEPS, RELEASE_STEPS, PAUSE_STEPS = 160, 22, 10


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
