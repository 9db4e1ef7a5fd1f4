"""A simulated service with routes, pods and logs, request by request, as a source would give it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.unchanged_canaries import EDGES, between, drift, quantile
from rollwatch.core.records import Rollout, SeriesKey
from rollwatch.core.slices import LOGGED_ERRORS, sliced

SERVICE, FIRST_SLOT = "shop", 10**7


@dataclass
class Requests:
    """An entry for each request. A change to a release edits those of the new pods."""

    step: np.ndarray
    route: np.ndarray
    pod: np.ndarray
    ms: np.ndarray
    failed: np.ndarray
    size: np.ndarray
    answered: np.ndarray

    def where(self, chosen: np.ndarray) -> "Requests":
        return Requests(**{name: values[chosen] for name, values in vars(self).items()})


Change = Callable[[Requests], None]


def _series(done: Requests, group: np.ndarray, groups: int, steps: int) -> dict[str, np.ndarray]:
    """Each is groups by steps."""
    cell, cells = group * steps + done.step, groups * steps
    count = np.bincount(cell, minlength=cells).astype(float)
    served, buckets = np.where(count, count, np.nan), len(EDGES) - 1
    bucket = np.clip(EDGES.searchsorted(done.ms) - 1, 0, buckets - 1)
    counts = np.bincount(cell * buckets + bucket, minlength=cells * buckets).reshape(cells, -1)
    found = {
        "requests": count,
        "error_ratio": np.bincount(cell, done.failed, cells) / served,
        "latency_mean_ms": np.bincount(cell, done.ms, cells) / served,
        "latency_p99_ms": quantile(counts, 0.99),
        "response_size_bytes": np.bincount(cell, done.size, cells) / served,
        "latency_p50_ms": quantile(counts, 0.5),
    }
    return {name: values.reshape(groups, steps) for name, values in found.items()}


class Service:
    """Routes differ in volume, speed and failures, and their shares wander. Some have a cache."""

    def __init__(self, rng: np.random.Generator, routes: int, pods: int, new_pods: int) -> None:
        self.rng, self.pods, self.new_pods = rng, pods, new_pods
        self.shares = np.arange(1.0, routes + 1) ** -rng.uniform(0.8, 1.5)
        self.ms = between(rng, 8, 200) * rng.lognormal(0, 0.8, routes)
        self.spread = rng.uniform(0.2, 0.9, routes)
        self.misses = rng.uniform(0.02, 0.4, routes) * (rng.random(routes) < 0.3)
        self.failing = np.minimum(between(rng, 1e-5, 0.01) * rng.lognormal(0, 1.5, routes), 0.2)
        self.sizes = np.exp(rng.uniform(np.log(200), np.log(50_000), routes))
        self.speeds = rng.lognormal(0, 0.08, pods)
        self.node = np.arange(pods) % max(pods // 2, 1)

    def requests(self, volume: float, steps: int) -> Requests:
        rng, routes = self.rng, len(self.shares)
        wander = np.array([drift(rng, steps, 0.15) for _ in range(routes)])
        load = drift(rng, steps, rng.uniform(0.02, 0.2))
        counts = rng.poisson(volume * (self.shares / self.shares.sum())[:, None] * wander * load)
        route, step = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), steps)
        pod = rng.integers(self.pods, size=len(route))
        ms = self.ms[route] * self.speeds[pod] * rng.lognormal(0, self.spread[route])
        ms *= np.where(rng.random(len(route)) < self.misses[route], 8, 1)
        failed = rng.random(len(route)) < self.failing[route]
        size = self.sizes[route] * rng.lognormal(0, 0.7, len(route))
        return Requests(step, route, pod, ms, failed, size, np.ones(len(route), bool))

    def frame(self, done: Requests, steps: int, pods: range) -> dict[str, np.ndarray]:
        done, routes = done.where(done.answered), len(self.shares) + 1
        whole = _series(done, np.zeros_like(done.step), 1, steps)
        found = {name: values[0] for name, values in whole.items()}
        by_route = _series(done, done.route, routes, steps)
        del by_route["latency_p50_ms"]
        for route in np.unique(done.route).tolist():
            labels = {"route": f"/r{route}"}
            found |= {sliced(name, labels): values[route] for name, values in by_route.items()}
        by_pod = _series(done, done.pod, self.pods, steps)
        by_pod["restarts"] = self.rng.poisson(1e-4, (self.pods, steps)).astype(float)
        by_pod["up"] = (self.rng.random((self.pods, steps)) > 0.002).astype(float)
        for pod in pods:
            labels = {"pod": f"p{pod}", "node": f"n{self.node[pod]}"}
            for name in ("requests", "error_ratio", "latency_mean_ms", "restarts", "up"):
                found[sliced(name, labels)] = by_pod[name][pod]
        own = list(pods) or slice(None)
        found["restarts"], found["up"] = by_pod["restarts"][own].sum(0), by_pod["up"][own].mean(0)
        # Everyday errors, some of them so rare that the history may have none.
        lines = self.rng.poisson(found["requests"] * np.geomspace(1e-2, 1e-6, 8)[:, None])
        found[LOGGED_ERRORS] = lines.sum(axis=0).astype(float)
        return found | {
            sliced(LOGGED_ERRORS, {"message": f"Error{kind}"}): np.where(counts, counts, np.nan)
            for kind, counts in enumerate(lines)
            if counts.any()
        }

    def release(
        self,
        volume: float,
        past: int,
        steps: int,
        has_stable: bool = True,
        change: Change | None = None,
    ) -> Rollout:
        """The first pods are the new ones. `change` gets the requests of all, from the start on."""
        everything = self.requests(volume, past + steps)
        before, now = (
            everything.where(everything.step < past),
            everything.where(everything.step >= past),
        )
        now.step -= past
        if change:
            change(now)
        is_new = now.pod < self.new_pods
        return rollout_of(
            self.frame(before, past, range(0)) if past else {},
            self.frame(now.where(is_new), steps, range(self.new_pods)),
            self.frame(now.where(~is_new), steps, range(self.new_pods, self.pods))
            if has_stable
            else {},
        )


def rollout_of(*frames: dict[str, np.ndarray], step_seconds: int = 60) -> Rollout:
    """From the history, the new pods and the stable pods. The first and last may be empty."""
    names = sorted({name for frame in frames for name in frame})

    def matrix(frame: dict[str, np.ndarray]) -> np.ndarray:
        gap = np.full(len(next(iter(frame.values()), ())), np.nan)
        return np.array([frame.get(name, gap) for name in names], float)

    history, live, stable = map(matrix, frames)
    series = tuple(SeriesKey(SERVICE, name) for name in names)
    return Rollout(series, FIRST_SLOT, step_seconds, history, live, stable if frames[2] else None)
