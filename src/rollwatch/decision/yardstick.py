"""What is usual for each side, and how much it wanders. It is taken from the history, once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.cycles import cycles_of
from rollwatch.decision.launches import earlier_launches
from rollwatch.decision.sides import Record, Records, to_scale
from rollwatch.features.roles import Roles
from rollwatch.numerics.kernels import kernel
from rollwatch.numerics.quantiles import mean, quantile, quantiles

FEWEST_POINTS = 10
LATEST, RECENT, LONGER, NOISE_POINTS = 5, 30, 360, 2880
MOST_CYCLE_BINS = 1440
PLATEAU, BUSY = 0.9, 0.95
MOSTLY, CORRELATED = 0.7, 0.6
# The shares of the history that lie above the entries of `rare`.
TAILS = (0.5, 0.25, 0.1, 0.05, 0.02, 0.005, 0.001)
MAD_TO_SIGMA = 1.4826
CYCLE_SIGMAS = 3

USUAL = np.dtype(
    [(name, np.float64) for name in ("count", "level", "fast", "slow", "rise", "traffic", "knee")]
    + [
        ("launch_steps", np.float64),
        ("launch_height", np.float64),
        ("follows", np.int64),
        ("rare", np.float64, len(TAILS)),
    ]
)
"""`fast` is the noise from step to step, and `slow` what averaging does not remove. `traffic` is
the volume at the time of `level`, and above `knee` the volume explains a rise. `follows` is the
side that stands in for the volume, or -1."""


@kernel
def _last_points(values: Floats, count: int) -> Floats:
    """Each row's newest values, newest first, with gaps closed up."""
    out = np.full((len(values), count), np.nan)
    for row in range(len(values)):
        seen = 0
        for step in range(values.shape[1] - 1, -1, -1):
            if not np.isnan(values[row, step]):
                out[row, seen], seen = values[row, step], seen + 1
                if seen == count:
                    break
    return out


def level_of(past: Floats, tolerance: Floats | float) -> Floats:
    """The level of late, unless that was a fault which has ended, or a lull."""
    points = _last_points(past, LONGER)
    latest, recent, longer = (
        quantile(points[:, :count], 0.5, 1) for count in (LATEST, RECENT, LONGER)
    )
    level = np.minimum(recent, np.maximum(latest, longer))
    return np.asarray(np.clip(longer, level, level + tolerance))


def _blocks(values: Floats, length: int) -> Floats:
    padded = np.pad(values, ((0, 0), (-values.shape[1] % length, 0)), constant_values=np.nan)
    return padded.reshape(len(values), -1, length)


def _excess(past: Floats, recurring: Floats, tolerance: Floats) -> tuple[Floats, Floats]:
    """How far each step lay above what was expected of it, and above the level just before."""
    own = quantile(_blocks(past, RECENT), 0.5, 2)
    before = np.column_stack([own[:, :1], own[:, :-1]])
    before, typical = np.where(np.isnan(before), own, before), quantile(own, 0.5, 1)[:, None]
    # After a block that was an incident, the usual level is the better guess.
    before = np.where(own < before, np.maximum(own, np.minimum(before, typical)), before)
    levels = np.repeat(np.clip(typical, before, before + tolerance[:, None]), RECENT, 1)
    cycle = recurring[:, np.arange(-past.shape[1], 0) % recurring.shape[1]]
    plain = np.repeat(before, RECENT, 1)[:, -past.shape[1] :]
    return past - np.fmax(levels[:, -past.shape[1] :], cycle), past - plain


def _wander(excess: Floats) -> Floats:
    means = mean(_blocks(excess[:, -NOISE_POINTS:], LATEST), 2)
    return np.asarray(MAD_TO_SIGMA * quantile(np.abs(means), 0.5, 1))


def _fill(
    usual: Records, past: Floats, sides: Records, step: int, starts: Integers, unexplained: Flags
) -> Floats:
    """Fills in the noise, and returns the cycle that one may expect."""
    changes = np.diff(_last_points(past, NOISE_POINTS)[:, ::-1])
    usual["fast"] = np.nan_to_num(MAD_TO_SIGMA * quantile(np.abs(changes), 0.5, 1) / np.sqrt(2))
    usual["rise"] = np.nan_to_num(quantile(changes, 0.5, 1))
    typical = quantile(past, 0.5, 1)
    clear = (np.fmin(typical, usual["level"]) + CYCLE_SIGMAS * usual["fast"])[:, None]
    recurring, expected = (np.where(one > clear, one, np.nan) for one in cycles_of(past, step))
    excess, plain = _excess(past, recurring, sides["tolerance"])
    lately = excess[:, -NOISE_POINTS:]
    # A series that has got better for good stays under what is expected, and that is no noise.
    spread = np.fmin(_wander(excess), _wander(plain))
    # A steady climb leaves every step a little high, but none of them far.
    spread = np.fmin(spread, np.fmax.reduce(np.abs(lately), axis=1) / 2)
    spread = np.fmax(spread, unexplained * np.sqrt(mean(np.square(lately), 1)))
    # A short history may show less noise than there is, and so more wander.
    by_chance = np.where(unexplained, 1, 1 / LATEST) * (1 + 6 / np.sqrt(usual["count"] + 1))
    usual["slow"] = np.sqrt(np.fmax(spread**2 - usual["fast"] ** 2 * by_chance, 0))
    usual["rare"] = np.column_stack([quantile(lately, 1 - tail, 1) for tail in TAILS])
    for index in np.flatnonzero(sides["launches"] & (usual["rare"][:, -1] > sides["line"])):
        launch = earlier_launches(excess[index], sides["line"][index], starts)
        usual["launch_steps"][index], usual["launch_height"][index] = launch
    return expected


def _in_teeth(usual: Record, past: Floats) -> None:
    """Memory that mostly rises, and drops at each collection, wanders only as its tops do."""
    changes = np.diff(past[-NOISE_POINTS:])
    if (changes > 0).sum() > MOSTLY * np.isfinite(changes).sum():
        usual["rare"] = quantiles(past[None], tuple(1 - np.array(TAILS)))[:, 0] - usual["level"]
        usual["slow"] = min(usual["slow"], max(usual["rare"][-2], 0) / 2)


def _leaders(past: Floats, sides: Records, roles: Roles, blind: Flags, own: Integers) -> Integers:
    """With no volume to go by, a series of unknown kind that has moved with the CPU follows it."""
    leaders, cpu = np.full(len(sides), -1), roles.of_kind("cpu")[sides["row"]] & (sides["sign"] > 0)
    for index in np.flatnonzero(blind & roles.of_kind("unknown")[sides["row"]] & ~sides["linear"]):
        for leader in np.flatnonzero(cpu & (sides["service"] == sides["service"][index]))[:1]:
            pair = past[[index, leader]] - mean(past[[index, leader]], 1)[:, None]
            together = sides["sign"][index] * mean(pair.prod(axis=0))
            if together > CORRELATED * np.sqrt(mean(np.square(pair), 1).prod()):
                leaders[index] = own[leader]
    return leaders


@dataclass(frozen=True, eq=False)
class Yardstick:
    """`cycle` has a row for each side that `cycle_rows` points at, and a column for each bin."""

    usual: Records
    cycle: Floats
    cycle_rows: Integers
    bin_steps: int

    @classmethod
    def of(
        cls,
        history: Floats,
        volumes: Floats,
        roles: Roles,
        sides: Records,
        step: int,
        starts: Integers,
    ) -> Self:
        usual, own = np.zeros(len(sides), USUAL), np.flatnonzero(~sides["modelled"])
        usual["follows"] = -1
        usual["count"] = np.isfinite(history).sum(axis=1)[sides["row"]]
        usual["traffic"] = level_of(volumes, 0)[sides["service"]]
        busy = quantile(volumes, BUSY, 1)[sides["service"]]
        usual["knee"] = np.where(
            sides["on_requests"], np.fmax(busy, usual["traffic"]), usual["traffic"]
        )
        # What is left to a model needs no more than its recent level and its recent worst.
        lately = to_scale(history[:, -LONGER:], volumes[:, -LONGER:], sides)
        usual["level"] = quantile(lately[:, -RECENT:], 0.5, 1)
        usual["rare"] = (np.fmax.reduce(lately, axis=1) - usual["level"])[:, None]
        cycle_rows, cycle, bin_steps = np.full(len(sides), -1), np.empty((0, 1)), 1
        if len(own):
            past, part = to_scale(history, volumes, sides[own]), usual[own]
            part["count"], part["level"] = (
                np.isfinite(past).sum(axis=1),
                level_of(past, sides["tolerance"][own]),
            )
            # Memory climbs to a plateau, or in teeth, and is judged against their top.
            climbs = roles.of_kind("memory")[sides["row"][own]]
            part["level"][climbs] = np.fmax(
                part["level"][climbs], quantile(past[climbs], PLATEAU, 1)
            )
            # With no volume to go by, any swing that such a series has made may be load.
            blind = np.isnan(part["traffic"]) & sides["launches"][own]
            expected = _fill(part, past, sides[own], step, starts, blind)
            for index in np.flatnonzero(climbs):
                _in_teeth(part[index], past[index])
            part["follows"] = _leaders(past, sides[own], roles, blind, own)
            usual[own], cyclic = part, np.isfinite(expected).any(axis=1)
            cycle_rows[own[cyclic]] = np.arange(cyclic.sum())
            bin_steps = -(-expected.shape[1] // MOST_CYCLE_BINS)
            cycle = np.fmax.reduceat(
                expected[cyclic], np.arange(0, expected.shape[1], bin_steps), 1
            )
        return cls(usual, np.ascontiguousarray(cycle, np.float32), cycle_rows, bin_steps)
