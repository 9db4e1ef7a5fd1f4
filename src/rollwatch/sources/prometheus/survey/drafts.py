"""Gathers what was found for each service into as few classes as will do."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from rollwatch.settings.classes import METRICS_OF, ClassKind, ServiceClass
from rollwatch.sources.prometheus.recipes import name_of
from rollwatch.sources.prometheus.survey.owners import Keys, Service

IDENTITY = (
    *("service", "service_from", "namespace", "pod", "node"),
    *("revision", "revision_from", "revision_in_pod"),
)
# Classes that differ in these are one, which lists what both had.
LISTS = ("skip", "service_from", "revision_from")
ORDER = (
    *("kind", "services"),
    *dict.fromkeys(key for keys in METRICS_OF.values() for key in keys),
    *("duration_form", "duration_unit", "route", "skip", "queue", "topic", "part", "zone"),
    *("tenant", "key", "reads", "pod_prefix", *IDENTITY),
)


@dataclass(eq=False)
class Draft:
    kind: ClassKind
    keys: Keys
    services: list[Service]
    is_listed: bool = False
    """Whether it has to name its services, since their series would fit another class too."""

    def _differs(self, other: "Draft", key: str) -> bool:
        if key not in self.keys or key not in other.keys:
            return key == "key" and (key in self.keys or key in other.keys)
        own, others = self.keys[key], other.keys[key]
        if key in (*LISTS, "reads"):
            return bool(own) != bool(others)
        return bool(own != others)

    def conflicts(self, other: "Draft", keys: Iterable[str] = ORDER) -> bool:
        """A label or a metric that one lacks is no conflict: it then gives nothing."""
        return self.kind != other.kind or any(self._differs(other, key) for key in keys)

    def take(self, other: "Draft") -> None:
        for key, value in other.keys.items():
            own: Any = self.keys.get(key, value)
            if key == "reads":
                value = {**own, **value}
            self.keys[key] = tuple(sorted({*own, *value})) if key in LISTS else value
        self.services += [one for one in other.services if one not in self.services]

    @property
    def metric_names(self) -> set[str]:
        """Those by which a service is taken to be of this class."""
        own = self.keys.get("count") or [self.keys.get(key, "") for key in METRICS_OF[self.kind]]
        return set(map(name_of, own))

    def is_reported_by(self, service: Service) -> bool:
        return any(metric.counter in self.metric_names for metric in service.series)


def merged(drafts: Iterable[Draft]) -> list[Draft]:
    found: list[Draft] = []
    for draft in drafts:
        if alike := next((one for one in found if not one.conflicts(draft)), None):
            alike.take(draft)
        else:
            found.append(Draft(draft.kind, dict(draft.keys), list(draft.services)))
    kinds = list(METRICS_OF)
    return sorted(found, key=lambda one: (kinds.index(one.kind), -len(one.services)))


def _is_confused(first: Draft, later: Draft) -> bool:
    """Whether either would read the other's services in a way that is wrong for them."""

    def reaches(one: Draft, other: Draft) -> bool:
        return any(one.is_reported_by(each) for each in other.services if each not in one.services)

    if first.conflicts(later, IDENTITY):
        return reaches(first, later) or reaches(later, first)
    return "count" in first.keys and reaches(first, later)


def list_where_needed(drafts: Sequence[Draft]) -> None:
    own = [one for one in drafts if "key" not in one.keys]
    for place, later in enumerate(own):
        rivals = (one for one in own[:place] if one.kind == later.kind and not one.is_listed)
        later.is_listed = any(_is_confused(one, later) for one in rivals)
    # A service that one class lists takes no class of that kind that does not.
    for _ in own:
        listed = {(one.kind, each) for one in own if one.is_listed for each in one.services}
        for one in own:
            one.is_listed |= any((one.kind, each) in listed for each in one.services)


def usual_labels(drafts: Sequence[Draft]) -> Keys:
    own, found = [one for one in drafts if "key" not in one.keys], Keys()
    for key in IDENTITY if own else ():
        votes = Counter(one.keys.get(key) or None for one in own)
        # A class that lacks the label of nodes loses nothing by being told of it.
        value = next((one for one, _ in votes.most_common() if one or key != "node"), None)
        found |= {key: value} if value else {}
    return found


def _written(draft: Draft, labels: Keys) -> Keys:
    keys = {"kind": draft.kind, **draft.keys}
    if draft.is_listed:
        keys["services"] = sorted(one.name for one in draft.services)
    found = {}
    for key in ORDER:
        usual = labels.get(key) or ServiceClass.model_fields[key].default
        value: Any = keys.get(key, "" if key == "revision" and "key" not in keys else usual)
        if key == "kind" or (value != usual and (value or usual)):
            is_single = isinstance(value, tuple) and len(value) == 1 and key != "skip"
            found[key] = value[0] if is_single else value
    return found


def as_settings(drafts: Sequence[Draft], labels: Keys) -> dict[str, Keys]:
    found = {}
    for draft in drafts:
        own = [one for one in drafts if one.kind == draft.kind]
        name = draft.kind + f"-{own.index(draft) + 1}" * (len(own) > 1)
        found[name] = _written(draft, labels)
    return found
