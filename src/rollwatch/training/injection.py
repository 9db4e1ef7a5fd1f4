"""Synthetic faults and harmless launches, laid over the new pods of a real rollout.

Where a series' kind is known, a change has the size that makes it harmful, or harmless, for that
kind. A series of unknown kind gets faults that are sized by its own history.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from rollwatch.core.records import Floats, Integers, Rollout
from rollwatch.features import baseline as usual
from rollwatch.features.conditioning import measure
from rollwatch.features.extractor import Extractor
from rollwatch.training.odd_shapes import odd_change

# A lasting change needs a launch's length and a little more before it can be called.
STEPS_TO_CALL, STEPS_TO_CALL_A_LEAK, FEWEST_ODD_STEPS = 8, 14, 3
ASSUMED_REQUESTS = 1000


@dataclass(frozen=True, eq=False)
class InjectedRollout:
    """`onset` is the first live step that may be changed, and `series` the rows that are."""

    rollout: Rollout
    onset: int
    kind: str
    series: tuple[int, ...]


class FaultInjector:
    """One rollout while a change is made to it. A change returns the step at which it begins."""

    def __init__(
        self,
        rollout: Rollout,
        extractor: Extractor,
        rng: np.random.Generator,
        service: str | None = None,
    ) -> None:
        self.rollout, self.rng, self.roles = rollout, rng, extractor.roles
        self.table = extractor.baseline_for(rollout).table
        self.live = np.array(rollout.live, np.float64)
        self.measured = measure(rollout.live, self.roles)
        self.steps, self.ages = (
            min(self.live.shape[1], extractor.signals.window),
            np.arange(self.live.shape[1]),
        )
        self.traffic = self.roles.volume_row[self.roles.service]
        self._usable = np.isfinite(self.measured[:, : self.steps]).sum(axis=1) > 1
        self._usable &= (self.table[:, usual.COUNT] > 0) & (self.roles.bad_up | self.roles.bad_down)
        self._usable &= ~self.roles.slicing.covered & ~self.roles.dry
        self._usable &= np.array([not one.of_neighbour for one in self.roles.meanings], bool)
        self._usable &= np.array([service in (None, key.service) for key in rollout.series], bool)

    def rows(self, *kinds: str) -> Integers:
        """Those of one service, since a change is to one service's code."""
        rows = np.flatnonzero(self._usable & self.roles.of_kind(*kinds))
        services = self.roles.service[rows]
        return rows[services == self.rng.choice(services)] if len(rows) else rows

    def some(self, *kinds: str) -> Integers:
        rows = self.rows(*kinds)
        return self.rng.choice(rows, min(len(rows), 1))

    def size(self, low: float, high: float) -> float:
        return float(low * (high / low) ** self.rng.random())

    def near(self, line: float, far: float) -> float:
        """Mostly close to the line, where there is something to learn."""
        return float(line * (far / line) ** self.rng.random() ** 2)

    def onset(self, steps_needed: int = STEPS_TO_CALL) -> int:
        """Half of all faults are there from the start."""
        return int(self.rng.integers(max(self.steps - steps_needed, 0) + 1) * self.rng.integers(2))

    def add(self, row: int, change: Floats) -> None:
        if (count := self.roles.families.divisor[row]) >= 0:
            change = change * self.measured[count]
        change = np.nan_to_num(change)
        self.live[row] += np.cumsum(change) if self.roles.counter[row] else change

    def scale(self, rows: Integers, factor: Floats | float, onset: int = 0) -> int:
        for row in rows:
            self.add(row, self.measured[row] * (factor - 1) * (self.ages >= onset))
        return onset


def add_failures(injector: FaultInjector, row: int, share: Floats | float, onset: int = 0) -> None:
    """Makes this share more of the requests fail, as a series of errors or success shows it."""
    meaning, volume, step = (
        injector.roles.meanings[row],
        injector.traffic[row],
        injector.rollout.step_seconds,
    )
    requests, after = (
        np.full(len(injector.ages), float(ASSUMED_REQUESTS)),
        (injector.ages >= onset) & (np.asarray(share) > 0),
    )
    if volume >= 0:
        requests = injector.measured[volume] * injector.roles.meanings[volume].per_step(step)
        requests = np.rint(np.nan_to_num(requests).clip(0, 1e12))
    failed = injector.rng.binomial(requests.astype(np.int64), share * after)
    shares = failed / np.maximum(requests, 1)
    if meaning.kind == "success":
        injector.add(
            row, -injector.measured[row] * (shares if meaning.form == "ratio" else 0.7 * after)
        )
    elif meaning.form == "ratio":
        injector.add(
            row, shares * ((100 if meaning.unit == "percent" else 1) - injector.measured[row])
        )
    else:
        if meaning.absent_means_zero:
            injector.live[row] = injector.measured[row]
        # With no volume to go by, it must be far more than usual too.
        more = (volume < 0) * 4 * injector.table[row, usual.LEVEL] * after
        injector.add(row, failed / meaning.per_step(step) + more)


def _errors(injector: FaultInjector) -> int:
    onset = injector.onset()
    for row in injector.some("errors", "success"):
        add_failures(injector, row, injector.near(0.02, 0.4), onset)
    return onset


def _slow(injector: FaultInjector) -> int:
    rows = injector.rows("latency")
    tails = rows[[(injector.roles.meanings[row].quantile or 0) >= 0.95 for row in rows]]
    if len(tails) and injector.rng.random() < 0.3:
        return injector.scale(tails, injector.near(3, 8), injector.onset())
    return injector.scale(rows, injector.near(1.5, 6), injector.onset())


def _load(injector: FaultInjector) -> int:
    return injector.scale(
        injector.some("cpu", "memory", "load", "usage", "effort"),
        injector.near(2, 5),
        injector.onset(),
    )


def _headroom(injector: FaultInjector) -> int:
    return injector.scale(
        injector.some("headroom", "outcome"), 1 / injector.near(2, 10), injector.onset()
    )


def _leak(injector: FaultInjector) -> int:
    rows = injector.some("memory")[: injector.steps >= STEPS_TO_CALL_A_LEAK]
    return injector.scale(rows, 1 + injector.size(0.04, 0.15) * injector.ages)


def _restart(injector: FaultInjector, at: Floats) -> None:
    for row in injector.some("crashes"):
        if injector.roles.meanings[row].absent_means_zero:
            injector.live[row] = injector.measured[row]
        injector.add(row, at / injector.roles.meanings[row].per_step(injector.rollout.step_seconds))


def _crash_loop(injector: FaultInjector) -> int:
    onset = injector.onset()
    _restart(injector, (injector.ages >= onset) * ((injector.ages - onset) % 2 == 0))
    return onset


def _hang(injector: FaultInjector) -> int:
    onset, control = max(injector.onset(), 2), injector.rollout.control
    for row in injector.some("latency", "errors", "success"):
        if (
            control is not None
            and injector.traffic[row] >= 0
            and np.isfinite(control[injector.traffic[row]]).any()
        ):
            injector.scale(injector.traffic[[row]], 0, onset)
            own = injector.roles.on_requests & (
                injector.roles.service == injector.roles.service[row]
            )
            injector.live[own, onset:] = np.nan
    return onset


def _unknown(injector: FaultInjector) -> int:
    rows = injector.rows("unknown")
    onset = int(injector.rng.integers(max(injector.steps - FEWEST_ODD_STEPS, 0) + 1))
    if len(rows):
        odd_change(injector.live[:, onset:], rows, injector.table, injector.roles, injector.rng)
    return onset


def _warm_up(injector: FaultInjector) -> int:
    times, steps = injector.size(2, 8), injector.rng.uniform(1, min(6, max(injector.steps / 3, 1)))
    fading = 1 + (times - 1) * (0.05 / (times - 1)) ** (injector.ages / steps)
    injector.scale(injector.rows("memory"), 1 - 0.4 * 0.05 ** (injector.ages / steps))
    return injector.scale(injector.rows("latency", "cpu"), fading)


def _a_little_more(injector: FaultInjector) -> int:
    for kind in injector.rng.choice(["latency", "cpu", "memory"], 2, replace=False):
        injector.scale(injector.rows(str(kind)), injector.size(1.05, 1.25))
    return 0


def _faster(injector: FaultInjector) -> int:
    return injector.scale(injector.rows("latency", "cpu"), injector.size(0.4, 0.9))


def _blip(injector: FaultInjector) -> int:
    """A few requests fail once, as while connections drain."""
    for row in injector.some("errors", "success"):
        add_failures(injector, row, injector.size(0.005, 0.05) * (injector.ages == 0))
    return 0


def _one_restart(injector: FaultInjector) -> int:
    onset = injector.onset()
    _restart(injector, 1.0 * (injector.ages == onset))
    return onset


Changes = Mapping[str, Callable[[FaultInjector], int]]
FAULTS: Changes = {
    "errors": _errors,
    "latency": _slow,
    "load": _load,
    "headroom": _headroom,
    "leak": _leak,
    "crash_loop": _crash_loop,
    "hang": _hang,
    "unknown": _unknown,
}
LAUNCHES: Changes = {
    "warm_up": _warm_up,
    "a_little_more": _a_little_more,
    "faster": _faster,
    "blip": _blip,
    "one_restart": _one_restart,
}


def inject(
    rollout: Rollout, rng: np.random.Generator, extractor: Extractor, changes: Changes = FAULTS
) -> InjectedRollout | None:
    """One of the changes that the rollout's series can show, if there is any.

    The extractor was opened on this rollout. The stable pods and the history stay as they are.
    """
    injector = FaultInjector(rollout, extractor, rng)
    for kind in rng.permutation(list(changes)).tolist():
        onset = changes[kind](injector)
        same = (injector.live == rollout.live) | (np.isnan(injector.live) & np.isnan(rollout.live))
        if rows := np.flatnonzero(~same.all(axis=1)).tolist():
            return InjectedRollout(replace(rollout, live=injector.live), onset, kind, tuple(rows))
    return None
