"""Where to look next: the query of each series at fault, the team's logs, and the commit."""

from collections.abc import Iterator, Sequence
from typing import Any

from rollwatch.core.slices import REST, slice_of
from rollwatch.core.time import iso
from rollwatch.core.url_templates import METADATA, filled, names_in
from rollwatch.service.deployments.verdicts import Link, Verdict
from rollwatch.settings import Settings
from rollwatch.settings.links import AT_FAULT, OF_THE_SCOPE
from rollwatch.sources.base import Ask, MetricsSource, Query
from rollwatch.store.deployments import Record

# A query's address is a kilobyte or two, and a verdict is polled.
MOST_QUERIES = 20
Series = tuple[str, str]


def _at_fault(said: Verdict) -> list[Series]:
    failed = [(one["service"], one["metric"]) for one in said.checks if one["result"] == "fail"]
    return [*((one.service, one.metric) for one in said.evidence), *failed]


def _warned_of(said: Verdict) -> list[Series]:
    return [(one["service"], one["metric"]) for one in said.warnings]


def _span(record: Record) -> tuple[int, int]:
    return record.begins, max(record.end, record.begins + record.step_seconds)


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _values(
    record: Record, service: str, metrics: Sequence[str], settings: Settings
) -> dict[str, str]:
    """The first of the metrics that is of a pod gives `$pod`, and so on. With none, it is empty."""
    values = {f"{METADATA}{key}": _text(one) for key, one in record.metadata.items() if one != ""}
    values |= {"service": service, "deployment_id": record.id, **dict.fromkeys(AT_FAULT, "")}
    for name, at in zip(("start", "end"), _span(record), strict=True):
        values |= {name: iso(at), f"{name}_s": str(at), f"{name}_ms": str(1000 * at)}
    workload, _, namespace = service.rpartition(".")
    values["cluster"], values["workload"] = settings.source.cluster, workload or service
    values["namespace"] = namespace if workload else settings.prometheus.namespace
    values |= {name: record.scope[name] for name in OF_THE_SCOPE if record.scope.get(name)}
    for part in filter(None, map(slice_of, reversed(metrics))):
        if part.value != REST:
            values[part.dimension] = part.value
            values |= {"node": part.node or ""} if part.dimension == "pod" else {}
    return values


def _address(query: Query, values: dict[str, str], settings: Settings) -> str | None:
    own = settings.links.prometheus if query.source == "prometheus" else None
    if own and "query" in names_in(own):
        return filled(own, values | {"query": query.text})
    site = filled(own, values) if own else query.site
    return site and site.rstrip("/") + query.page


def _queries(
    record: Record, series: Sequence[Series], source: MetricsSource[Any], settings: Settings
) -> Iterator[Link]:
    step, scope = record.step_seconds, {**record.scope, "start": str(record.start)}
    first, end = (at // step for at in _span(record))
    for service, metric in series[:MOST_QUERIES]:
        query = source.query_of(Ask("live", service, first, end, step, scope), metric)
        if url := query and _address(query, _values(record, service, [metric], settings), settings):
            text = f"{service} {metric}" if len(record.services) > 1 else metric
            yield Link(kind="query", text=text, url=url, service=service, metric=metric)


def _of_the_team(record: Record, faults: Sequence[Series], settings: Settings) -> Iterator[Link]:
    """For the services at fault, or with none for all."""
    for service in dict.fromkeys([name for name, _ in faults] or record.services):
        own = [metric for name, metric in faults if name == service]
        values = _values(record, service, own, settings)
        if url := settings.links.logs and filled(settings.links.logs, values):
            pod = "pod" in names_in(settings.links.logs or "") and values["pod"]
            yield Link(kind="logs", text=f"Logs of {pod or service}", url=url, service=service)
        if url := settings.links.commit and filled(settings.links.commit, values):
            yield Link(kind="commit", text=f"Commit of {service}", url=url, service=service)


def links_of(
    record: Record, said: Verdict, source: MetricsSource[Any] | None, settings: Settings
) -> list[Link]:
    """Asks the source nothing, so a verdict has its links during an outage too."""
    if source is None and not (settings.links.logs or settings.links.commit):
        return []
    faults = [one for one in _at_fault(said) if one[0] in record.services]
    warned = [one for one in _warned_of(said) if one[0] in record.services and one[1]]
    found: list[Link] = []
    if source is not None and record.source == settings.source_name:
        found += _queries(record, list(dict.fromkeys(faults + warned)), source, settings)
    if settings.links.logs or settings.links.commit:
        found += {one.url: one for one in _of_the_team(record, faults, settings)}.values()
    return found
