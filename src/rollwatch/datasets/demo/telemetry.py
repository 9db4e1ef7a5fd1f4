"""One demo service's metrics: its daily life, its restarts, its faults and the gaps."""

from collections.abc import Sequence

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.datasets.demo.faults import FAULTS, Window
from rollwatch.datasets.demo.fleet import Service, Size
from rollwatch.datasets.demo.habits import HABITS
from rollwatch.datasets.demo.releases import Release
from rollwatch.datasets.random_streams import RandomStream, smoothstep

WARM_UP_STEPS = 8
COLD_STARTS = ((1, 0.35, 0.12, 0.05, 0.02, 0.01, 0, 0), (1.8, 1.2, 0.7, 0.35, 0.12, 0.04, 0.01, 0))
# By a canary's id, the series of its new pods and of its stable pods.
Canaries = dict[str, dict[str, Window]]


def _hours(size: Size) -> Floats:
    return np.arange(size.steps) % size.steps_a_day * size.step_seconds / 3600


def _load(service: Service, size: Size, rng: RandomStream) -> Floats:
    """Traffic as a multiple of the usual: days, a quieter weekend, and a few campaigns."""
    steps = size.steps
    hours_from_peak = np.abs((_hours(size) - service.busiest_hour + 36) % 24 - 12)
    load = 1.55 - 1.1 * smoothstep(hours_from_peak / 12)
    days_from_weekend = np.abs((np.arange(steps) / size.steps_a_day + 4.5) % 7 - 3.5)
    load *= 0.8 + 0.2 * smoothstep(np.clip(days_from_weekend * 2 - 1.5, 0, 1))
    for _ in range(size.days // 2):
        distance = np.abs(np.arange(steps) - rng.whole(0, steps)) / rng.whole(25, 70)
        load *= 1 + rng.between(0.3, 0.8) * smoothstep(np.maximum(1 - distance, 0))
    return load * (1 + 0.05 * rng.drift(steps, 180) + 0.025 * rng.drift(steps, 9))


def _everyday(service: Service, size: Size, rng: RandomStream) -> Window:
    steps = size.steps
    load = _load(service, size, rng)

    def wobble(slow: float, fast: float) -> Floats:
        return 1 + slow * rng.drift(steps, 120) + fast * rng.noise(steps)

    batch = np.floor(_hours(size)) == (-1 if service.batch_hour is None else service.batch_hour)
    median = (0.85 + 0.15 * load * load) * wobble(0.03, 0.025) * (1 + 0.12 * batch)
    tail = median * (0.8 + 0.2 * load) * wobble(0.05, 0.06) * (1 + rng.spikes(steps, 0.015, 2))
    errors = service.error_rate * wobble(0.12, 0.08) * (1 + rng.spikes(steps, 0.006, 3))
    return {
        "requests": service.requests_per_second * size.step_seconds * load * wobble(0, 0.015),
        "error_rate": errors + rng.spikes(steps, 0.002, 0.006),
        "latency_p50_ms": service.latency_p50_ms * median,
        "latency_p99_ms": service.latency_p99_ms * tail,
        "cpu_cores": service.cpu_cores * (0.35 + 0.65 * load + 0.6 * batch) * wobble(0.03, 0.04),
        "memory_mb": service.memory_mb * (0.92 + 0.08 * load) * wobble(0.01, 0.006),
        "restarts": (rng.uniforms(steps) < 0.002).astype(np.float64),
    }


def _deploy(
    series: Window, service: Service, release: Release, until: int, rng: RandomStream
) -> None:
    """What any release does, faulty or not, from its start until the next one."""
    version = {metric: values[release.start : until] for metric, values in series.items()}
    age = np.arange(until - release.start)
    for metric in ("latency_p50_ms", "latency_p99_ms", "cpu_cores", "memory_mb"):
        version[metric] *= rng.between(0.97, 1.03)
    if rng.happens(0.05):
        speed_up = rng.between(0.65, 0.85)
        for metric in ("latency_p50_ms", "latency_p99_ms", "cpu_cores"):
            version[metric] *= speed_up
    if rng.happens(0.2):
        # A feature has its price, and that is no reason to roll back.
        price = rng.between(1.08, 1.2)
        for metric in rng.pick(
            (("memory_mb",), ("cpu_cores",), ("latency_p50_ms", "latency_p99_ms"))
        ):
            version[metric] *= price
    if release.change == "config" and rng.happens(0.6):
        return  # Reloaded without a restart.
    version["memory_mb"] *= 1 - (0.08 + 0.17 * service.warm_up) * 6 / (6 + age)
    cold = np.zeros(len(age))
    cold[:WARM_UP_STEPS] = rng.pick(COLD_STARTS)
    cold *= service.warm_up * rng.between(0.3, 1.2)
    version["latency_p99_ms"] *= 1 + 3 * cold
    version["latency_p50_ms"] *= 1 + 0.6 * cold
    version["cpu_cores"] *= 1 + 1.2 * cold
    if rng.happens(0.25):
        version["error_rate"][0] += rng.between(0.002, 0.03)  # Connections cut at the switch.
    if rng.happens(0.12):
        version["restarts"][rng.whole(0, 1)] += rng.whole(1, 2)  # A probe fired too soon.
    if service.habit:
        steps = release.end - release.start
        HABITS[service.habit]({metric: values[:steps] for metric, values in version.items()}, rng)


def _observe(series: Window, rng: RandomStream) -> None:
    """Locks rates into whole requests and errors, which makes quiet services noisy."""
    requests = np.maximum(rng.counts(series["requests"]), 1)
    errors = rng.counts(requests * np.maximum(series["error_rate"], 0))
    series["requests"] = requests
    series["error_rate"] = np.minimum(errors / requests, 1)


def _lose_points(
    series: Window, releases: Sequence[Release], size: Size, rng: RandomStream
) -> None:
    """Failed scrapes at any time, and a few longer outages of monitoring between releases."""
    lost = rng.uniforms(size.steps) < 0.003
    for _ in range(size.days // 2):
        start = rng.whole(0, size.steps)
        end = start + rng.whole(10, 45)
        if not any(release.start < end + 10 and start < release.end for release in releases):
            lost[start:end] = True
    for values in series.values():
        values[lost | (rng.uniforms(size.steps) < 0.001)] = np.nan


def _split(
    series: Window, stable: Window, release: Release, rng: RandomStream
) -> dict[str, Window]:
    """Both groups of a canary's pods. The service's own series become their blend."""
    during, weight = slice(release.start, release.end), release.weight
    new = {metric: values[during].copy() for metric, values in series.items()}
    for metric in ("latency_p50_ms", "latency_p99_ms", "cpu_cores"):
        # Fewer pods and requests, so more noise.
        new[metric] *= 1 + 0.02 / np.sqrt(weight) * rng.noise(len(new[metric]))
    for metric, values in series.items():
        values[during] = weight * new[metric] + (1 - weight) * stable[metric]
    series["restarts"][during] = np.maximum(new["restarts"], stable["restarts"])
    answered = new["requests"] > 0
    for pods, share in ((new, weight), (stable, 1 - weight)):
        pods["requests"] *= share
        _observe(pods, rng)
    new["requests"] *= answered
    for metric in ("error_rate", "latency_p50_ms", "latency_p99_ms"):
        new[metric][~answered] = np.nan
    return {"new": new, "stable": stable}


def simulate(
    service: Service, releases: Sequence[Release], size: Size, seed: int
) -> tuple[Window, Canaries]:
    """Every metric of a service over the whole demo. `releases` are the fleet's, in order."""
    canaries: Canaries = {}
    own = [release for release in releases if service in release.services]
    series = _everyday(service, size, RandomStream(seed, "everyday", service.name))
    ends = [*(release.start for release in own[1:]), size.steps]
    for release, until in zip(own, ends, strict=False):
        rng = RandomStream(seed, "effects", service.name, release.id)
        stable = {
            name: values[release.start : release.end].copy() for name, values in series.items()
        }
        _deploy(series, service, release, until, rng)
        fault = release.fault
        if fault and fault.service == service:
            window = {metric: values[fault.start : fault.end] for metric, values in series.items()}
            FAULTS[fault.kind].apply(window, fault.severity, rng)
        if release.weight < 1:
            canaries[release.id] = _split(series, stable, release, rng)
    _observe(series, RandomStream(seed, "sampling", service.name))
    _lose_points(series, own, size, RandomStream(seed, "gaps", service.name))
    return series, canaries
