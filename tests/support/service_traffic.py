"""Made-up rollouts, and the requests that send a rollout to the service."""

import numpy as np

from rollwatch.core.records import Rollout, SeriesKey

START = 1_800_000_000
LEVELS = {"cpu_cores": 2.0, "latency_ms": 100.0, "memory_mb": 500.0}


def made_up(faulty=False, steps=12, history=400, step_seconds=60, seed=0):
    """One service with three noisy series. A faulty one's latency goes up fifty-fold."""
    noise = np.random.default_rng(seed).normal(1, 0.03, (len(LEVELS), history + steps))
    values = noise * np.array(list(LEVELS.values()))[:, None]
    if faulty:
        values[1, history + 2 :] *= 50
    series = tuple(SeriesKey("shop", metric) for metric in LEVELS)
    return Rollout(
        series, START // step_seconds, step_seconds, values[:, :history], values[:, history:]
    )


def _plain(values):
    return [None if np.isnan(value) else value for value in values.tolist()]


def opening(rollout, **extra):
    oldest = rollout.time_of(-rollout.history.shape[1])
    return {
        "services": sorted({key.service for key in rollout.series}),
        "start": rollout.time_of(0),
        "step_seconds": rollout.step_seconds,
        "metadata": dict(rollout.metadata),
        "history": [
            {**key._asdict(), "start": oldest, "values": _plain(values)}
            for key, values in zip(rollout.series, rollout.history, strict=True)
        ],
        **extra,
    }


def points(rollout, steps=None, values=None):
    values = rollout.live if values is None else values
    return [
        {**key._asdict(), "timestamp": rollout.time_of(step), "value": value}
        for step in (range(values.shape[1]) if steps is None else steps)
        for key, value in zip(rollout.series, _plain(values[:, step]), strict=True)
    ]


def arrays(id, rollout, steps):
    """An entry for `POST /v1/steps`, of a rollout of one service."""
    sides = {"values": rollout.live, "control": rollout.control}
    return {
        "deployment_id": id,
        "service": rollout.series[0].service,
        "metrics": [key.metric for key in rollout.series],
        "timestamps": [rollout.time_of(step) for step in steps],
        **{
            name: [_plain(values[:, step]) for step in steps]
            for name, values in sides.items()
            if values is not None
        },
    }


def ok(response):
    assert response.status_code == 200, response.text
    return response.json()


def begin(client, id, rollout, **extra):
    return ok(client.put(f"/v1/deployments/{id}", json=opening(rollout, **extra)))


def send(client, id, batch, **extra):
    return ok(client.post(f"/v1/deployments/{id}/observations", json={"points": batch, **extra}))


def read(client, id):
    return ok(client.get(f"/v1/deployments/{id}"))


def finish(client, id, **body):
    return ok(client.post(f"/v1/deployments/{id}/finish", json=body))


def play(client, id, rollout, **extra):
    """Opens a deployment and sends its steps one by one. Returns the last verdict."""
    verdict = begin(client, id, rollout, **extra)
    for step in range(rollout.live.shape[1]):
        stable = [] if rollout.control is None else points(rollout, [step], rollout.control)
        verdict = send(client, id, points(rollout, [step]), control=stable)
    return verdict


def enforce(client):
    ok(client.put("/v1/modes", json={"mode": "enforce"}))


def outcome_of(verdict):
    """What must not depend on how, or to whom, the points were sent."""
    return verdict["verdict"], verdict["score"], verdict["steps"], verdict["decided_at"]
