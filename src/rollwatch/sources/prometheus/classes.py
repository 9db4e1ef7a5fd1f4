"""The classes of service in force: what is asked for each service, and how services are found."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from itertools import groupby
from typing import NamedTuple

from rollwatch.core.slices import Dimension
from rollwatch.errors import InputError
from rollwatch.settings.classes import ServiceClass
from rollwatch.settings.prometheus import PrometheusSettings
from rollwatch.settings.promql import render
from rollwatch.sources.base import Ask
from rollwatch.sources.prometheus.exporters import Pods
from rollwatch.sources.prometheus.pieces import Piece, is_split
from rollwatch.sources.prometheus.presets import OF_CLASSES, Queries, ready_queries
from rollwatch.sources.prometheus.recipes import Recipes, name_of, witnesses
from rollwatch.sources.prometheus.selections import (
    IN_POD,
    Pick,
    Selection,
    Way,
    any_of,
    joined,
    listing,
    own_matchers,
    owner_of,
    pick,
    selection,
)
from rollwatch.sources.prometheus.unions import Member

DIMENSIONS: tuple[Dimension, ...] = ("pod", "route", "queue", "topic", "zone", "tenant", "part")
VOLUMES = {"http": "request_rate", "grpc": "request_rate", "jobs": "jobs_rate"}
# Keeps a query within what every server takes.
MOST_PICKS = 30


class Wanted(NamedTuple):
    """One class of one ask."""

    name: str
    pick: Pick
    values: tuple[tuple[str, str], ...]
    """What fills the placeholders that are no lists."""
    with_pods: bool


class Classes:
    def __init__(self, settings: PrometheusSettings, queries: Queries) -> None:
        self._selector = settings.selector
        self.all = {name: one.over(settings.labels) for name, one in settings.classes.items()}
        self._templates = cache(self._made)
        self.scraped = lru_cache(maxsize=4096)(self._scraped)
        self.of = lru_cache(maxsize=4096)(self._of)
        texts = defaultdict(list)
        for one in self.all.values():
            for metric, text in (
                Recipes(one, selection(one, None, self._selector)).queries().items()
            ):
                texts[metric].append(text)
        ready = ready_queries(queries.preset, "") if queries.preset else {}
        without = set(settings.without) - set(ready)
        if unknown := sorted(without - set(texts)):
            raise InputError(f"prometheus.without: no preset or class has a metric {unknown[0]}")
        self.definitions = {
            metric: " or ".join(dict.fromkeys(some)) + OF_CLASSES
            for metric, some in texts.items()
            if metric not in without and metric not in queries.metrics
        }
        if not (self.definitions or queries.metrics):
            raise InputError("prometheus.without: no metric is left")

    def _of(self, service: str) -> dict[str, ServiceClass]:
        """The classes that a service may report."""
        named = {one.kind for one in self.all.values() if service in one.services}
        return {
            name: one
            for name, one in self.all.items()
            if service in (*one.services, *one.reads)
            or not (one.services or one.reads or one.kind in named)
        }

    def picks(self, ask: Ask, values: Mapping[str, str]) -> dict[str, Pick]:
        found = {name: pick(one, ask, values) for name, one in self.of(ask.service).items()}
        return {name: one for name, one in found.items() if one}

    def _scraped(self, service: str) -> tuple[str, ...]:
        """Templates for the series whose scrapes set `$window`. The first that is there counts."""
        own = sorted(self.of(service).values(), key=lambda one: one.kind not in VOLUMES)
        selectors = (
            selection(one, None, self._selector).series(text)
            for one in own
            for text in witnesses(one)
            if not one.service_from
        )
        return tuple(dict.fromkeys(selectors))

    def _made(
        self, name: str, way: Way, dimension: Dimension | None
    ) -> tuple[Selection, dict[str, str]]:
        one = self.all[name]
        by = (getattr(one, dimension), one.node if dimension == "pod" else "") if dimension else ()
        chosen = selection(one, way, self._selector)
        return chosen, {
            metric: text
            for metric, text in Recipes(one, chosen, tuple(filter(None, by))).queries().items()
            if metric in self.definitions and (dimension is None or is_split(metric, dimension))
        }

    def _pieces(self, some: Sequence[Wanted], sliced: bool) -> Iterator[tuple[Wanted, Piece]]:
        name, (way, *_), values, with_pods = some[0]
        one, filling = self.all[name], dict(values) | listing(way, [each.pick for each in some])
        own = [each for each in DIMENSIONS if getattr(one, each) and (with_pods or each != "pod")]
        # Templates are kept, so they must not differ with each rollout's pods.
        shape = way._replace(pods="")
        for dimension in own if sliced else [None]:
            chosen, templates = self._templates(name, shape, dimension)
            by = (getattr(one, dimension),) if dimension else ()
            node = one.node if dimension == "pod" and one.node else ""
            owners = [(each, owner_of(one, each.pick, chosen)) for each in some]
            for metric, template in templates.items():
                member = Member(template, render(template, filling))
                for each, owner in owners:
                    yield each, Piece(metric, member, owner, dimension, by, node, one.kind)

    def pieces(self, wanted: Collection[Wanted], sliced: bool) -> dict[Wanted, list[Piece]]:
        """Their wholes or their slices. Those that are alike share each query."""
        alike = defaultdict(list)
        for each in sorted(set(wanted), key=lambda each: each.pick[1:]):
            alike[each.name, each.pick.way, each.values, each.with_pods].append(each)
        found: dict[Wanted, list[Piece]] = {each: [] for each in wanted}
        for some in alike.values():
            for at in range(0, len(some), MOST_PICKS):
                for each, piece in self._pieces(some[at : at + MOST_PICKS], sliced):
                    found[each].append(piece)
        return found

    def _pods(self, one: ServiceClass, text: str) -> Pods:
        matchers = text.removeprefix(name_of(text))[1:-1]
        return Pods(name_of(text), str(one.namespace), str(one.pod), matchers, one.pod_prefix)

    def services(self) -> dict[str, tuple[str, ...]]:
        """Templates that find services, each with the only ones that it may find, if any."""
        found: dict[str, tuple[str, ...]] = {}
        for one in self.all.values():
            # Every target is `up`, and few are services.
            texts = [] if one.service_from else set(witnesses(one)) - {one.up}
            for text in sorted(texts):
                query = self._services(one, text)
                is_open = not one.services or found.get(query) == ()
                found[query] = () if is_open else (*found.get(query, ()), *one.services)
        return found

    def _services(self, one: ServiceClass, text: str) -> str:
        if not one.service:
            return self._pods(one, text).services(self._selector)
        names = [one.service, *filter(None, [one.namespace])]
        named = Selection(joined(*(f'{name}!=""' for name in names), self._selector), tuple(names))
        seen = named.across("count", f"count_over_time({named.series(text)}[$window])")
        labels = ", ".join(f'"{name}"' for name in names)
        return f'count by (service) (label_join({seen}, "service", ".", {labels}))'

    def _revisions(self, one: ServiceClass) -> Iterator[str]:
        own = Selection(joined(own_matchers(one, False), self._selector))
        if one.service and one.revision_in_pod:
            label, pattern = one.pod, IN_POD.format("[^-]+")
        else:
            label, pattern = one.revision, "(.+)"
        series = [] if one.service_from else [own.series(text) for text in witnesses(one)]
        if one.revision_from and not one.revision_in_pod:
            series = [any_of(one.revision_from, own.matchers)]
        if not one.service:
            yield from (self._pods(one, text).revisions(self._selector) for text in witnesses(one))
        for each in series if one.service and label else ():
            seen = f"count by ({label}) (count_over_time({each}[$window]))"
            if label != "revision":
                seen = f'label_replace({seen}, "revision", "$1", "{label}", "{pattern}")'
            yield f"count by (revision) ({seen})"

    def revisions(self, service: str) -> list[str]:
        """Templates to try in turn. A process has few series, so its own come first."""

        def is_dear(one: ServiceClass) -> bool:
            return one.kind != "process"

        own = sorted((one for one in self.of(service).values() if not one.key), key=is_dear)
        turns = (
            dict.fromkeys(query for one in some for query in self._revisions(one))
            for _, some in groupby(own, is_dear)
        )
        return list(dict.fromkeys(" or ".join(queries) for queries in turns if queries))
