"""Two synthetic canaries, one sound and one harmful, as each metrics store would hold them."""

import json
from collections import defaultdict
from dataclasses import dataclass
from functools import cache

import numpy as np

OLD, NEW = "5d4f7b9c6d", "6c8b5f94d7"
SERVICES = ("harmful", "sound")
MINUTES, CANARY_MINUTES = 100, 25
BOUNDS_MS = (25, 50, 100, 250, 500, 1000)
SIZES = {
    "istio": "istio_response_bytes",
    "opentelemetry": "http_server_response_body_size_bytes",
    "ingress-nginx": "nginx_ingress_controller_response_size",
}


@dataclass(frozen=True)
class Version:
    """Counts for each minute since `first`, a slot."""

    service: str
    revision: str
    first: int
    requests: np.ndarray
    errors: np.ndarray
    refusals: np.ndarray

    @property
    def slots(self):
        return range(self.first, self.first + len(self.requests))


@cache
def versions(end, length=MINUTES):
    """The canaries run in the last minutes before the slot `end`. One fails a fifth of requests."""
    rng, found = np.random.default_rng(0), []
    for service in SERVICES:
        for revision, minutes, rate in ((OLD, length, 6000), (NEW, CANARY_MINUTES, 1200)):
            failing = 0.2 if (service, revision) == ("harmful", NEW) else 0.0005
            requests = rng.poisson(rate, minutes)
            counts = requests, rng.binomial(requests, failing), rng.binomial(requests, 0.01)
            found.append(Version(service, revision, end - minutes, *counts))
    return found


def _exported(exporter, one, counts):
    """Each sample of one scrape, under an exporter's own names. 90 % of requests take 50 ms."""
    pod = f"{one.service}-{one.revision}-b2c4d"
    place = {"namespace": "shop", "pod": pod}
    counter, buckets, status, unit, labels = {
        "istio": (
            *("istio_requests_total", "istio_request_duration_milliseconds", "response_code", 1),
            {"reporter": "destination", "destination_workload_namespace": "shop", "pod": pod},
        ),
        "linkerd": (
            *("response_total", "response_latency_ms", "status_code", 1),
            place | {"direction": "inbound"},
        ),
        "opentelemetry": (
            *("http_server_request_duration_seconds_count", "http_server_request_duration_seconds"),
            *("http_response_status_code", 1000),
            {"k8s_namespace_name": "shop", "k8s_pod_name": pod},
        ),
        "ingress-nginx": (
            "nginx_ingress_controller_requests",
            *("nginx_ingress_controller_request_duration_seconds", "status", 1000),
            {"exported_namespace": "shop", "exported_service": one.service}
            | ({"canary": "shop-canary-80"} if one.revision == NEW else {}),
        ),
        "own": (
            *("web_requests_total", "web_latency_seconds", "code", 1000),
            {"app": f"{one.service}.shop", "version": one.revision},
        ),
    }[exporter]
    for code, count in counts.items():
        kind = {"classification": "failure" if code == "503" else "success"}
        yield counter, labels | {status: code} | (kind if exporter == "linkerd" else {}), count
    total = sum(counts.values())
    for bound, share in zip(BOUNDS_MS, (0.2, 0.9, 0.98, 1, 1, 1), strict=True):
        yield f"{buckets}_bucket", labels | {"le": f"{bound / unit:g}"}, share * total
    yield f"{buckets}_bucket", labels | {"le": "+Inf"}, total
    if counter != f"{buckets}_count":
        yield f"{buckets}_count", labels, total
    yield f"{buckets}_sum", labels, 40 / unit * total
    if sizes := SIZES.get(exporter):
        yield f"{sizes}_count", labels, total
        yield f"{sizes}_sum", labels, 2000 * total
    if exporter != "own":
        yield "container_memory_working_set_bytes", place | {"container": "app"}, 1e8


def scrapes(end, exporter, seconds=60, offset=7, length=MINUTES):
    """Lines of OpenMetrics by metric. The label `setup` tells these from other scrapes."""
    lines, setup = defaultdict(list), {"setup": f"{exporter}-{seconds}-{offset}"}
    for one in versions(end, length):
        fine = one.requests - one.errors - one.refusals
        totals = {"200": fine, "503": one.errors, "404": one.refusals}
        times = np.arange(one.first * 60 + offset, end * 60, seconds)
        edges = np.arange(one.first, end + 1) * 60
        so_far = {
            code: np.interp(times, edges, np.cumsum([0, *counts])).round()
            for code, counts in totals.items()
        }
        for place, time in enumerate(times):
            counts = {code: values[place] for code, values in so_far.items()}
            for metric, labels, value in _exported(exporter, one, counts):
                pairs = (f"{name}={json.dumps(text)}" for name, text in (labels | setup).items())
                lines[metric].append(f"{metric}{{{','.join(pairs)}}} {value} {time}\n")
    return lines


def openmetrics(*setups):
    names = sorted({name for one in setups for name in one})
    return "".join(line for name in names for one in setups for line in one[name]) + "# EOF\n"
