"""Each direction in which a series can go bad, on a scale where up is worse and differences add.

Levels are logarithms, so a difference is a ratio. Shares of requests are linear, so a difference is
a number of points. A series that is judged both ways has two sides.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.features.meaning import Meaning
from rollwatch.features.roles import Roles
from rollwatch.numerics.kernels import kernel
from rollwatch.numerics.quantiles import quantile

# Arrays of records, and one of them, whose fields a kernel reads as attributes.
Records = NDArray[Any]
Record = Any

# Two points more of the requests count as a doubling does, and a quarter more throttled periods.
PER_SHARE, PER_THROTTLED_SHARE = math.log(2) / 0.02, math.log(2) / 0.25
TOLERANCE, TOLERATED_POINTS = 0.25, 0.005
# The change that is harm for certain. A rollback is called from half way up to it.
HARMFUL = {"latency": 0.5}
OTHERWISE_HARMFUL = 1.0
# An idle service doubles its CPU at a whim.
IDLE_CPU: dict[str | None, float] = {"percent": 2, "cores": 0.005}
# A model knows its unknown metrics best. Past its horizon, only this much of a change counts.
GROSS = 2.0
# How a level grows with the traffic. Latency does so only beyond what the service has carried.
LOAD_POWERS = {
    "cpu": 1.0,
    "load": 1.0,
    "throttling": 1.0,
    "unknown": 1.0,
    "memory": 0.5,
    "latency": 0.5,
}
# Near zero, a logarithm would make much of nothing.
LEAST_SHARE_OF_LEVEL, ROUNDING, LARGEST = 0.1, 1e-9, 1e6

SIDE = np.dtype(
    [(name, np.int64) for name in ("row", "service")]
    + [
        (name, np.bool_)
        for name in ("linear", "per_request", "maybe_percent", "is_share", "is_sum")
    ]
    + [(name, np.bool_) for name in ("on_requests", "launches", "declared_size", "modelled")]
    + [(name, np.float64) for name in ("sign", "zero", "factor", "load_power", "quantile")]
    + [(name, np.float64) for name in ("tolerance", "line", "relative", "floor", "objective")],
    align=True,
)


def traffic_rows(roles: Roles, history: Floats) -> Integers:
    """Each service's volume, or -1: a declared series, else the largest that is named so."""
    rows, candidates = np.full(len(roles.services), -1), np.flatnonzero(roles.of_kind("traffic"))
    sizes = dict(zip(candidates, np.nansum(history[candidates], axis=1), strict=True))
    for row in sorted(candidates, key=lambda row: (roles.declared[row], sizes[row], -row)):
        rows[roles.service[row]] = row
    return rows


def _typical(history: Floats) -> list[float]:
    """Each series' usual size. One that is mostly zero goes by the values that are not."""
    sizes = np.nan_to_num(quantile(np.abs(history[:, -1440:]), 0.5, 1))
    for row in np.flatnonzero(sizes == 0):
        if (unusual := np.abs(history[row, np.abs(history[row]) > ROUNDING])).size:
            sizes[row] = np.median(unusual) / LEAST_SHARE_OF_LEVEL / 2
    return list(sizes.tolist())


def _scale(
    side: Record, meaning: Meaning, typical: float, signed: bool, has_traffic: bool, step: int
) -> None:
    kind, whole = meaning.kind, 100.0 if meaning.unit == "percent" else 1.0
    failures = (kind, side["sign"]) in (("errors", 1), ("success", -1))
    counted = kind == "errors" and meaning.form in ("count", "counter")
    side["is_share"] = failures and (meaning.form == "ratio" or (counted and has_traffic))
    if side["is_share"]:
        side["linear"], side["per_request"] = True, counted
        side["maybe_percent"] = not counted and meaning.unit is None
        side["zero"] = whole * (kind == "success")
        side["factor"] = PER_SHARE * (meaning.per_step(step) if counted else 1 / whole)
    elif kind == "throttling" and meaning.form == "ratio":
        side["linear"], side["factor"] = True, PER_THROTTLED_SHARE / whole
    else:
        side["linear"], side["factor"] = signed, 1 / max(typical, ROUNDING)
        side["zero"] = 0 if signed else max(LEAST_SHARE_OF_LEVEL * typical, ROUNDING)


def _sizes(side: Record, meaning: Meaning, declared: float | None) -> None:
    def scaled(change: float) -> float:
        if side["linear"]:
            return change
        return math.log1p(change) if side["sign"] > 0 else -math.log(max(1 - change, ROUNDING))

    rule = meaning.rule
    idle = IDLE_CPU.get(meaning.unit, 0) if meaning.kind == "cpu" else 0
    side["floor"] = idle if rule.floor is None else rule.floor
    side["objective"] = np.nan if rule.objective is None else rule.objective
    side["declared_size"] = (declared, rule.floor, rule.objective) != (None, None, None)
    harmful = math.log1p(HARMFUL.get(meaning.kind, OTHERWISE_HARMFUL))
    side["tolerance"] = PER_SHARE * TOLERATED_POINTS if side["is_share"] else scaled(TOLERANCE)
    side["line"] = (side["tolerance"] + harmful) / 2
    if declared is not None and side["is_share"]:
        side["relative"] = declared
    elif declared is not None:
        side["tolerance"] = side["line"] = max(scaled(declared), ROUNDING)
    # An expected change only ever widens what is allowed.
    if meaning.expected and meaning.expected * side["sign"] > 0:
        size, side["declared_size"] = abs(meaning.expected), True
        if side["is_share"]:
            side["relative"] = max(side["relative"], size)
        else:
            side["tolerance"] = max(side["tolerance"], scaled(size))
            side["line"] = max(side["line"], side["tolerance"])
    if side["modelled"]:
        side["line"] = max(side["line"], math.log1p(GROSS))


def sides_of(
    roles: Roles, history: Floats, traffic: Integers, step: int, by_model: Flags
) -> Records:
    """`by_model` marks the series that are left to a model."""
    directions = [(row, 1) for row in np.flatnonzero(roles.bad_up).tolist()]
    directions += [(row, -1) for row in np.flatnonzero(roles.bad_down).tolist()]
    # Filled in as dictionaries, since each field of a record takes many times as long to set.
    sides: list[Record] = [dict.fromkeys(SIDE.names or (), 0) for _ in directions]
    typical = _typical(history)
    signed = np.fmin.reduce(history, axis=1, initial=0) < -ROUNDING
    within_one = np.fmax.reduce(history[:, -60:], axis=1, initial=0) <= 1
    for side, (row, sign) in zip(sides, sorted(directions), strict=True):
        meaning, service = roles.meanings[row], roles.service[row]
        side["row"], side["service"], side["sign"] = row, service, sign
        side["modelled"] = by_model[row]
        side["on_requests"], side["quantile"] = roles.on_requests[row], meaning.quantile or 0
        side["launches"] = meaning.kind not in ("errors", "success", "crashes")
        side["load_power"] = LOAD_POWERS.get(meaning.kind, 0) * (sign > 0)
        bounded = meaning.form == "ratio" or within_one[row]
        side["is_sum"] = sign < 0 and not bounded and meaning.kind != "latency"
        _scale(side, meaning, typical[row], signed[row], traffic[service] >= 0, step)
        of_kind = roles.policies[service].tolerances.get(meaning.kind)
        _sizes(side, meaning, of_kind if meaning.rule.tolerance is None else meaning.rule.tolerance)
    return np.array([tuple(side.values()) for side in sides], SIDE)


@kernel
def _to_scale(values: Floats, volumes: Floats, sides: Records) -> Floats:
    out = np.empty((len(sides), values.shape[1]))
    for index, side in enumerate(sides):
        for step in range(values.shape[1]):
            value, volume = values[side.row, step], volumes[side.service, step]
            if side.per_request:
                # More errors than requests means that the two do not count the same things.
                value = (
                    value / max(volume, value * side.factor / PER_SHARE) if volume >= 0 else np.nan
                )
            if side.maybe_percent and value > 1.5:
                value /= 100
            if np.isnan(value):
                out[index, step] = np.nan
            elif side.linear:
                scaled = side.sign * (value - side.zero) * side.factor
                out[index, step] = min(max(scaled, -LARGEST), LARGEST)
            else:
                out[index, step] = side.sign * np.log(max(value, side.zero))
    return out


def to_scale(values: Floats, volumes: Floats, sides: Records) -> Floats:
    """Sides by steps, from series by steps and each service's requests in those steps."""
    return _to_scale(np.ascontiguousarray(values), np.ascontiguousarray(volumes), sides)


def in_own_unit(scaled: Floats, volumes: Floats, sides: Records) -> Floats:
    """The way back, for one value of each side."""
    signed = sides["sign"] * scaled
    level = np.exp(np.where(sides["linear"], 0, signed))
    level[level <= 1.001 * sides["zero"]] = 0
    own = np.where(sides["linear"], signed / sides["factor"] + sides["zero"], level)
    return np.where(sides["per_request"], own * volumes[sides["service"]], own)
