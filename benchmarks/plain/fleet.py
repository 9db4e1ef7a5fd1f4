"""The services, with their routes or queues, and the clock of a recording."""

import math
from typing import Literal, NamedTuple

STEP_SECONDS, SCRAPE_SECONDS = 4, 2
SETTLING_STEPS, HISTORY_STEPS, RELEASE_STEPS, PAUSE_STEPS = 4, 48, 25, 8
# The share of their time that a queue's consumers are busy, with no canary beside them.
BUSY = 0.3


class Part(NamedTuple):
    """A route or a queue. `label` is what the metrics call it, which a release may change."""

    label: str
    share: float
    wait_ms: float
    bytes: float = 0
    consumers: int = 0


class Service(NamedTuple):
    name: str
    scheme: Literal["client", "otel", "jobs", "tasks"]
    log_format: Literal["json", "logfmt", "text"]
    replicas: int
    rate: float
    """Requests or jobs a second."""
    error_share: float
    parts: tuple[Part, ...]
    """The busiest first."""
    counts_logs: bool = False

    @property
    def is_worker(self) -> bool:
        return self.scheme in ("jobs", "tasks")

    def node(self, replica: int) -> str:
        """Each service has nodes of its own, so that a bad one touches no other release."""
        return f"ip-10-0-{SERVICES.index(self) + 1}-{replica + 11}"


def _routes(*rows: tuple[str, float, float, float]) -> tuple[Part, ...]:
    return tuple(Part(*row) for row in rows)


def _queues(jobs_a_pod: float, *rows: tuple[str, float, float]) -> tuple[Part, ...]:
    return tuple(
        Part(name, share, ms, consumers=math.ceil(jobs_a_pod * share * ms / 1000 / BUSY))
        for name, share, ms in rows
    )


ORDERS = _routes(
    ("/orders/{id}", 0.58, 18, 1400),
    ("/orders", 0.26, 45, 5200),
    ("/orders/{id}/items", 0.08, 110, 2600),
    ("/checkout", 0.05, 160, 700),
    ("/orders/{id}/cancel", 0.02, 70, 300),
    ("/refunds", 0.01, 120, 450),
)
CATALOG = _routes(
    ("/products/{sku}", 0.7, 9, 2100),
    ("/categories", 0.15, 14, 3800),
    ("/recommendations", 0.07, 85, 6000),
    ("/reviews", 0.04, 40, 4400),
    ("/brands", 0.03, 12, 900),
    ("/sitemap", 0.01, 210, 15_000),
)
ACCOUNTS = _routes(
    ("/session", 0.8, 7, 260),
    ("/profile", 0.11, 22, 1100),
    ("/login", 0.06, 140, 520),
    ("/signup", 0.02, 190, 480),
    ("/password-reset", 0.01, 60, 180),
)
SEARCH = _routes(
    ("/suggest", 0.55, 15, 800),
    ("/query", 0.34, 75, 7000),
    ("/facets", 0.08, 150, 3000),
    ("/similar", 0.02, 95, 4200),
    ("/synonyms", 0.01, 20, 650),
)
PAYMENTS = _routes(
    ("/v1/methods", 0.45, 25, 950),
    ("/v1/quotes", 0.3, 55, 600),
    ("/v1/charges", 0.09, 240, 850),
    ("/v1/balance", 0.07, 30, 220),
    ("/v1/webhooks", 0.04, 16, 120),
    ("/v1/invoices", 0.025, 130, 9000),
    ("/v1/payouts", 0.015, 180, 560),
    ("/v1/disputes", 0.01, 90, 1700),
)
SHIPPING = _routes(
    ("/api/tracking/{code}", 0.64, 28, 1300),
    ("/api/rates", 0.25, 65, 1900),
    ("/api/labels", 0.07, 200, 12_000),
    ("/api/pickups", 0.03, 50, 400),
    ("/api/customs", 0.01, 100, 2400),
)
MAIL = _queues(30 / 3, ("receipts", 0.7, 80), ("digests", 0.24, 220), ("invites", 0.06, 120))
MEDIA = _queues(24 / 4, ("thumbnails", 0.75, 140), ("previews", 0.19, 420), ("archives", 0.06, 600))
LEDGER = _queues(
    28 / 3, ("postings", 0.6, 45), ("audits", 0.25, 110), ("exports", 0.1, 380), ("taxes", 0.05, 90)
)
SERVICES = (
    Service("orders", "client", "json", 4, 105, 0.001, ORDERS, counts_logs=True),
    Service("catalog", "otel", "logfmt", 3, 115, 0.0005, CATALOG),
    Service("accounts", "client", "text", 3, 105, 0.0, ACCOUNTS),
    Service("search", "otel", "json", 4, 100, 0.003, SEARCH),
    Service("payments", "client", "logfmt", 4, 100, 0.002, PAYMENTS),
    Service("shipping", "otel", "text", 3, 100, 0.001, SHIPPING, counts_logs=True),
    Service("mailer", "jobs", "text", 3, 30, 0.004, MAIL),
    Service("media", "jobs", "json", 4, 24, 0.002, MEDIA),
    Service("ledger", "tasks", "logfmt", 3, 28, 0.001, LEDGER),
)
