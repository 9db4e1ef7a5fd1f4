"""The series of a service and of its versions, read from Datadog."""

import re
import threading
import time
from collections import Counter
from contextlib import closing
from string import Template

import numpy as np
from cachetools import TTLCache, cached

from rollwatch.core.records import Floats
from rollwatch.core.slices import slice_of, sliced, whole_of
from rollwatch.core.time import HOUR
from rollwatch.errors import InputError, QueryError, shown
from rollwatch.settings.datadog import TAG_TEXT, DatadogSettings
from rollwatch.sources.base import PING_SECONDS, Ask, KindOf, Proposal, Query
from rollwatch.sources.checking import recent_values
from rollwatch.sources.datadog import formulas
from rollwatch.sources.datadog.api import Api, Found
from rollwatch.sources.datadog.formulas import HITS, Tags, grouped
from rollwatch.sources.datadog.pages import explorer
from rollwatch.sources.datadog.spans import RECENT_HOURS, SERVER_SPANS, candidates, entry_span
from rollwatch.sources.hosted import HostedSource, dimension_among, share, slice_labels
from rollwatch.sources.presets import OF_A_PRESET, in_force

UNTAGGED = "N/A"
SPAN_CACHE_SECONDS = 300
LONGEST_TAG = 200


def _tag(name: str, value: str) -> str:
    if not re.fullmatch(TAG_TEXT, value):
        raise QueryError(f"{shown(value)} cannot be the value of Datadog's tag {name}")
    return f"{name}:{value}"


def _as_stored(name: str, version: str) -> str:
    """Datadog keeps `1.4.2+Build7` as `1.4.2_build7`."""
    plain = re.sub(r"(?:[^\w./:-]|_)+", "_", version.lower())
    return plain[: LONGEST_TAG - len(name) - 1].rstrip("_") or version


def _named(metric: str, query: str, tags: Tags, found: Found) -> dict[str, Floats]:
    """One query's series by their names. What lacks the tags is only a part of the whole."""
    if not tags:
        if len(found) > 1:
            raise QueryError(
                f"datadog.metrics: {query} gives {len(found)} series, where one is needed"
            )
        return dict(zip([metric], found.values(), strict=False))
    named = {}
    for group, row in found.items():
        given = {key: value for key, _, value in (pair.partition(":") for pair in group)}
        values = {tag: "" if given.get(tag) == UNTAGGED else given.get(tag, "") for tag in tags}
        if (labels := slice_labels(values))[dimension_among(tags)]:
            named[sliced(metric, labels)] = row
    return named


def _with_nodes(rows: dict[str, Floats]) -> dict[str, Floats]:
    """Latencies have no `host` tag, so their pods take the node that the counts have."""
    pods = {name: one for name in rows if (one := slice_of(name)) and one.dimension == "pod"}
    nodes = {one.value: one.node for one in pods.values() if one.node}
    names = {
        name: sliced(one.whole, {"pod": one.value, "node": nodes[one.value]})
        for name, one in pods.items()
        if not one.node and one.value in nodes
    }
    return {names.get(name, name): row for name, row in rows.items()}


class DatadogSource(HostedSource[DatadogSettings]):
    settings_class = DatadogSettings

    def __init__(self, settings: DatadogSettings) -> None:
        super().__init__(settings)
        self._has_preset = bool(settings.preset or not settings.metrics)
        fixed = ("service", "env", settings.version_tag)
        own = {name: formulas.own(name, one, fixed) for name, one in settings.metrics.items()}
        ready = formulas.ready(settings.split_by) if self._has_preset else {}
        self._formulas = in_force("datadog", ready, settings.without, own)
        self._api = Api(settings)
        self._candidates = candidates(settings.operation)
        kept = cached(TTLCache(4096, SPAN_CACHE_SECONDS), lock=threading.Lock())
        self._span_in = kept(self._find_span)
        kept_apart = cached(TTLCache(4096, SPAN_CACHE_SECONDS), lock=threading.Lock())
        self._environments_of = kept_apart(self._find_environments)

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

    def _adds_up(self, metric: str) -> bool:
        one = self._formulas[metric]
        return one.query.lstrip().startswith(("sum:", "count:")) and not (
            one.per or re.search(r"[})]\s*/", one.query)
        )

    def _render(self, template: str, name: str, revision: str | None, span: str) -> str:
        tag = self.settings.version_tag
        version = revision and _as_stored(tag, revision)
        tags = {"service": name, "env": self.settings.env, tag: version}
        return Template(template).substitute(
            tags=",".join(_tag(tag, value) for tag, value in tags.items() if value is not None),
            service=name,
            operation=span,
        )

    def _find_span(self, name: str, hours: range) -> str | None:
        queries = [self._render(HITS, name, None, span) for span in self._candidates]
        answers = zip(self._candidates, self._api.series(queries, hours, HOUR), strict=True)
        hits = {span: row for span, found in answers for row in found.values()}
        return entry_span(hits, self.settings.operation)

    def _span_of(self, name: str, slots: range, step_seconds: int) -> str:
        """All versions of a service are read under one span, so that they can be compared."""
        if not self._has_preset or name in self.settings.operations:
            return self.settings.operations.get(name, "")
        end = -(-slots.stop * step_seconds // HOUR)
        hours = range(min(slots.start * step_seconds // HOUR, end - RECENT_HOURS), end)
        # With no hits yet, any span will do that cannot be a client's.
        return self._span_in(name, hours) or SERVER_SPANS[0]

    def _environments(self, hits: list[str], hours: range) -> list[str]:
        """The busiest first."""
        totals = Counter[str]()
        for found in self._by_tag(hits, "env", hours, HOUR):
            totals.update({env: int(np.nansum(row)) for env, row in found.items()})
        return [env for env, _ in totals.most_common()]

    def _find_environments(self, name: str, span: str, end_hour: int) -> list[str]:
        hits = self._render(HITS, name, None, span)
        return self._environments([hits], range(end_hour - RECENT_HOURS, end_hour))

    def _check_environment(self, name: str, span: str, end: int) -> None:
        """Counted together, a version's traffic in staging would vouch for it in production."""
        if self._has_preset and self.settings.env is None:
            found = self._environments_of(name, span, -(-end // HOUR))
            if len(found) > 1:
                raise QueryError(
                    f"{name} runs in the environments {', '.join(found)}: set datadog.env to the "
                    "one whose rollouts are judged"
                )

    def _rows(
        self, name: str, revision: str | None, slots: range, step_seconds: int, pods: bool
    ) -> dict[str, Floats]:
        parts = [
            (metric, one, tags)
            for metric, one in self._formulas.items()
            for tags in ((), *one.splits)
            if pods or dimension_among(tags) != "pod"
        ]
        used = ((text, tags) for _, one, tags in parts for text in (one.query, one.per) if text)
        asked = list(dict.fromkeys(used))
        span = self._span_of(name, slots, step_seconds)
        self._asked.put(name, span, 1)
        self._check_environment(name, span, slots.stop * step_seconds)
        templates = (grouped(text, tags) if tags else text for text, tags in asked)
        queries = [self._render(template, name, revision, span) for template in templates]
        # In one request, since the rate limit counts requests.
        found = dict(zip(asked, self._api.series(queries, slots, step_seconds), strict=True))
        rows, nothing = dict[str, Floats](), np.full(len(slots), np.nan)
        for metric, one, tags in parts:
            values = _named(metric, one.query, tags, found[one.query, tags])
            if one.per:
                totals = _named(metric, one.per, tags, found[one.per, tags])
                values = {key: share(values.get(key, nothing), row) for key, row in totals.items()}
            scale = one.scale / (step_seconds if one.per_second else 1)
            rows |= {key: row * scale for key, row in values.items()}
        return dict.fromkeys(self._formulas, nothing) | _with_nodes(rows)

    def query_of(self, ask: Ask, metric: str) -> Query | None:
        name, part = self._name_of(ask.service), slice_of(metric)
        one, span = self._formulas.get(whole_of(metric)), self._asked.get(name)
        if one is None or span is None or self.settings.site is None:
            return None
        own = (tags for tags in one.splits if part and dimension_among(tags) == part.dimension)
        template = grouped(one.query, tags) if (tags := next(own, ())) else one.query
        try:
            query = self._render(template, name, self._revision_in(ask.scope), span)
        except QueryError:
            return None
        return explorer(self.settings.site, query, ask)

    def _by_tag(
        self, hits: list[str], tag: str, slots: range, step: int
    ) -> list[dict[str, Floats]]:
        queries = [grouped(one, (tag,)) for one in hits]
        return [
            {
                tags[0].removeprefix(f"{tag}:"): values
                for tags, values in found.items()
                if tags and tags[0] != f"{tag}:{UNTAGGED}" and (values > 0).any()
            }
            for found in self._api.series(queries, slots, step)
        ]

    def _entry_spans(self, start: int, end: int) -> dict[str, str]:
        """Each service that has served requests between two times, and the span that shows it."""
        settings = self.settings
        spans = list(dict.fromkeys([*self._candidates, *settings.operations.values()]))
        tags = _tag("env", settings.env) if settings.env else "*"
        queries = [Template(HITS).substitute(operation=span, tags=tags) for span in spans]
        answers = self._by_tag(queries, "service", range(start // HOUR, -(-end // HOUR)), HOUR)
        hits: dict[str, dict[str, Floats]] = {}
        for span, services in zip(spans, answers, strict=True):
            for name, row in services.items():
                if span in self._candidates or settings.operations.get(name) == span:
                    hits.setdefault(name, {})[span] = row
        chosen = {
            name: settings.operations.get(name) or entry_span(own, settings.operation)
            for name, own in sorted(hits.items())
        }
        return {name: span for name, span in chosen.items() if span}

    def find_services(self, start: int, end: int) -> tuple[str, ...]:
        if not self._has_preset:
            raise InputError("set services under [datadog]")
        return tuple(self._entry_spans(start, end))

    def revisions(self, service: str, first: int, end: int, step_seconds: int) -> dict[str, Floats]:
        if not (self._has_preset and self.settings.by_revision):
            return {}
        name, slots = self._name_of(service), range(first, end)
        hits = [self._render(HITS, name, None, self._span_of(name, slots, step_seconds))]
        return self._by_tag(hits, self.settings.version_tag, slots, step_seconds)[0]

    def proposals(self, start: int, end: int, kind_of: KindOf) -> list[Proposal]:
        if not (spans := self._entry_spans(start, end)):
            raise InputError(
                f"{self._api.name} has no APM traces under {', '.join(self._candidates)}. Set "
                "ROLLWATCH_DATADOG__OPERATION to the name of your services' entry span"
            )
        shared = Counter(spans.values()).most_common()
        found = ", ".join(f"{span} for {count}" for span, count in shared)
        proposed = [
            Proposal("Hits, errors and latency from APM, by version and route.", "preset", "apm"),
            Proposal(
                f"Each service's entry span is looked for each time. Now it is {found}. To name "
                "one yourself, use [datadog.operations]."
            ),
        ]
        if self.settings.env:
            return proposed
        hits = [Template(HITS).substitute(operation=span, tags="*") for span, _ in shared]
        if environments := self._environments(hits, range(start // HOUR, -(-end // HOUR))):
            why = f"The busiest of these environments: {', '.join(environments)}."
            proposed.append(Proposal(why, "env", environments[0]))
        return proposed

    def ping(self) -> None:
        impatient = {"retries": 0, "timeout_seconds": PING_SECONDS}
        now = int(time.time()) // 60
        with closing(Api(self.settings.model_copy(update=impatient))) as api:
            api.series([self._render(HITS, "any", None, SERVER_SPANS[0])], range(now - 1, now), 60)

    def check(self) -> str:
        return recent_values(self, self._api.name)
