"""For `rollwatch init` and `doctor`: which of Loki's labels name the services and their pods."""

import re
import time
from collections.abc import Sequence
from string import Template

from rollwatch.core.slices import dimension_of
from rollwatch.core.time import DAY
from rollwatch.core.wording import some_of
from rollwatch.errors import InputError
from rollwatch.sources.base import NO_SCOPE, Proposal
from rollwatch.sources.loki.logs import Logs
from rollwatch.sources.loki.reading import Reading

SERVICE_LABELS = (
    *("app", "app_kubernetes_io_name", "service", "k8s_deployment_name", "deployment", "workload"),
    *("application", "job", "service_name", "compose_service", "container", "container_name"),
)
NAMESPACE_LABELS = ("namespace", "k8s_namespace_name", "kubernetes_namespace_name")
VERSION_LABELS = (
    *("rollouts_pod_template_hash", "pod_template_hash", "revision", "version", "app_version"),
    *("service_version", "app_kubernetes_io_version"),
)
CONTAINER_LABELS = ("container", "k8s_container_name", "container_name")
# Their errors are not the release's.
SIDECARS = {"istio-proxy", "istio-init", "linkerd-proxy", "linkerd-init"}
CHECKED_SERVICES, CHECKED_STEPS = 20, 10
NAMED = 10


def proposals(logs: Logs, services: Sequence[str], start: int, end: int) -> list[Proposal]:
    labels = logs.api.names("labels", start, end)
    each = {service: logs.values(service, NO_SCOPE) for service in services}

    def values(label: str) -> set[str]:
        return set(logs.api.names(f"label/{label}/values", start, end))

    def first(names: Sequence[str]) -> str | None:
        return next((name for name in names if name in labels), None)

    pod = first(sorted(filter(_names_pods, labels), key=lambda one: ("pod" not in one, len(one))))
    found: dict[str, list[str]] = {}
    for label in filter(labels.__contains__, SERVICE_LABELS):
        own = values(label)
        for form in ("$workload", "$service", "$namespace/$workload"):
            found[f'{label}="{form}"'] = [
                name for name in each if Template(form).substitute(each[name]) in own
            ]
    if pod:
        own = values(pod)
        found[f'{pod}=~"$pods"'] = [
            name for name in each if any(map(re.compile(each[name]["pods"]).fullmatch, own))
        ]
    best = max(found, key=lambda matcher: len(found[matcher]), default="")
    if not found.get(best):
        names = some_of(labels, NAMED) or "none"
        return [
            Proposal(f"No label in Loki names a service, so set selector. Its labels: {names}.")
        ]
    matchers = [best]
    if namespace := first(NAMESPACE_LABELS):
        own = values(namespace)
        if all(each[name]["namespace"] in own for name in found[best]):
            matchers.insert(0, f'{namespace}="$namespace"')
    if (container := first(CONTAINER_LABELS)) and (sidecars := values(container) & SIDECARS):
        matchers.append(f'{container}!~"{"|".join(sorted(sidecars))}"')
    why = f"Finds the logs of {len(found[best])} of the {len(services)} services."
    if missing := sorted(set(services) - set(found[best])):
        why += f" There are none for {some_of(missing, NAMED)}."
    said = [Proposal(why, "selector", ", ".join(matchers))]
    if version := first(VERSION_LABELS):
        said.append(Proposal("Tells new pods from stable ones.", "version_label", version))
    if pod:
        said.append(Proposal("Tells new pods from stable ones by their names.", "pod_label", pod))
    if not (pod or version):
        said.append(Proposal("No label in Loki tells pods apart, so logs will have no control."))
    return said


def _names_pods(label: str) -> bool:
    return dimension_of(label) == "pod" and label.isidentifier() and label.isascii()


def check(logs: Logs, services: Sequence[str], step: int) -> str:
    """Has the server answer each kind of query, and names the services that have no lines."""
    now, settings = int(time.time()), logs.settings
    labels, reader = logs.api.names("labels", now - DAY, now), logs.reader(time.monotonic())
    asked = services[:CHECKED_SERVICES]
    streams = {name: logs.streams(name, NO_SCOPE) for name in asked or ("any",)}
    slots = range(now // step - CHECKED_STEPS, now // step)
    reader.read(next(iter(streams.values())), slots, 1, Reading(step))
    silent = [name for name in asked if not reader.last_line(streams[name], now - DAY, now)]
    if asked and len(silent) == len(asked):
        raise InputError(
            f"{logs.api.name} has no line of the last day for {some_of(silent, NAMED)}. Check "
            f"loki.selector: it asked for {streams[asked[0]]}"
        )
    said = f"{logs.api.name} has logs of {len(asked) - len(silent)} of {len(asked)} services"
    if silent:
        said += f", and none of {some_of(silent, NAMED)}"
    if not {settings.pod_label, settings.version_label} & set(labels):
        said += ". No label tells new pods from stable ones: set loki.pod_label or version_label"
    return said
