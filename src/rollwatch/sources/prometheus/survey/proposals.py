"""Proposes the preset that fits a server, and classes for the services that no preset sees."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from rollwatch.core.wording import some_of
from rollwatch.errors import InputError
from rollwatch.settings.prometheus import PrometheusSettings
from rollwatch.sources.base import KindOf, Proposal
from rollwatch.sources.prometheus import exporters
from rollwatch.sources.prometheus.api import Api
from rollwatch.sources.prometheus.exporters import REQUESTS
from rollwatch.sources.prometheus.presets import PODS, ready_queries
from rollwatch.sources.prometheus.scrapes import LOOK_SECONDS, SHORTEST
from rollwatch.sources.prometheus.survey import drafts
from rollwatch.sources.prometheus.survey.backlogs import Backlogs
from rollwatch.sources.prometheus.survey.drafts import Draft
from rollwatch.sources.prometheus.survey.inventory import Inventory, Metric, values_of
from rollwatch.sources.prometheus.survey.owners import (
    Fleet,
    Identity,
    Service,
)
from rollwatch.sources.prometheus.survey.roles import Role, Roles, place_all

FAST_SCRAPE_SECONDS = 10
SHORT_LOOK_SECONDS, FEWEST_IN_A_SHORT_LOOK = 30, 4
GIVES = {"cpu": "cpu_cores", "memory": "memory_bytes", "started": "restart_rate"}
MESHES = ("istio", "linkerd")
MOST_NAMED = 12
RolesOf = dict[Service, list[Role]]


def _named(services: Collection[Service]) -> str:
    return some_of(sorted(one.name for one in services), MOST_NAMED)


class Survey:
    def __init__(
        self, api: Api, settings: PrometheusSettings, start: int, end: int, kind_of: KindOf
    ) -> None:
        self._server, self._selector = api.name, settings.selector
        self._step = settings.step_seconds
        self._inventory = Inventory(api, settings, start, end, kind_of)
        self._fleet = Fleet(self._inventory)
        natives = [one.name for one in self._inventory.metrics.values() if one.form == "native"]
        parts = {f"{name}_{part}" for name in natives for part in ("count", "sum", "bucket")}
        self._names = self._inventory.names | parts

    def _fits(self, preset: str) -> bool:
        counter = REQUESTS[preset].counter if preset in REQUESTS else exporters.MEMORY
        known = {counter, PODS[preset].metric} <= self._names
        return known and bool(self._inventory.now(PODS[preset].services(self._selector)))

    def _lacking(self, preset: str) -> list[str]:
        return [
            metric
            for metric, one in ready_queries(preset, "").items()
            if not set(re.findall(r"([\w:]+)\{", one.query)) <= self._names
        ]

    def _intervals(self, metric: Metric, jobs: Collection[str]) -> list[float]:
        """For each of the jobs, by its series with the most samples."""
        series, found = self._inventory.stored(metric), {}
        # A young server has no series that fills the long look. Fast scrapes show in a short one.
        for look, fewest in ((LOOK_SECONDS, 1), (SHORT_LOOK_SECONDS, FEWEST_IN_A_SHORT_LOOK)):
            counts = f"count_over_time({series}[{look}s]) and {series} offset {look}s"
            for one in self._inventory.now(f"max by (job) ({counts}) >= {fewest}"):
                found[one["metric"].get("job", "")] = look / float(one["value"][1])
        return [seconds for job, seconds in found.items() if job in jobs or not jobs]

    def _scrapes(self, jobs: Mapping[Metric, Collection[str]]) -> list[Proposal]:
        found = [one for metric, own in jobs.items() for one in self._intervals(metric, own)]
        if not found:
            return []
        seconds = max(round(max(found)), 1)
        why = f"The series are scraped about every {seconds} s."
        # A measured interval counts as at least `SHORTEST`, which would span many short steps.
        if seconds < FAST_SCRAPE_SECONDS or max(seconds, self._step) < SHORTEST:
            return [Proposal(why, "scrape_seconds", seconds)]
        return [Proposal(f"{why} Each service's interval is measured as it is read.")]

    def _roles(self) -> dict[Service, list[Role]]:
        place_all(self._fleet)
        if any(one.is_in_several_namespaces for one in self._fleet.services.values()):
            self._fleet = Fleet(self._inventory, by_namespace=True)
            place_all(self._fleet)
        backlogs, found = Backlogs(self._fleet), {}
        in_a_mesh = any(map(self._fits, MESHES))
        for _, service in sorted(self._fleet.services.items()):
            roles = Roles(self._inventory, service).found(in_a_mesh)
            kinds = {one.kind for one in roles}
            if "jobs" in kinds or (
                roles and roles[0].kind == "process" and not service.is_a_monitor
            ):
                roles += backlogs.of(service)
            if roles and ("jobs" in kinds or not service.is_a_monitor):
                found[service] = roles
        return found

    def _drafts(self, service: Service, roles: Sequence[Role]) -> Iterator[Draft]:
        own = [one.lead for one in roles if "key" not in one.keys]
        identity = Identity(self._fleet, service, own) if own else None
        for kind, lead, keys in roles:
            labels = {} if "key" in keys or not identity else identity.keys(lead)
            if labels is not None and (kind != "process" or labels.get("pod")):
                yield Draft(kind, keys | labels, [service])

    def _others(self, found: Sequence[Draft], services: Collection[Service]) -> list[str]:
        """The names that the classes would find beside the services."""
        names: set[str] = set()
        metrics = {one.counter: one for one in self._inventory.metrics.values()}
        for draft in (one for one in found if not one.is_listed and "key" not in one.keys):
            labels = [*filter(None, (draft.keys["service"], draft.keys["namespace"]))]
            for metric in map(metrics.__getitem__, draft.metric_names & set(metrics) - {"up"}):
                if draft.keys["service"]:
                    series = (one for one in self._inventory.series(metric) if {*labels} <= {*one})
                    names |= {".".join(one[label] for label in labels) for one in series}
                else:
                    own = (one for one in self._fleet.services.values() if not one.label)
                    names |= {one.name for one in own if metric in one.series}
        return sorted(names - {one.name for one in services})

    def _notes(self, found: Sequence[Draft]) -> Iterator[Proposal]:
        def told(keys: dict[str, object]) -> bool:
            return bool(keys.get("revision") or keys.get("revision_in_pod") or not keys["service"])

        own = [one for one in found if "key" not in one.keys]
        services = {each for one in own for each in one.services}
        if blind := services - {each for one in own if told(one.keys) for each in one.services}:
            yield Proposal(
                f"No label tells the versions of {_named(blind)} apart. Each is judged as a whole, "
                "and its past rollouts are not found."
            )
        if ids := {each for one in own if one.keys.get("route") == "" for each in one.services}:
            yield Proposal(f"The routes of {_named(ids)} hold ids, so they are not told apart.")

    def _classes(self, roles: RolesOf, services: Collection[Service]) -> list[Proposal]:
        each = (drafts.merged(self._drafts(service, own)) for service, own in roles.items())
        if not (found := drafts.merged(draft for some in each for draft in some)):
            return []
        drafts.list_where_needed(found)
        labels, others = drafts.usual_labels(found), self._others(found, services)
        why = "Monitors, and other targets that are no service of yours."
        return [
            *self._notes(found),
            *([Proposal(why, "not_services", others)] if others else []),
            Proposal("What the labels say, unless a class names others.", "labels", labels),
            Proposal(
                "Queries are made from these classes of service. Check them.",
                "classes",
                drafts.as_settings(found, labels),
            ),
        ]

    def _preset(self, roles: RolesOf) -> tuple[str, str] | None:
        """One that fits, and why. Its metrics would be every service's, so it must see them all."""
        serving = [one for one, own in roles.items() if own[0].kind in ("http", "grpc")]

        def sees_all(preset: str) -> bool:
            counter = REQUESTS[preset].counter
            each = (counter in (metric.counter for metric in one.series) for one in serving)
            return preset in MESHES or all(each)

        if fitting := [name for name in REQUESTS if self._fits(name) and sees_all(name)]:
            why = f"The server has {REQUESTS[fitting[0]].counter}."
            others = f" These fit too: {', '.join(fitting[1:])}." * bool(fitting[1:])
            return fitting[0], why + others
        working = (one for one, own in roles.items() if own[0].kind != "process")
        if not any(one.label for one in working) and self._fits("kubernetes"):
            return "kubernetes", "The server has the containers' own metrics."
        return None

    def _beside(self, preset: str, roles: RolesOf) -> RolesOf:
        """What a preset leaves to classes."""
        given = set(ready_queries(preset, "")) - set(self._lacking(preset))

        def is_new(role: Role) -> bool:
            is_served = role.kind in ("http", "grpc") and "request_rate" in given
            return not (is_served or given & {GIVES.get(key) for key in role.keys})

        return {
            service: left
            for service, own in roles.items()
            if not service.label or any(one.kind == "jobs" for one in own)
            if (left := list(filter(is_new, own)))
        }

    def _scraped(self, preset: str | None, roles: RolesOf) -> dict[Metric, set[str]]:
        """The metrics that show how often the services are scraped, and the jobs that matter."""
        names = (REQUESTS[preset].counter if preset in REQUESTS else "", exporters.MEMORY)
        metrics = self._inventory.metrics.values() if preset else ()
        found = {one: set[str]() for one in metrics if one.counter in names}
        for service, own in roles.items():
            # All of a target's series are scraped together, and it has only one `up`.
            lead = next((one.lead for one in own if "up" in one.keys), own[0].lead)
            found.setdefault(lead, set()).update(values_of(service.series.get(lead, []), "job"))
            found |= {one.lead: set() for one in own if "key" in one.keys}
        return found

    def _namespace(self, services: Collection[Service]) -> list[Proposal]:
        places = {one.name.removeprefix(f"{one.workload}.") for one in services}
        if len(places) != 1 or any(one.name == one.workload for one in services):
            return []
        return [Proposal("A service that is named without one is here.", "namespace", *places)]

    def proposals(self) -> list[Proposal]:
        roles, found, preset = self._roles(), list[Proposal](), None
        services = set(roles)
        if fitting := self._preset(roles):
            preset, why = fitting
            found.append(Proposal(why, "preset", preset))
            if lacking := self._lacking(preset):
                why = "The server does not have what these need."
                found.append(Proposal(why, "without", lacking))
            roles = self._beside(preset, roles)
        found += self._classes(roles, services)
        if not found:
            raise InputError(
                f"{self._server} has no metrics of requests, jobs, processes or containers among "
                f"its {len(self._names)} names. Write queries under [prometheus.metrics]"
            )
        return [*self._scrapes(self._scraped(preset, roles)), *self._namespace(roles), *found]
