"""The series of a service and of its versions, read from Datadog."""

import re
import time
from contextlib import closing
from string import Template
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.errors import InputError, QueryError, shown
from rollwatch.settings.datadog import TAG_TEXT, DatadogSettings
from rollwatch.sources.base import PING_SECONDS, Proposal
from rollwatch.sources.checking import recent_values
from rollwatch.sources.datadog.api import Api
from rollwatch.sources.hosted import HostedSource, share
from rollwatch.sources.presets import OF_A_PRESET, in_force

HITS = "sum:trace.$operation.hits{$tags}.as_count()"
UNTAGGED = "N/A"
ENTRY_SPANS = (
    *("http.request", "http.server.request", "grpc.server", "web.request", "servlet.request"),
    *("netty.request", "express.request", "flask.request", "django.request", "fastapi.request"),
    *("rack.request", "aspnet_core.request"),
)
SECONDS_BETWEEN_LOOKS_FOR_SERVICES = 3600


class Formula(NamedTuple):
    query: str
    per: str | None = None
    scale: float = 1
    per_second: bool = False


APM = {
    "request_rate": Formula(HITS, per_second=True),
    "error_rate": Formula("sum:trace.$operation.errors{$tags}.as_count()", HITS),
    "client_error_rate": Formula(
        "sum:trace.$operation.hits.by_http_status{$tags,http.status_class:4xx}.as_count()", HITS
    ),
    "latency_p50_ms": Formula("p50:trace.$operation{$tags}", scale=1000),
    "latency_p99_ms": Formula("p99:trace.$operation{$tags}", scale=1000),
}


def _tag(name: str, value: str) -> str:
    if not re.fullmatch(TAG_TEXT, value):
        raise QueryError(f"{shown(value)} cannot be the value of Datadog's tag {name}")
    return f"{name}:{value}"


class DatadogSource(HostedSource[DatadogSettings]):
    settings_class = DatadogSettings

    def __init__(self, settings: DatadogSettings) -> None:
        super().__init__(settings)
        self._has_preset = bool(settings.preset or not settings.metrics)
        own = {name: Formula(one.query, one.per) for name, one in settings.metrics.items()}
        self._formulas = in_force("datadog", APM if self._has_preset else {}, settings.without, own)
        self._api = Api(settings)

    def close(self) -> None:
        self._api.close()

    @property
    def definitions(self) -> dict[str, str]:
        return {
            name: OF_A_PRESET * (name not in self.settings.metrics)
            + " / ".join(filter(None, (one.query, one.per)))
            for name, one in self._formulas.items()
        }

    def _tells_apart(self, metric: str) -> bool:
        return "tags" in Template(self._formulas[metric].query).get_identifiers()

    def _render(self, template: str, name: str, revision: str | None) -> str:
        settings = self.settings
        tags = {"service": name, "env": settings.env, settings.version_tag: revision}
        return Template(template).substitute(
            tags=",".join(_tag(tag, value) for tag, value in tags.items() if value is not None),
            service=name,
            operation=settings.operations.get(name, settings.operation),
        )

    def _rows(
        self, name: str, revision: str | None, slots: range, step_seconds: int
    ) -> dict[str, Floats]:
        used = (text for one in self._formulas.values() for text in (one.query, one.per))
        templates = list(dict.fromkeys(filter(None, used)))
        queries = [self._render(template, name, revision) for template in templates]
        values = {}
        for template, found in zip(
            templates, self._api.series(queries, slots, step_seconds), strict=True
        ):
            if len(found) > 1:
                raise QueryError(
                    f"datadog.metrics: {template} gives {len(found)} series, where one is needed"
                )
            values[template] = next(iter(found.values()), np.full(len(slots), np.nan))
        return {
            metric: (share(values[one.query], values[one.per]) if one.per else values[one.query])
            * (one.scale / (step_seconds if one.per_second else 1))
            for metric, one in self._formulas.items()
        }

    def _by_tag(
        self, hits: list[str], tag: str, slots: range, step: int
    ) -> list[dict[str, Floats]]:
        queries = [one.replace("}.as_count", f"}} by {{{tag}}}.as_count") for one in hits]
        return [
            {
                tags[0].removeprefix(f"{tag}:"): values
                for tags, values in found.items()
                if tags and tags[0] != f"{tag}:{UNTAGGED}" and (values > 0).any()
            }
            for found in self._api.series(queries, slots, step)
        ]

    def services_of(self, operations: list[str], start: int, end: int) -> list[set[str]]:
        """For each name of an entry span, the services that have served requests under it."""
        step, env = SECONDS_BETWEEN_LOOKS_FOR_SERVICES, self.settings.env
        tags = _tag("env", env) if env else "*"
        hits = [Template(HITS).substitute(operation=one, tags=tags) for one in operations]
        found = self._by_tag(hits, "service", range(start // step, -(-end // step)), step)
        return [set(services) for services in found]

    def find_services(self, start: int, end: int) -> tuple[str, ...]:
        if not self._has_preset:
            raise InputError("set services under [datadog]")
        operations = sorted({self.settings.operation, *self.settings.operations.values()})
        return tuple(sorted(set().union(*self.services_of(operations, start, end))))

    def revisions(self, service: str, first: int, end: int, step_seconds: int) -> dict[str, Floats]:
        if not (self._has_preset and self.settings.by_revision):
            return {}
        hits = [self._render(HITS, self._name_of(service), None)]
        return self._by_tag(hits, self.settings.version_tag, range(first, end), step_seconds)[0]

    def proposals(self, start: int, end: int) -> list[Proposal]:
        names = list(dict.fromkeys([self.settings.operation, *ENTRY_SPANS]))
        found = dict(zip(names, self.services_of(names, start, end), strict=True))
        usual, *rarer = sorted(found, key=lambda name: -len(found[name]))
        if not found[usual]:
            raise InputError(
                f"{self._api.name} has no APM traces under {', '.join(names)}. Set "
                "ROLLWATCH_DATADOG__OPERATION to the name of your services' entry span"
            )
        others = {one: name for name in reversed(rarer) for one in found[name] - found[usual]}
        proposed = [
            Proposal("Hits, errors and latency from APM, by version.", "preset", "apm"),
            Proposal("The entry span of most services.", "operation", usual),
            Proposal(
                "Services with another entry span.", "operations", dict(sorted(others.items()))
            ),
        ]
        unset = (
            [] if self.settings.env else [Proposal('To read one environment, set env = "prod".')]
        )
        return [*(one for one in proposed if one.value), *unset]

    def ping(self) -> None:
        impatient = {"retries": 0, "timeout_seconds": PING_SECONDS}
        now = int(time.time()) // 60
        with closing(Api(self.settings.model_copy(update=impatient))) as api:
            api.series([self._render(HITS, "any", None)], range(now - 1, now), 60)

    def check(self) -> str:
        return recent_values(self, self._api.name)
