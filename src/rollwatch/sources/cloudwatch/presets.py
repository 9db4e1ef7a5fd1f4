"""Load balancers' target groups and Lambda functions: their metrics, services and versions."""

import re
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from cachetools import TTLCache, cached

from rollwatch.core.records import Floats
from rollwatch.errors import QueryError, UnavailableError, shown
from rollwatch.settings.cloudwatch import CloudWatchSettings
from rollwatch.sources.cloudwatch.api import Api, Dimensions, Statistic

ROLE = re.compile(r"-(blue|green|canary|stable|primary|preview|active)$")
ZONE = "AvailabilityZone"
BY_ZONE = ("request_rate", "error_rate", "latency_mean_ms")
LISTING_SECONDS = 60
# ListMetrics shows a new metric within 15 minutes of its first point, which is itself a few late.
UNLISTED_SECONDS = 20 * 60
ANSWERS = tuple(f"HTTPCode_Target_{digit}XX_Count" for digit in "2345")
# A 502 or a 504, or the 460 that is noted when a client gives up waiting.
OWN_ERRORS = ("HTTPCode_ELB_4XX_Count", "HTTPCode_ELB_5XX_Count")


class Formula(NamedTuple):
    name: str
    stat: str
    per: str | None = None
    scale: float = 1
    with_unanswered: bool = False
    """Whether the requests that a target group left unanswered are added to the count."""


class Unanswered(NamedTuple):
    """What shows how many of a target group's requests got no answer from it."""

    requests: Statistic
    answers: list[Statistic]
    balancer_requests: Statistic
    balancer_errors: list[Statistic]

    @classmethod
    def of(cls, group: Dimensions) -> "Unanswered":
        def sums(dimensions: Dimensions, *names: str) -> list[Statistic]:
            return [Statistic(TargetGroups.namespace, name, "Sum", dimensions) for name in names]

        balancer = tuple(pair for pair in group if pair[0] == "LoadBalancer")
        requests, *answers = sums(group, TargetGroups.requests, *ANSWERS)
        all_requests, *errors = sums(balancer, TargetGroups.requests, *OWN_ERRORS)
        return cls(requests, answers, all_requests, errors)

    @property
    def statistics(self) -> list[Statistic]:
        return [self.requests, *self.answers, self.balancer_requests, *self.balancer_errors]

    def per_step(self, found: Mapping[Statistic, Floats]) -> Floats:
        """NaN where only the requests have arrived so far.

        The balancer's own errors are not reported by group, but they bound the count: a request
        that became a WebSocket has no counted answer either, and did not fail.
        """
        answers, errors = (
            np.nansum([found[one] for one in part], axis=0)
            for part in (self.answers, self.balancer_errors)
        )
        gap = np.fmax(found[self.requests] - answers, 0)
        is_bounded = np.isfinite(found[self.balancer_requests]) | (errors > 0)
        unbounded = np.where((answers == 0) & (gap > 0), np.nan, gap)
        return np.where(is_bounded, np.minimum(gap, errors), unbounded)


class Preset(ABC):
    namespace: ClassVar[str]
    requests: ClassVar[str]
    formulas: ClassVar[dict[str, Formula]]

    def __init__(self, api: Api, settings: CloudWatchSettings) -> None:
        self._settings = settings
        kept = cached(TTLCache(1024, LISTING_SECONDS), lock=threading.Lock())
        self._listed = kept(
            lambda **only: api.dimensions(self.namespace, self.requests, (*only.items(),))
        )

    @abstractmethod
    def services(self) -> set[str]: ...

    @abstractmethod
    def versions(self, service: str) -> dict[str, list[Dimensions]]: ...

    @abstractmethod
    def parts(self, service: str, revision: str | None, since: int) -> list[Dimensions]:
        """Whose requests together are the revision's, or the whole service's, from a time on."""

    def zones(self, parts: Sequence[Dimensions]) -> dict[str, list[Dimensions]]:
        """The same parts in each availability zone."""
        return {}


class TargetGroups(Preset):
    """A revision is the name of a target group."""

    namespace, requests = "AWS/ApplicationELB", "RequestCount"
    formulas = {
        "request_rate": Formula(requests, "Sum"),
        "error_rate": Formula("HTTPCode_Target_5XX_Count", "Sum", requests, with_unanswered=True),
        "client_error_rate": Formula("HTTPCode_Target_4XX_Count", "Sum", requests),
        "connection_error_rate": Formula("TargetConnectionErrorCount", "Sum", requests),
        "latency_mean_ms": Formula("TargetResponseTime", "Average", scale=1000),
        "latency_p99_ms": Formula("TargetResponseTime", "p99", scale=1000),
    }

    def _service_of(self, group: str) -> str:
        named = self._settings.target_groups
        return next((one for one in named if group in named[one]), ROLE.sub("", group))

    def _groups(self) -> dict[str, dict[str, list[Dimensions]]]:
        found: dict[str, dict[str, list[Dimensions]]] = {}
        for dimensions in self._listed():
            if set(dimensions) == {"LoadBalancer", "TargetGroup"}:
                group = dimensions["TargetGroup"].removeprefix("targetgroup/").partition("/")[0]
                service = self._service_of(group)
                found.setdefault(service, {}).setdefault(group, []).append((*dimensions.items(),))
        return found

    def services(self) -> set[str]:
        return set(self._groups())

    def versions(self, service: str) -> dict[str, list[Dimensions]]:
        return self._groups().get(service, {})

    def parts(self, service: str, revision: str | None, since: int) -> list[Dimensions]:
        groups = self.versions(service)
        if revision is None:
            return [one for parts in groups.values() for one in parts]
        may_be_new = (
            self._service_of(revision) == service and time.time() - since < UNLISTED_SECONDS
        )
        if revision not in groups and may_be_new:
            raise UnavailableError(
                f"CloudWatch does not list the target group {shown(revision)} yet. A new one "
                "takes up to 15 minutes to show, and is then judged from the start"
            )
        if groups and revision not in groups:
            raise QueryError(
                f"CloudWatch lists no target group {shown(revision)} of {service}, only "
                f"{', '.join(groups)}. If revisions are no target groups, set "
                "cloudwatch.by_revision = false"
            )
        return groups.get(revision, [])

    def zones(self, parts: Sequence[Dimensions]) -> dict[str, list[Dimensions]]:
        found: dict[str, list[Dimensions]] = {}
        for dimensions in self._listed() if self._settings.by_zone else ():
            group = tuple(pair for pair in dimensions.items() if pair[0] != ZONE)
            if ZONE in dimensions and group in parts:
                found.setdefault(dimensions[ZONE], []).append((*dimensions.items(),))
        return found


class Functions(Preset):
    """A revision is the number of a version that runs behind the alias."""

    namespace, requests = "AWS/Lambda", "Invocations"
    formulas = {
        "request_rate": Formula(requests, "Sum"),
        "error_rate": Formula("Errors", "Sum", requests),
        "latency_mean_ms": Formula("Duration", "Average"),
        "latency_p99_ms": Formula("Duration", "p99"),
    }

    def services(self) -> set[str]:
        return {one["FunctionName"] for one in self._listed() if "FunctionName" in one}

    def versions(self, service: str) -> dict[str, list[Dimensions]]:
        listed = self._listed(Resource=f"{service}:{self._settings.alias}")
        numbers = {one["ExecutedVersion"] for one in listed if "ExecutedVersion" in one}
        return {number: self.parts(service, number, 0) for number in sorted(numbers)}

    def parts(self, service: str, revision: str | None, since: int) -> list[Dimensions]:
        dimensions = {"FunctionName": service}
        if revision is not None:
            alias = f"{service}:{self._settings.alias}"
            dimensions |= {"Resource": alias, "ExecutedVersion": revision}
        return [(*dimensions.items(),)]


PRESETS: dict[str, type[Preset]] = {"alb": TargetGroups, "lambda": Functions}
