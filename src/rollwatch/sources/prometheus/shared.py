"""Turns a preset's queries for many rollouts into one for each metric, which the server groups."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from rollwatch.settings.promql import literal_pattern, placeholders, render
from rollwatch.sources.base import PRIMARY, Ask
from rollwatch.sources.prometheus import exporters, pods
from rollwatch.sources.prometheus.exporters import REQUESTS, Owners
from rollwatch.sources.prometheus.groupings import split_by
from rollwatch.sources.prometheus.presets import PODS, ready_queries
from rollwatch.sources.prometheus.unions import Member

BY_REVISION, BY_DEPLOYMENT = f"-{pods.SUFFIX}", f"-{pods.HASH}-{pods.SUFFIX}"
# Keeps a query within what every server takes, however often it lists the names.
MOST_NAME_CHARACTERS = 12_000
# Rollouts that share a query may differ in these placeholders, and in no other.
LISTED = {"places", "pods"}


class PodSet(NamedTuple):
    """The pods whose names are a stem, followed by what a pattern matches."""

    namespace: str
    stem: str
    rest: str

    @property
    def labels(self) -> tuple[tuple[str, str], ...]:
        return ((exporters.OWNER, f"{self.namespace}/{self.stem}"),)


class Wish(NamedTuple):
    template: str
    values: tuple[tuple[str, str], ...]
    """What fills its placeholders, but for those that are `LISTED`."""
    pods: PodSet


def pod_set(ask: Ask, values: Mapping[str, str]) -> PodSet | None:
    workload, namespace = values["workload"], values["namespace"]
    if ask.part == "whole_service" or pods.may_be_cut(workload) or "pods" not in values:
        return None
    if ask.scope.get("revision"):
        revision = values.get("revision" if ask.part == "live" else "stable_revision")
        found = PodSet(namespace, f"{workload}-{revision}", BY_REVISION)
    else:
        stable = f"-{PRIMARY}".removesuffix("-") * (ask.part == "control")
        found = PodSet(namespace, workload + stable, BY_DEPLOYMENT)
    return found if literal_pattern(found.stem) + found.rest == values["pods"] else None


def _pieces(sets: Sequence[PodSet], characters: int) -> Iterator[list[PodSet]]:
    piece: list[PodSet] = []
    for one in sorted(set(sets)):
        if sum(len(each.stem) + len(each.namespace) + 2 for each in piece) > characters:
            yield piece
            piece = []
        piece.append(one)
    yield piece


class SharedQueries:
    def __init__(
        self,
        preset: str | None,
        selector: str,
        metrics: Collection[str],
        native: bool,
        by: tuple[str, ...] = (),
    ) -> None:
        """`metrics` are those of the preset's that are in force. `by` splits them."""
        ready = ready_queries(preset, selector) if preset else {}
        self.metrics = {
            name
            for name, one in ready.items()
            if not one.live
            and name in metrics
            # Relabelling a native histogram empties it in early versions of Prometheus.
            and not (native and "histogram_quantile" in one.query)
        }
        self._templates: dict[tuple[str, str], str] = {}
        for rest in (BY_REVISION, BY_DEPLOYMENT) if preset else ():
            found = exporters.resources(selector, Owners(f"(.+){rest}"))
            if preset in REQUESTS:
                owners = Owners(f"(.+){rest}", PODS[preset].namespace, PODS[preset].pod)
                found |= REQUESTS[preset].queries(selector, owners=owners, native=native)
            for metric, text in found.items():
                listing = text.replace('="$namespace"', '=~"$places"')
                self._templates[metric, rest] = split_by(listing, by)

    def wish(self, metric: str, pods: PodSet, values: Mapping[str, str]) -> Wish:
        template = self._templates[metric, pods.rest]
        names = sorted(placeholders(template) - LISTED)
        return Wish(template, tuple((name, values[name]) for name in names), pods)

    def members(self, wishes: Sequence[Wish]) -> dict[Wish, Member]:
        """The query that answers each wish, under the labels of its pods."""
        alike = defaultdict(list)
        for wish in wishes:
            alike[wish.template, wish.values, wish.pods.rest].append(wish.pods)
        found: dict[Wish, Member] = {}
        for (template, values, rest), sets in alike.items():
            for piece in _pieces(sets, MOST_NAME_CHARACTERS // template.count("$pods")):
                places, stems = (
                    "|".join(map(literal_pattern, sorted(set(names))))
                    for names in list(zip(*piece, strict=True))[:2]
                )
                own = {"places": places, "pods": f"({stems}){rest}"}
                member = Member(template, render(template, dict(values) | own))
                found |= {Wish(template, values, one): member for one in piece}
        return found
