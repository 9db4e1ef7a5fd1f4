"""What each series means: from the user's rules where there are any, else from its name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Floats, SeriesKey, ServiceFrame
from rollwatch.numerics.counters import is_counter
from rollwatch.settings.decision import DecisionSettings, MetricRule, Policy


class Kind(IntEnum):
    UNKNOWN = 0
    ERRORS = 1
    SUCCESS = 2
    LATENCY = 3
    CRASHES = 4
    LOAD = 5
    HEADROOM = 6
    TRAFFIC = 7


# The first kind with a word in the name wins, so `request_errors` is no traffic.
WORDS = (
    (Kind.HEADROOM, r"free|available|idle|remaining|ready|healthy"),
    (Kind.CRASHES, r"restarts?|crash(es)?|oom(kills?|killed)?|panics?"),
    (Kind.ERRORS, r"err(ors?)?|fail(s|ed|ures?)?|[45]xx|exceptions?|timeouts?"),
    (Kind.SUCCESS, r"success|availability|apdex"),
    (Kind.LATENCY, r"latency|duration|response time|rtt"),
    (Kind.LOAD, r"cpu|mem(ory)?|heap|rss|queue|backlog|lag|throttl\w+|saturation|gc"),
    (Kind.UNKNOWN, r"size|bytes|flight|inflight|active|pending|concurrent"),
    (Kind.LATENCY, r"p(50|75|90|95|99|999)"),
    (Kind.TRAFFIC, r"requests|reqs|(request|req) (count|rate|volume|total)|rps|qps|traffic"),
)
PER_SECOND = r"rps|qps|rate|per (s|sec|second)"
STAYING_STEPS = 10
BAD_WHEN_LOW = (Kind.SUCCESS, Kind.HEADROOM)
MEASURED_ON_REQUESTS = (Kind.ERRORS, Kind.SUCCESS, Kind.LATENCY)


def _has(pattern: str, metric: str) -> bool:
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", metric).lower()
    return re.search(rf"\b({pattern})\b", words) is not None


@dataclass(frozen=True)
class Role:
    kind: Kind
    bad_up: bool
    bad_down: bool
    absent_means_zero: bool
    counter: bool | None
    named_as_counter: bool
    per_second: bool
    declared_traffic: bool
    lowest: float
    highest: float


@lru_cache(maxsize=8192)
def _role(metric: str, rule: MetricRule | None) -> Role:
    rule = rule or MetricRule()
    kind = next((kind for kind, words in WORDS if _has(words, metric)), Kind.UNKNOWN)
    declared_traffic = rule.traffic in ("per_step", "per_second")
    if declared_traffic:
        kind = Kind.TRAFFIC
    elif kind == Kind.TRAFFIC and rule.traffic == "no":
        kind = Kind.UNKNOWN
    usual = {Kind.UNKNOWN: "both", Kind.TRAFFIC: "never"} | dict.fromkeys(BAD_WHEN_LOW, "down")
    bad = rule.bad or usual.get(kind, "up")
    return Role(
        kind=kind,
        bad_up=bad in ("up", "both"),
        bad_down=bad in ("down", "both"),
        absent_means_zero=bool(rule.absent_means_zero),
        counter=rule.counter,
        named_as_counter=metric.lower().endswith("_total"),
        per_second=rule.traffic == "per_second" if declared_traffic else _has(PER_SECOND, metric),
        declared_traffic=declared_traffic,
        lowest=-np.inf if rule.min is None else rule.min,
        highest=np.inf if rule.max is None else rule.max,
    )


def role_of(metric: str, policy: Policy) -> Role:
    """Rules with `*` apply in their order, and the metric's own rule last."""
    rules = [
        rule
        for pattern, rule in policy.metrics.items()
        if "*" in pattern and fnmatchcase(metric, pattern)
    ]
    if metric in policy.metrics:
        rules.append(policy.metrics[metric])
    keys = {key: value for rule in rules for key, value in rule if value is not None}
    return _role(metric, MetricRule(**keys) if keys else None)


def _counts_up(role: Role, history: Floats) -> bool:
    if role.counter is not None:
        return role.counter
    # Memory that has grown all week is a gauge all the same.
    if role.kind in (Kind.LOAD, Kind.HEADROOM, Kind.LATENCY) and not role.named_as_counter:
        return False
    # Restarts are too rare to show a total's rises, but a total stays up and a count does not.
    stays_up = role.kind == Kind.CRASHES and bool((history[-STAYING_STEPS:] > 0).all())
    values = np.require(history, np.float64, ("C", "W"))
    return bool(is_counter(values, role.named_as_counter or stays_up))


def counters_in(frame: ServiceFrame, decision: DecisionSettings) -> list[str]:
    """The metrics of a service that are taken for running totals."""
    policy = decision.policy_for(frame.service)
    return [
        metric
        for metric, values in zip(frame.metrics, frame.values, strict=True)
        if _counts_up(role_of(metric, policy), values)
    ]


class Roles:
    """The roles of a rollout's series, as arrays for the kernels."""

    def __init__(
        self, series: Sequence[SeriesKey], history: Floats, decision: DecisionSettings
    ) -> None:
        self.services = sorted({key.service for key in series})
        self.policies = [decision.policy_for(service) for service in self.services]
        self.service = np.array([self.services.index(key.service) for key in series], np.int64)
        roles = [
            role_of(key.metric, self.policies[owner])
            for key, owner in zip(series, self.service, strict=True)
        ]

        def column(name: str, dtype: type) -> NDArray[Any]:
            return np.array([getattr(role, name) for role in roles], dtype)

        self.kind = column("kind", np.int64)
        self.bad_up = column("bad_up", bool)
        self.bad_down = column("bad_down", bool)
        self.absent_means_zero = column("absent_means_zero", bool)
        self.per_second = column("per_second", bool)
        self.declared_traffic = column("declared_traffic", bool)
        self.lowest = column("lowest", float)
        self.highest = column("highest", float)
        self.on_requests = np.array([role.kind in MEASURED_ON_REQUESTS for role in roles], bool)
        self.counter = np.array(list(map(_counts_up, roles, history)), bool)

    def per_service(self, setting: str, dtype: type) -> NDArray[Any]:
        return np.array([getattr(policy, setting) for policy in self.policies], dtype)
