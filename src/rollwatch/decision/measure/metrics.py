"""Each direction in which a series can go bad, on a scale where up is worse and differences add.

Levels are logarithms, so a difference is a ratio. Shares of requests are linear, so a difference is
a number of points. A series that is judged both ways is two metrics, and any other is one.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import BY_HALF, DOUBLING, PER_SHARE, TOLERANCE
from rollwatch.meaning.records import Meaning
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import lean_kernel
from rollwatch.numerics.medians import median

# By definition: half a point more failures is within the tolerance.
TOLERATED_SHARE = 0.005
# Near zero a logarithm would make much of nothing, so values count as at least this much of usual.
LEAST_SHARE_OF_LEVEL = 0.1
ROUNDING, LARGEST = 1e-9, 1e6
# Chosen: so few events in a step, more or fewer, are chance.
FEWEST_EVENTS = 3
# How a level grows with the traffic. Latency does so only beyond what the service has carried.
LOAD_POWERS = dict.fromkeys(
    ("cpu", "load", "usage", "effort", "backlog", "throttling", "unknown"), 1.0
)
LOAD_POWERS |= dict.fromkeys(("memory", "latency"), 0.5)
# By definition, a tolerance and a line of harm for one pod's latency and for one route's tail.
# Nodes differ, and the next bucket of a histogram is about twice as wide.
COARSE, TAIL = (np.log(2), np.log(2.7)), 0.9
# The same for an answer that has gone empty, which must also be too small to hold anything.
EMPTIED, EMPTY_BYTES = (np.log(4), np.log(5)), 100
# Chosen: together, a service's slices may err this many times less often than one series.
RARER = 3
SCALE = np.dtype(
    [(name, np.int64) for name in ("row", "volume")]
    + [(name, np.float64) for name in ("sign", "zero", "factor", "per_step")]
    + [(name, bool) for name in ("linear", "is_share", "per_request", "maybe_percent", "mirrors")],
    align=True,
)


class Metrics(NamedTuple):
    """An entry for each directed metric, in the order of the series."""

    row: Integers
    service: Integers
    volume: Integers
    sign: Floats
    judged: Flags
    linear: Flags
    zero: Floats
    """What is taken off on a linear scale, or the least value on a logarithmic one."""
    factor: Floats
    per_step: Floats
    """Turns a count's value into the events in its step."""
    is_rate: Flags
    is_share: Flags
    per_request: Flags
    """A count that is divided by its volume."""
    maybe_percent: Flags
    is_sum: Flags
    """It is smaller over fewer pods."""
    counted: Flags
    """Its failures can be counted, and so tested."""
    crashes: Flags
    leaks: Flags
    drains: Flags
    warms_up: Flags
    on_requests: Flags
    load_power: Floats
    quantile: Floats
    tolerance: Floats
    harm_threshold: Floats
    relative_tolerance: Floats
    """For shares: times the reference."""
    floor: Floats
    objective: Floats
    user_sized: Flags
    ceiling: Floats
    limit_row: Integers
    """The series that holds its ceiling, or -1."""
    answers: Flags
    """It is their size."""
    narrow: Flags
    """A share of only some of the service's requests, whose number is not known."""
    is_slice: Flags
    whole: Integers
    """For a slice, the same metric of the whole service, or -1."""
    doubt: Floats
    """The nats of further evidence that a slice needs, for being one of many."""
    scale: NDArray[np.void]
    """The columns of `SCALE`, as one argument. One that `mirrors` is minus the one before it."""


def _typical(history: Floats) -> Floats:
    """Each series' usual size. One that is mostly zero goes by the values that are not."""
    sizes = np.nan_to_num(median(np.abs(history)))
    for row in np.flatnonzero(sizes == 0):
        if (unusual := np.abs(history[row, np.abs(history[row]) > ROUNDING])).size:
            sizes[row] = np.median(unusual) / LEAST_SHARE_OF_LEVEL / 2
    return sizes


@lru_cache(maxsize=1024)
def _sizes(
    declared: float | None, kind: str, expected: float, sign: int, linear: bool, is_share: bool
) -> tuple[float, float, float]:
    """The tolerance, the threshold of harm and the relative tolerance. Looser is never stricter."""

    def scaled(change: float) -> float:
        if linear:
            return change
        return float(np.log1p(change) if sign > 0 else -np.log(max(1 - change, ROUNDING)))

    usual = PER_SHARE * TOLERATED_SHARE if is_share else scaled(TOLERANCE)
    # A rollback is called from half way between what is harmless and what is harm for certain.
    threshold = (usual + (BY_HALF if kind in ("latency", "outcome") else DOUBLING)) / 2
    if is_share:
        return usual, threshold, max(declared or 0, expected)
    tolerance = max(usual if declared is None else scaled(declared), scaled(expected), ROUNDING)
    return tolerance, max(tolerance, threshold * min(tolerance / usual, 1)), 0.0


def _can_empty(meaning: Meaning) -> bool:
    return meaning.is_answer_size and meaning.bad == "up" and meaning.unit in ("bytes", None)


def _doubts(roles: Roles) -> Floats:
    """For each series: the nats that make up for the number of its service's slices."""
    slicing = roles.slicing
    if not any(slicing.slices):
        return np.zeros(len(slicing.slices))
    counted = (slicing.part >= 0) & (roles.bad_up | roles.bad_down) & ~slicing.of("message")
    parts = np.bincount(
        roles.service[counted][np.unique(slicing.part[counted], return_index=True)[1]],
        minlength=len(roles.services),
    )
    doubts = np.log(np.fmax(parts[roles.service] * np.where(slicing.covered, RARER, 1), 1))
    return np.asarray(doubts * (slicing.part >= 0) * ~roles.critical)


def metrics_of(roles: Roles, history: Floats, volumes: Floats, step: int) -> Metrics:
    """`history` has counters as increases."""
    directed = [
        (row, sign)
        for row, one in enumerate(roles.meanings)
        for sign in {"down": (-1,), "both": (1, -1)}.get(
            "both" if _can_empty(one) else one.bad, (1,)
        )
    ]
    row, sign = np.array(directed, np.int64).reshape(-1, 2).T.copy()
    meanings, service = [roles.meanings[at] for at, _ in directed], roles.service[row]
    volume, volumes_rows = roles.families.volume_of[row], roles.families.volumes
    kind, form, unit = (
        np.array([str(getattr(one, key)) for one in meanings], str)
        for key in ("kind", "form", "unit")
    )
    judged, has_volume = (roles.bad_up | roles.bad_down)[row], roles.volume_row[volume] >= 0
    per_step = roles.per_step(step)[row]
    counts = np.array([one.is_count for one in meanings], bool) & judged
    follows = np.array([one.follows_traffic for one in meanings], bool) | (
        counts & (kind == "outcome")
    )
    follows |= (
        counts
        & (kind == "work")
        & np.array(
            [
                at not in volumes_rows[of]
                for at, of in zip(row.tolist(), volume.tolist(), strict=True)
            ],
            bool,
        )
    )
    counts &= sign > 0
    sizes_answers = np.array([one.is_answer_size for one in meanings], bool)
    per_request = counts & (kind == "errors") & has_volume
    failures = judged & (kind == np.where(sign > 0, "errors", "success"))
    is_share = per_request | (failures & (form == "ratio"))
    throttled, whole = (
        (kind == "throttling") & (form == "ratio"),
        np.where(unit == "percent", 100, 1),
    )
    linear = is_share | throttled | (np.fmin.reduce(history, axis=1, initial=0) < -ROUNDING)[row]
    typical = np.maximum(_typical(history), ROUNDING)[row]
    follows &= has_volume & judged & ~linear
    typical[follows] /= np.fmax(median(volumes), 1)[volume[follows]]
    bounded = (form == "ratio") | (np.fmax.reduce(history, axis=1, initial=0) <= 1)[row]
    bounded &= (form == "ratio") | (kind != "work")
    bounded |= np.array([one.is_average for one in meanings], bool)
    declared = [roles.tolerance_of(at) for at, _ in directed]
    expected = np.maximum(np.array([one.expected or 0.0 for one in meanings]) * sign, 0)
    columns = (one.tolist() for one in (kind, expected, sign, linear, is_share))
    sizes = map(_sizes, declared, *columns)
    tolerance, threshold, relative = np.array(list(sizes), float).reshape(-1, 3).T.copy()
    floor, objective = (roles.declared_number(key, np.nan)[row] for key in ("floor", "objective"))
    least = np.where(
        (follows | (counts & (kind == "effort"))) & (sign > 0),
        FEWEST_EVENTS / per_step,
        [one.least_change for one in meanings],
    )
    user_sized = ~np.isnan(np.fmax(np.fmax(floor, objective), np.array(declared, float)))
    user_sized |= expected > 0
    empties = np.array([_can_empty(one) for one in meanings], bool) & (sign < 0)
    tolerance[empties], threshold[empties], objective[empties] = *EMPTIED, EMPTY_BYTES
    places = {key: place for place, key in enumerate(directed)}
    whole_rows = roles.slicing.whole.tolist()
    wholes = np.array([places.get((whole_rows[at], way), -1) for at, way in directed], np.int64)
    quantiles = np.array([one.quantile or 0 for one in meanings], float)
    coarse = (roles.slicing.of("pod")[row] | (quantiles >= TAIL)) & (wholes >= 0) & ~is_share
    tolerance[coarse] = np.fmax(tolerance[coarse], COARSE[0])
    threshold[coarse] = np.fmax(threshold[coarse], np.fmax(tolerance[coarse], COARSE[1]))
    metrics = Metrics(
        row=row,
        service=service,
        volume=volume,
        sign=sign.astype(float),
        judged=judged & ~roles.ignored[row],
        linear=linear,
        zero=np.where(
            linear,
            whole * (is_share & (sign < 0)),
            np.fmax(LEAST_SHARE_OF_LEVEL * typical, ROUNDING),
        ),
        factor=np.select(
            [per_request, is_share, throttled],
            [PER_SHARE * per_step, PER_SHARE / whole, DOUBLING / TOLERANCE / whole],
            1 / typical,
        ),
        per_step=per_step,
        is_rate=(unit == "per_second") | (unit == "per_minute"),
        is_share=is_share,
        per_request=per_request | follows,
        maybe_percent=is_share & ~per_request & (unit == "None"),
        is_sum=(sign < 0) & ~bounded & (kind != "latency") & ~follows,
        counted=(is_share & has_volume) | (counts & (kind == "errors")),
        crashes=counts & (kind == "crashes"),
        leaks=roles.of_kind("memory", "usage")[row] & (sign > 0) & ~linear,
        drains=roles.of_kind("backlog", "age")[row] & (sign > 0),
        warms_up=~roles.of_kind("errors", "success", "crashes")[row] & ~empties,
        on_requests=roles.on_requests[row],
        load_power=np.array([LOAD_POWERS.get(one, 0.0) for one in kind.tolist()])
        * (sign > 0)
        * ~follows
        * ~sizes_answers,
        quantile=quantiles,
        tolerance=tolerance,
        harm_threshold=threshold,
        relative_tolerance=relative,
        floor=np.where(np.isnan(floor), least, floor),
        objective=objective,
        ceiling=np.array([one.ceiling or np.nan for one in meanings], float),
        limit_row=roles.families.limit[row],
        user_sized=user_sized & ~empties,
        answers=sizes_answers,
        narrow=is_share & ~has_volume & (roles.volume_row[service] >= 0),
        is_slice=roles.slicing.part[row] >= 0,
        whole=wholes,
        doubt=_doubts(roles)[row],
        scale=np.zeros(len(row), SCALE),
    )
    plain = ~(metrics.is_share | metrics.per_request)
    metrics.scale["mirrors"][1:] = (row[1:] == row[:-1]) & plain[1:] & plain[:-1]
    for name in (SCALE.names or ())[:-1]:
        metrics.scale[name] = getattr(metrics, name)
    return metrics


@lean_kernel
def _scale(scales: NDArray[np.void], values: Floats, volumes: Floats, out: Floats) -> None:
    for index in range(len(out)):
        scale = scales[index]
        sign, zero, per_step = scale["sign"], scale["zero"], scale["per_step"]
        if scale["mirrors"]:
            for step in range(out.shape[1]):
                out[index, step] = -out[index - 1, step]
            continue
        least = FEWEST_EVENTS / per_step if sign < 0 else 0.0
        for step in range(out.shape[1]):
            value = values[scale["row"], step]
            if scale["per_request"]:
                requests = volumes[scale["volume"], step]
                if scale["is_share"]:
                    # More errors than requests means that the two do not count the same things.
                    value /= value * per_step if value * per_step > requests else requests
                else:
                    value = (least if value < least else value) / requests
                    value = value if requests > 0 else np.nan
            if scale["maybe_percent"] and value > 1.5:
                value /= 100
            if scale["linear"]:
                value = (value - zero) * scale["factor"]
                value = -LARGEST if value < -LARGEST else LARGEST if value > LARGEST else value
            else:
                value = math.log(zero if value < zero else value)
            out[index, step] = sign * value


def scaled_by(scales: NDArray[np.void], values: Floats, volumes: Floats) -> Floats:
    found = np.empty((len(scales), values.shape[1]))
    _scale(scales, np.ascontiguousarray(values), np.ascontiguousarray(volumes), found)
    return found


def to_scale(values: Floats, volumes: Floats, metrics: Metrics) -> Floats:
    """Metrics by steps, from series by steps and each service's requests in those steps."""
    return scaled_by(metrics.scale, values, volumes)


def in_own_unit(scaled: Floats, volumes: Floats, metrics: Metrics) -> Floats:
    """The way back, for one value of each metric."""
    signed = metrics.sign * scaled
    level = np.exp(np.where(metrics.linear, 0, signed))
    level[np.abs(level - metrics.zero) <= metrics.zero / 1000] = 0
    own = np.where(metrics.linear, signed / metrics.factor + metrics.zero, level)
    return np.where(metrics.per_request, own * volumes[metrics.volume], own)
