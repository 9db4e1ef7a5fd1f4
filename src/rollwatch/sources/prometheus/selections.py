"""Picks out a class's series of one service, or of its new or its stable pods."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from rollwatch.settings.classes import SERIES, ServiceClass
from rollwatch.settings.promql import literal_pattern
from rollwatch.sources.base import PRIMARY, Ask
from rollwatch.sources.prometheus import pods
from rollwatch.sources.prometheus.api import Labels
from rollwatch.sources.prometheus.exporters import OWNER, Owners
from rollwatch.sources.prometheus.shared import pod_set

REVISION = "rollwatch_revision"
IN_POD = ".+-({})-[a-z0-9]+"
ALL_PODS = f"(?:-{PRIMARY.removesuffix('-')})?-{pods.HASH}-{pods.SUFFIX}"
LOOK_BACK_SECONDS = 1800
"""How long a pod may be down, and still be known when it comes back."""


class Way(NamedTuple):
    """What the asks that share a query have in common."""

    revision: Literal["label", "pod"] | None = None
    rest: str = ""
    """Where pod names tell the service, the pattern for what follows their stem."""
    pods: str = ""
    """Or the pattern for one ask's pods, if they have no stem in common."""


class Pick(NamedTuple):
    way: Way
    place: str
    name: str
    revision: str = ""


def _by_pod_names(one: ServiceClass, ask: Ask, values: Mapping[str, str]) -> Pick | None:
    place, workload = values["namespace"], values["workload"]
    if "pods" not in values:
        return None
    # Relabelling a native histogram empties it in early versions of Prometheus.
    if one.duration_form != "native":
        if found := pod_set(ask, values):
            return Pick(Way(rest=found.rest), place, found.stem)
        if values["pods"] == pods.all_pods(workload) and not pods.may_be_cut(workload):
            return Pick(Way(rest=ALL_PODS), place, workload)
    return Pick(Way(pods=values["pods"]), place, workload)


def pick(one: ServiceClass, ask: Ask, values: Mapping[str, str]) -> Pick | None:
    """None if the class cannot single out what is asked for."""
    new, stable = (values.get(name, "") for name in ("revision", "stable_revision"))
    revision = {"live": new, "control": stable if new and new != stable else ""}.get(ask.part, "")
    place, workload = values["namespace"], values["workload"]
    # All pods work off one queue, so the stable ones would excuse the new ones' backlog.
    if one.kind == "queues":
        if ask.part == "control":
            return None
        ask, revision = ask._replace(part="whole_service"), ""
        values = {**values, "pods": pods.all_pods(workload)}
    if one.key:
        keys = "|".join(map(literal_pattern, one.reads.get(ask.service, ())))
        return Pick(Way(pods=keys), "", "") if keys else None
    if not one.service:
        hashes = (re.fullmatch(f"({PRIMARY})?{pods.HASH}", each) for each in (new, stable) if each)
        if one.revision and revision and not ("controller" in ask.scope or all(hashes)):
            return Pick(Way("label", pods=pods.all_pods(workload)), place, workload, revision)
        return _by_pod_names(one, ask, values)
    place, name = (place, workload) if one.namespace else ("", ask.service)
    if revision and (one.revision or one.revision_in_pod):
        return Pick(Way("pod" if one.revision_in_pod else "label"), place, name, revision)
    return None if ask.part == "control" else Pick(Way(), place, name)


def listing(way: Way, picks: Collection[Pick]) -> dict[str, str]:
    """What fills the placeholders of a query for all of them."""
    places, names, revisions = (
        "|".join(map(literal_pattern, sorted(set(texts))))
        for texts in list(zip(*picks, strict=True))[1:]
    )
    listed = way.pods or f"({names}){way.rest}"
    return {"places": places, "names": names, "revisions": revisions, "pods": listed}


def joined(*matchers: str | None) -> str:
    return ",".join(filter(None, matchers))


def any_of(names: Collection[str], *matchers: str | None) -> str:
    if len(names) == 1:
        return f"{next(iter(names))}{{{joined(*matchers)}}}"
    return "{" + joined(f'__name__=~"{"|".join(names)}"', *matchers) + "}"


@dataclass(frozen=True)
class Selection:
    matchers: str
    by: tuple[str, ...] = ()
    """The labels that tell the asks' series apart."""
    before: str = ""
    after: str = ""
    """With `before`, gives those labels to series that lack them."""
    known: str = ""
    """Keeps only the pods that ran their revision before this step."""

    def series(self, text: str, suffix: str = "", *matchers: str) -> str:
        found = SERIES.fullmatch(text)
        assert found, "the settings have checked it"
        return f"{found['name']}{suffix}{{{joined(found['matchers'], *matchers, self.matchers)}}}"

    def marked(self, series: str) -> str:
        return f"{self.before}{series}{self.after}"

    def across(self, how: str, series: str, *labels: str) -> str:
        by = ", ".join(dict.fromkeys((*self.by, *filter(None, labels))))
        return f"{how} by ({by}) ({series})" if by else f"{how}({series})"


def _with_labels_of(
    found: Selection, carrier: str, on: tuple[str, ...], carried: tuple[str, ...]
) -> Selection:
    # A pod that is down reports nothing, and one that was upgraded in place has had two
    # revisions. So the newest sample decides, and else the revision that it has had least long.
    ages = f"timestamp({carrier}) or 1 / count_over_time({carrier}[{LOOK_BACK_SECONDS}s])"
    keys, labels = ", ".join(on), ", ".join((*on, *carried))
    newest = f"topk by ({keys}) (1, max by ({labels}) ({ages})) ^ 0"
    earlier = f"last_over_time({carrier}[{LOOK_BACK_SECONDS}s] offset $step)"
    return replace(
        found,
        before=f"{found.before}(",
        after=f") * on ({keys}) group_left ({', '.join(carried)}) {newest}{found.after}",
        known=f" and on ({labels}) {earlier}",
    )


def own_matchers(one: ServiceClass, shared: bool) -> str:
    """For the series of a whole service."""
    place = one.namespace and one.namespace + ('=~"$places"' if shared else '="$namespace"')
    if not one.service:
        pattern = f"{one.pod_prefix}($pods)" if one.pod_prefix else "$pods"
        return joined(place, f'{one.pod}=~"{pattern}"')
    alone = '="$workload"' if one.namespace else '="$service"'
    return joined(one.service + ('=~"$names"' if shared else alone), place)


def selection(one: ServiceClass, way: Way | None, selector: str) -> Selection:
    """With no way, it is for one whole service, as a user would write it."""
    if one.key:
        everyone = (literal_pattern(value) for values in one.reads.values() for value in values)
        keys = "$pods" if way else "|".join(sorted(everyone)).replace("\\", "\\\\")
        return Selection(joined(f'{one.key}=~"{keys}"', selector))
    own, pod = own_matchers(one, way is not None), str(one.pod)
    names = tuple(filter(None, (one.service, one.namespace)))
    found = Selection(joined(own, selector), names if way else ())
    way, is_joined = way or Way(), bool(one.service and one.service_from)
    if is_joined:
        found = replace(found, matchers=selector)
    if way.rest:
        marks = Owners(f"(.+?){way.rest}", str(one.namespace), pod).marked("\0").split("\0")
        found = Selection(found.matchers, (OWNER,), *marks)
    if way.revision == "pod":
        pattern = IN_POD.format("$revisions")
        found = Selection(
            joined(found.matchers, f'{pod}=~"{pattern}"'),
            (*found.by, REVISION),
            "label_replace(",
            f', "{REVISION}", "$1", "{pod}", "{pattern}")',
        )
    elif way.revision and one.revision:
        found = replace(found, by=(*found.by, one.revision))
        if one.revision_from:
            carrier = any_of(one.revision_from, own, f'{one.revision}!=""', selector)
            on, carried = ((pod,), names) if is_joined else ((*names, pod), ())
            return _with_labels_of(found, carrier, on, (*carried, one.revision))
        found = replace(found, matchers=joined(found.matchers, f'{one.revision}=~"$revisions"'))
    if is_joined:
        carrier = any_of(one.service_from or (), own, selector)
        return replace(_with_labels_of(found, carrier, (pod,), names), known="")
    return found


def owner_of(one: ServiceClass, chosen: Pick, found: Selection) -> Labels:
    values = {
        one.service: chosen.name,
        one.namespace: chosen.place,
        one.revision: chosen.revision,
        REVISION: chosen.revision,
        OWNER: f"{chosen.place}/{one.pod_prefix}{chosen.name}",
    }
    return tuple((label, values[label]) for label in found.by)
