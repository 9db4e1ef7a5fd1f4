"""Carries out a service's releases. A harmless one is promoted, and a harmful one rolled back."""

import asyncio
import copy
import random

from benchmarks.plain.changes import CHANGES, Release
from benchmarks.plain.fleet import RELEASE_STEPS, STEP_SECONDS, Part, Service
from benchmarks.plain.load import Broker, Load
from benchmarks.plain.pods import Cluster, Pod
from benchmarks.releases.fleet import Bed

BED = Bed((), STEP_SECONDS)
NEW_ROUTE_SHARE = 0.03
# Of each of two errors that a service logs every day.
LOGGED_ERRORS_A_SECOND = 0.25
WARM_UP_SECONDS = 40
STEPS_BETWEEN_REPLICAS = 2
LETTERS = "bcdfghjklmnpqrstvwxz2456789"


def first_version(service: Service, broker: int) -> dict:
    return {
        "version": "1.0.0",
        "scheme": service.scheme,
        "log_format": service.log_format,
        "counts_logs": service.counts_logs,
        "error_share": service.error_share,
        "log_error_share": LOGGED_ERRORS_A_SECOND / service.rate,
        "wording": 0,
        "line_shift": 0,
        "broker": broker,
        "parts": {part.label: part._asdict() for part in service.parts},
    }


def next_version(service: Service, stable: dict, release: Release) -> dict:
    """What a promotion keeps."""
    new = copy.deepcopy(stable) | {"version": release.version}
    new["line_shift"] += 3
    parts, size, number = new["parts"], release.size, release.version.split(".")[1]
    match release.change:
        case "new-slower-route":
            wait_ms = size * max(part.wait_ms for part in service.parts)
            share = NEW_ROUTE_SHARE * sum(part["share"] for part in parts.values())
            route = Part(f"/reports/r{number}", share, wait_ms, 8000)
            parts[route.label] = route._asdict()
        case "mix-change":
            # A second change takes the first back, so that the thin routes keep their share.
            busiest, _, slow, *_ = service.parts
            moved = slow.share * (size - 1) * (parts[slow.label]["share"] == slow.share)
            parts[slow.label]["share"] = slow.share + moved
            parts[busiest.label]["share"] = busiest.share - moved
        case "renamed-route":
            parts[release.part]["label"] = f"/r{number}{release.part}"
        case "reworded-log-line":
            new["wording"] += 1
        case "faster" | "smaller-answers":
            for part in parts.values():
                part["wait_ms" if release.change == "faster" else "bytes"] *= size
    return new


def knobs_of(release: Release) -> dict:
    """What the new pods do from the onset, or the one of them that is the target."""
    size = release.size
    only = {"only": release.part} if release.change.startswith(("route-", "queue-")) else {}
    match release.change:
        case "route-fails" | "queue-fails" | "replica-fails" | "errors":
            return only | {"fail": size}
        case "route-slow" | "queue-slow" | "slower":
            return only | {"slow": size}
        case "route-hangs" | "queue-stalls" | "replica-hangs" | "hang" | "workers-stop":
            return only | {"hang": 1}
        case "route-empty" | "all-empty":
            return only | {"size": 0}
        case "replica-crash-loop" | "crash-loop":
            return {"crash_s": size}
        case "descriptor-leak":
            return {"leak_fds": size}
        case "memory-leak":
            return {"leak_mb": size}
        case "new-exception":
            return {"raise_share": size, "raised": release.raised}
        case "warm-up":
            return {"cold": size - 1, "cold_s": WARM_UP_SECONDS}
    return {"known_errors": size} if release.change == "known-log-error" else {}


class Controller:
    def __init__(self, cluster: Cluster, load: Load, broker: int, seed: int) -> None:
        self._cluster, self._load, self._service = cluster, load, load.service
        self._rng = random.Random(f"pods {load.service.name} {seed}")
        self._stable, self._hashes = first_version(load.service, broker), {}
        load.stable = [self._start(self._stable, one) for one in range(load.service.replicas)]

    def _start(self, knobs: dict, replica: int, delay: float = 0) -> Pod:
        service, version = self._service, knobs["version"]
        template, suffix = ("".join(self._rng.choices(LETTERS, k=count)) for count in (9, 5))
        name = f"{service.name}-{self._hashes.setdefault(version, template)}-{suffix}"
        labels = {"service": service.name, "pod": name, "node": service.node(replica)}
        return self._cluster.start(knobs | {"labels": labels | {"version": version}}, delay)

    async def _replace(self, old: Pod, new: Pod) -> None:
        await new.ready.wait()
        self._cluster.retire(old)

    def _at_onset(self, release: Release) -> None:
        load, pod = self._load, self._load.new[release.replica]
        match release.change:
            case "one-restart":
                pod.kill()
            case "one-failed-request":
                pod.tell(only=release.part, fail_once=1)
            case "bad-node":
                for one in (pod, load.stable[release.replica]):
                    one.tell(node_slow=release.size, node_fail=0.02 * release.size)
            case "backlog-drains":
                rate = self._service.rate * pod.knobs["parts"][release.part]["share"]
                load.put(release.part, round(release.size * rate))
            case _:
                for one in [pod] if CHANGES[release.change].target == "pod" else load.new:
                    one.tell(**knobs_of(release))

    def _target(self, release: Release) -> str:
        knobs = self._load.new[release.replica].knobs
        match CHANGES[release.change].target:
            case "pod" | "node" as label:
                return knobs["labels"][label]
            case "message":
                return release.raised.type
            case "":
                return ""
        return knobs["parts"][release.part]["label"]

    async def roll_out(self, release: Release, first: float) -> str:
        """`first` is the slot at which the first new pod starts. Returns the target's name."""
        load, change, rolling = self._load, CHANGES[release.change], release.weight == 1
        version = next_version(self._service, self._stable, release)
        replacements = []
        for step in range(RELEASE_STEPS):
            await BED.until(first + step)
            load.weight = None if rolling else release.weight
            for replica, old in enumerate(load.stable):
                if step == rolling * replica * STEPS_BETWEEN_REPLICAS:
                    hit = change.target != "pod" or replica == release.replica
                    knobs = knobs_of(release) if hit and not release.onset else {}
                    delay = release.size * (hit and release.change == "late-replica")
                    load.new.append(pod := self._start(version | knobs, replica, delay))
                    if rolling:
                        replacements.append(asyncio.create_task(self._replace(old, pod)))
            if step == release.onset > 0:
                self._at_onset(release)
        await BED.until(first + RELEASE_STEPS)
        target = self._target(release)
        for task in replacements:
            task.cancel()
        await (self._roll_back(rolling) if change.harmful else self._promote(version))
        return target

    async def _promote(self, version: dict) -> None:
        load = self._load
        for old, new in zip(load.stable, load.new, strict=True):
            self._cluster.retire(old)
            new.tell(node_slow=1, node_fail=0, known_errors=1, fail_once=0)
        self._stable, load.stable, load.new = version, load.new, []

    async def _roll_back(self, rolling: bool) -> None:
        load = self._load
        if rolling:
            for pod in load.stable:
                self._cluster.retire(pod)
            load.stable = [self._start(self._stable, one) for one in range(len(load.stable))]
        await asyncio.gather(*map(self._replace, load.new, load.stable))
        load.new = []
        if isinstance(load, Broker):
            # So that the next release starts clean.
            load.purge()
