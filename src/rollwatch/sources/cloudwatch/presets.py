"""Load balancers' target groups and Lambda functions: their metrics, services and versions."""

import re
import threading
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from cachetools import TTLCache, cached

from rollwatch.errors import QueryError, shown
from rollwatch.settings.cloudwatch import CloudWatchSettings
from rollwatch.sources.cloudwatch.api import Api, Dimensions

ROLE = re.compile(r"-(blue|green|canary|stable|primary|preview|active)$")
LISTING_SECONDS = 60


class Formula(NamedTuple):
    name: str
    stat: str
    per: str | None = None
    scale: float = 1


class Preset(ABC):
    namespace: ClassVar[str]
    requests: ClassVar[str]
    formulas: ClassVar[dict[str, Formula]]

    def __init__(self, api: Api, settings: CloudWatchSettings) -> None:
        self._settings = settings
        kept = cached(TTLCache(1024, LISTING_SECONDS), lock=threading.Lock())
        self._listed = kept(lambda **only: api.dimensions(self.namespace, self.requests, **only))

    @abstractmethod
    def services(self) -> set[str]: ...

    @abstractmethod
    def versions(self, service: str) -> dict[str, list[Dimensions]]: ...

    @abstractmethod
    def parts(self, service: str, revision: str | None) -> list[Dimensions]:
        """Whose requests together are the revision's, or the whole service's."""


class TargetGroups(Preset):
    """A revision is the name of a target group."""

    namespace, requests = "AWS/ApplicationELB", "RequestCount"
    formulas = {
        "request_rate": Formula(requests, "Sum"),
        "error_rate": Formula("HTTPCode_Target_5XX_Count", "Sum", requests),
        "client_error_rate": Formula("HTTPCode_Target_4XX_Count", "Sum", requests),
        "connection_error_rate": Formula("TargetConnectionErrorCount", "Sum", requests),
        "latency_mean_ms": Formula("TargetResponseTime", "Average", scale=1000),
        "latency_p99_ms": Formula("TargetResponseTime", "p99", scale=1000),
    }

    def _groups(self) -> dict[str, dict[str, list[Dimensions]]]:
        named = self._settings.target_groups
        owners = {group: service for service, groups in named.items() for group in groups}
        found: dict[str, dict[str, list[Dimensions]]] = {}
        for dimensions in self._listed():
            if set(dimensions) == {"LoadBalancer", "TargetGroup"}:
                group = dimensions["TargetGroup"].removeprefix("targetgroup/").partition("/")[0]
                service = owners.get(group) or ROLE.sub("", group)
                found.setdefault(service, {}).setdefault(group, []).append((*dimensions.items(),))
        return found

    def services(self) -> set[str]:
        return set(self._groups())

    def versions(self, service: str) -> dict[str, list[Dimensions]]:
        return self._groups().get(service, {})

    def parts(self, service: str, revision: str | None) -> list[Dimensions]:
        groups = self.versions(service)
        if revision is None:
            return [one for parts in groups.values() for one in parts]
        if groups and revision not in groups:
            raise QueryError(
                f"CloudWatch lists no target group {shown(revision)} of {service}, only "
                f"{', '.join(groups)}. If revisions are no target groups, set "
                "cloudwatch.by_revision = false"
            )
        return groups.get(revision, [])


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
        return {number: self.parts(service, number) for number in sorted(numbers)}

    def parts(self, service: str, revision: str | None) -> list[Dimensions]:
        dimensions = {"FunctionName": service}
        if revision is not None:
            alias = f"{service}:{self._settings.alias}"
            dimensions |= {"Resource": alias, "ExecutedVersion": revision}
        return [(*dimensions.items(),)]


PRESETS: dict[str, type[Preset]] = {"alb": TargetGroups, "lambda": Functions}
