"""For each of the service's limits, the dearest requests known inside it and just outside it."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import msgpack
import numpy as np

from rollwatch.service.http.bodies import LARGE_BYTES, SMALL_BYTES
from rollwatch.service.http.executors import HUGE_QUEUE
from rollwatch.settings.service import ServiceSettings
from rollwatch.store.recording import LIVE_WEIGHT, STRAY_STEPS

SETTINGS = ServiceSettings()
LIMITS = SETTINGS.limits
BODY, SERIES, STEPS, POINTS = LIMITS.body_bytes, LIMITS.series, LIMITS.steps, LIMITS.points
START, STEP, PACKED = 1_800_000_000, 60, "application/msgpack"
NAMES = ("latency_ms", "cpu_cores", "memory_bytes", "queue_lag")
# The steps that the most series may have, of history or live, and the series of the most steps.
BACK = POINTS // SERIES
AHEAD, LONGEST = BACK // LIVE_WEIGHT, POINTS // (LIVE_WEIGHT * STEPS)


class Sending(NamedTuple):
    method: str
    path: str
    body: bytes
    form: str = "application/json"


class Case(NamedTuple):
    sent: Sequence[Sending]
    statuses: set[int]
    cause: str = ""
    """What each refusal must name."""
    before: Sequence[Sending] = ()
    at_once: int = 1


def _json(body: object) -> bytes:
    return json.dumps(body, separators=(",", ":")).encode()


def _metrics(series: int) -> list[str]:
    return [f"{NAMES[at % len(NAMES)]}_{at}" for at in range(series)]


def _history(series: int, values: int, back: int) -> list[dict]:
    rows = np.random.default_rng(0).normal(100, 1, (series, values))
    start = START - back * STEP
    return [
        {"service": "shop", "metric": metric, "start": start, "values": row.tobytes()}
        for metric, row in zip(_metrics(series), rows, strict=True)
    ]


def _opening(history: list[dict]) -> dict:
    return {"services": ["shop"], "start": START, "step_seconds": STEP, "history": history}


def opening(id: str, series: int, values: int, back: int | None = None) -> Sending:
    body = _opening(_history(series, values, back or values))
    return Sending("PUT", f"/v1/deployments/{id}", msgpack.packb(body), PACKED)


def _points(series: int, steps: Iterable[int]) -> list[dict]:
    metrics = _metrics(series)
    return [
        {"service": "shop", "metric": metric, "timestamp": START + at * STEP, "value": value}
        for at in steps
        for metric, value in zip(
            metrics, np.random.default_rng(at).normal(100, 1, series).round(1).tolist(), strict=True
        )
    ]


def step(id: str, series: int, steps: Iterable[int]) -> Sending:
    body = _json({"points": _points(series, steps)})
    return Sending("POST", f"/v1/deployments/{id}/observations", body)


def fill_cache() -> Iterator[Sending]:
    """A live point takes more than 64 bytes there."""
    for number in range(int(SETTINGS.cache_megabytes * 1e6) // (64 * SERIES * AHEAD) + 1):
        yield opening(f"held-{number}", SERIES, 0)
        yield step(f"held-{number}", SERIES, [AHEAD - 1])


def _history_back(back: int, *outcome) -> Case:
    return Case([opening(f"back-{back}", SERIES, 1, back)], *outcome)


def _ahead(series: int, at: int, *outcome) -> Case:
    id = f"ahead-{series}-{at}"
    return Case([step(id, series, [at])], *outcome, before=[opening(id, series, 0)])


def _full_bodies() -> list[Sending]:
    steps = BODY // len(step("full", SERIES, [0]).body)
    return [
        step("full", SERIES, range(first, min(first + steps, AHEAD)))
        for first in range(0, AHEAD, steps)
    ]


def _strays() -> Case:
    # Too few to be judged, and each too far from the one before.
    places = range(STRAY_STEPS + 10, STEPS, STRAY_STEPS + 1)
    before = [opening("strays", LONGEST, 0), step("strays", 1, places)]
    return Case([step("strays", LONGEST, [at]) for at in range(8)], {200}, before=before)


def _terse_history(values: int, *outcome) -> Case:
    history = [one | {"values": [100] * values} for one in _history(SERIES, 0, values)]
    return Case([Sending("PUT", f"/v1/deployments/{values}", _json(_opening(history)))], *outcome)


def _junk(size: int) -> Iterator[Sending]:
    path, count = "/v1/deployments/junk", size - 100
    yield Sending("PUT", path, b"\xdd" + count.to_bytes(4, "big") + b"\x80" * count, PACKED)
    # No map is long and none ends, so the service reads far before it leaves it to the parser.
    nested = b"\xde\x00\x20" + b"\xa2ab\xa2cd" * 31 + b"\xa2ab"
    yield Sending("PUT", path, b"\x81\xa5scope" + nested * (count // len(nested)), PACKED)
    yield Sending("PUT", path, b'{"history":[' + b"[]," * (count // 3) + b"[]]}")
    keys = b"{" + b"".join(b'"%x":0,' % at for at in range(count // 11)) + b'"z":0}'
    yield Sending("POST", f"{path}/observations", keys)
    pairs = b'{"canaryConfig":{},"metricSetPairList":[' + b"{}," * (count // 3) + b"{}]}"
    yield Sending("POST", "/v1/kayenta/judge", pairs)


def _question(size: int, *outcome) -> Case:
    body = b"[" + b"{}," * ((size - 4) // 3) + b"{}]"
    return Case([Sending("POST", "/v1/argo/measure", body.ljust(size))], *outcome)


def _kayenta(steps: int, *outcome) -> Case:
    sides = np.random.default_rng(0).normal(100, 1, (SERIES, 2, steps)).round(1).tolist()
    pairs = [
        {"name": name, "values": {"control": old, "experiment": new}}
        for name, (old, new) in zip(_metrics(SERIES), sides, strict=True)
    ]
    body = _json({"canaryConfig": {"name": str(steps)}, "metricSetPairList": pairs})
    # While it only observes, it passes what it cannot judge.
    enforce = Sending("PUT", "/v1/modes", _json({"mode": "enforce"}))
    return Case([Sending("POST", "/v1/kayenta/judge", body)], *outcome, before=[enforce])


def _watch(name: str, series: int, back: int) -> Sending:
    body = {"step_seconds": STEP, "history": _history(series, 1, back)}
    body["history"][0]["start"] = START - STEP
    return Sending("PUT", f"/v1/services/{name}/watch", msgpack.packb(body), PACKED)


def _watch_ahead(at: int, *outcome) -> Case:
    body = _json({"points": _points(SERIES, [at])})
    sent = Sending("POST", f"/v1/services/ahead-{at}/observations", body)
    return Case([sent], *outcome, before=[_watch(f"ahead-{at}", SERIES, BACK)])


def _crowd(count: int, send: Callable[[str], Sending], *outcome, at_once: int) -> Case:
    return Case([send(f"{count}-{at}") for at in range(count)], *outcome, at_once=at_once)


def _heavy_steps() -> Case:
    ids = [f"crowd-{at}" for at in range(2 * HUGE_QUEUE)]
    sent, before = (
        [step(id, SERIES, [AHEAD - 1]) for id in ids],
        [opening(id, SERIES, 0) for id in ids],
    )
    return Case(sent, {200, 429}, "very large", before, len(ids))


def _correction() -> Case:
    """Of the first step of the rollout that `points` has filled."""
    body = _json({"points": [_points(1, [0])[0] | {"value": 101.23}]})
    return Case([Sending("POST", "/v1/deployments/full/observations", body)], {200})


OK, PAST_POINTS, PAST_BODY = {200}, ({422}, "limits.points"), "limits.body_megabytes"
CASES: dict[str, Callable[[], Case]] = {
    "series": lambda: Case([opening("wide", SERIES, 1)], OK),
    "series+": lambda: Case([opening("wider", SERIES + 1, 1)], {422}, "limits.series"),
    "steps": partial(_ahead, LONGEST, STEPS - 1, OK),
    "steps+": partial(_ahead, LONGEST, STEPS, {422}, "limits.steps"),
    "strays": _strays,
    "history": partial(_history_back, BACK, OK),
    "history+": partial(_history_back, BACK + 1, *PAST_POINTS),
    "ahead": partial(_ahead, SERIES, AHEAD - 1, OK),
    "ahead+": partial(_ahead, SERIES, AHEAD, *PAST_POINTS),
    "points": lambda: Case(_full_bodies(), OK, before=[opening("full", SERIES, 0)]),
    "correction": _correction,
    "body": lambda: Case([opening("body", SERIES, BODY // SERIES // 8 - 10)], OK),
    "body+": lambda: Case([opening("body+", SERIES, BODY // SERIES // 8)], {413}, PAST_BODY),
    "values": partial(_terse_history, BODY // SERIES // 8, OK),
    "values+": partial(_terse_history, BODY // SERIES // 8 + 1, {422}, PAST_BODY),
    **{
        f"junk-{size}": lambda size=size: Case(list(_junk(size)), {422})
        for size in (SMALL_BYTES, LARGE_BYTES, BODY)
    },
    "question": partial(_question, SMALL_BYTES, {422}),
    "question+": partial(_question, SMALL_BYTES + 1, {413}, "the most that this route takes"),
    "kayenta": partial(_kayenta, AHEAD, OK),
    "kayenta+": partial(_kayenta, AHEAD + 1, *PAST_POINTS),
    "watch": lambda: Case([_watch("back", SERIES, BACK)], OK),
    "watch+": lambda: Case([_watch("further", SERIES, BACK + 1)], *PAST_POINTS),
    "watch-ahead": partial(_watch_ahead, AHEAD - 1, OK),
    "watch-ahead+": partial(_watch_ahead, AHEAD, *PAST_POINTS),
    "heavy-steps": _heavy_steps,
    "queued_openings": lambda: _crowd(
        2 * LIMITS.queued_openings,
        partial(opening, series=47, values=1, back=10_080),
        {200, 429},
        "limits.queued_openings",
        at_once=2 * LIMITS.queued_openings,
    ),
    "watched_services": lambda: _crowd(
        LIMITS.watched_services + 1,
        partial(_watch, series=1, back=1),
        {200, 429},
        "limits.watched_services",
        at_once=1,
    ),
    "open_deployments": lambda: _crowd(
        LIMITS.open_deployments + 1,
        partial(opening, series=1, values=1),
        {200, 429},
        "limits.open_deployments",
        at_once=1,
    ),
}
