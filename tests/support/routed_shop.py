"""A synthetic shop with routes and pods, as a client pushes it: each slice with its labels."""

import numpy as np

from tests.support.service_traffic import START

ORDER = 'GET /orders/{id}?f="a, b"'
HOSTILE = "=<img src=x onerror=alert(1)>"
ROUTES = ("GET /cart", ORDER, "POST /pay", HOSTILE)


def _series(rng, routes, pods, steps, failing=None, slow=None):
    """Of 300 requests a second, the first routes have the most, and all pods the same."""
    rates = 1 / np.arange(1, len(routes) + 1)
    rates = 18_000 * rates[:, None, None] / rates.sum() / max(len(pods), 1)
    requests = rng.poisson(rates * np.ones((1, max(len(pods), 1), steps)))
    fails = np.array([0.3 if route == failing else 0.001 for route in routes])[:, None, None]
    errors = rng.binomial(requests, fails)
    took = requests * rng.normal(40, 1, requests.shape)
    took[:, [at for at, pod in enumerate(pods) if pod == slow]] *= 5
    parts = [({}, np.s_[:, :])]
    parts += [({"route": route}, np.s_[at : at + 1, :]) for at, route in enumerate(routes)]
    parts += [({"pod": pod, "node": f"n{at % 7}"}, np.s_[:, [at]]) for at, pod in enumerate(pods)]
    for labels, cells in parts:
        count, failed, spent = (one[cells].sum(axis=(0, 1)) for one in (requests, errors, took))
        yield "request_rate", labels, (count / 60).tolist()
        for metric, total in (("error_rate", failed), ("latency_mean_ms", spent)):
            yield metric, labels, [a / b if b else None for a, b in zip(total, count, strict=True)]


def pushed(routes=ROUTES, pods=3, steps=12, history=240, start=START, seed=0, **faults):
    """The body that opens a rollout, and that of its observations."""
    rng = np.random.default_rng(seed)

    def points(role, **faults):
        names = [f"shop-{role}{seed}-{at}" for at in range(pods)]
        return [
            {"service": "shop", "metric": metric, "labels": labels}
            | {"timestamp": start + 60 * step, "value": value}
            for metric, labels, values in _series(rng, routes, names, steps, **faults)
            for step, value in enumerate(values)
        ]

    past = [
        {"service": "shop", "metric": metric, "labels": labels}
        | {"start": start - 60 * history, "values": values}
        for metric, labels, values in _series(rng, routes, (), history)
    ]
    opening = {"services": ["shop"], "start": start, "step_seconds": 60, "history": past}
    return opening, {"points": points("new", **faults), "control": points("old")}


def push(client, id, **options):
    opening, observations = pushed(**options)
    client.put(f"/v1/deployments/{id}", json=opening).raise_for_status()
    said = client.post(f"/v1/deployments/{id}/observations", json=observations)
    return said.raise_for_status().json()
