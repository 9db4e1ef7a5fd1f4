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
from rollwatch.features.odd_shapes import odd_change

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


class Host:
    """One rollout while a change is made to it. A change returns the step at which it begins."""

    def __init__(
        self,
        rollout: Rollout,
        extractor: Extractor,
        rng: np.random.Generator,
        service: str | None = None,
    ) -> None:
        self.rollout, self.rng, self.roles = rollout, rng, extractor.roles
        self.table, self.live = extractor.baseline.table, np.array(rollout.live, np.float64)
        self.measured = measure(rollout.live, self.roles)
        self.steps, self.ages = (
            min(self.live.shape[1], extractor.horizon),
            np.arange(self.live.shape[1]),
        )
        self.traffic = extractor.conditioner.traffic[self.roles.service]
        self._usable = np.isfinite(self.measured[:, : self.steps]).sum(axis=1) > 1
        self._usable &= (self.table[:, usual.COUNT] > 0) & (self.roles.bad_up | self.roles.bad_down)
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

    def onset(self, steps_needed: int = STEPS_TO_CALL) -> int:
        """Half of all faults are there from the start."""
        return int(self.rng.integers(max(self.steps - steps_needed, 0) + 1) * self.rng.integers(2))

    def add(self, row: int, change: Floats) -> None:
        change = np.nan_to_num(change)
        self.live[row] += np.cumsum(change) if self.roles.counter[row] else change

    def scale(self, rows: Integers, factor: Floats | float, onset: int = 0) -> int:
        for row in rows:
            self.add(row, self.measured[row] * (factor - 1) * (self.ages >= onset))
        return onset


def add_failures(host: Host, row: int, share: float, onset: int = 0) -> None:
    """Makes this share more of the requests fail, as a series of errors or success shows it."""
    meaning, volume, step = host.roles.meanings[row], host.traffic[row], host.rollout.step_seconds
    requests, after = np.full(len(host.ages), float(ASSUMED_REQUESTS)), host.ages >= onset
    if volume >= 0:
        requests = host.measured[volume] * host.roles.meanings[volume].per_step(step)
        requests = np.rint(np.nan_to_num(requests).clip(0, 1e12))
    failed = host.rng.binomial(requests.astype(np.int64), share * after)
    shares = failed / np.maximum(requests, 1)
    if meaning.kind == "success":
        host.add(row, -host.measured[row] * (shares if meaning.form == "ratio" else 0.7 * after))
    elif meaning.form == "ratio":
        host.add(row, shares * ((100 if meaning.unit == "percent" else 1) - host.measured[row]))
    else:
        if meaning.absent_means_zero:
            host.live[row] = host.measured[row]
        # With no volume to go by, it must be far more than usual too.
        more = (volume < 0) * 4 * host.table[row, usual.LEVEL] * after
        host.add(row, failed / meaning.per_step(step) + more)


def _errors(host: Host) -> int:
    onset = host.onset()
    for row in host.some("errors", "success"):
        add_failures(host, row, host.size(0.03, 0.4), onset)
    return onset


def _slow(host: Host) -> int:
    rows = host.rows("latency")
    tails = rows[[(host.roles.meanings[row].quantile or 0) >= 0.95 for row in rows]]
    if len(tails) and host.rng.random() < 0.3:
        return host.scale(tails, host.size(3, 8), host.onset())
    return host.scale(rows, host.size(1.5, 6), host.onset())


def _load(host: Host) -> int:
    return host.scale(host.some("cpu", "memory", "load"), host.size(2, 5), host.onset())


def _headroom(host: Host) -> int:
    return host.scale(host.some("headroom"), 1 / host.size(2.5, 10), host.onset())


def _leak(host: Host) -> int:
    rows = host.some("memory")[: host.steps >= STEPS_TO_CALL_A_LEAK]
    return host.scale(rows, 1 + host.size(0.04, 0.15) * host.ages)


def _restart(host: Host, at: Floats) -> None:
    for row in host.some("crashes"):
        if host.roles.meanings[row].absent_means_zero:
            host.live[row] = host.measured[row]
        host.add(row, at / host.roles.meanings[row].per_step(host.rollout.step_seconds))


def _crash_loop(host: Host) -> int:
    onset = host.onset()
    _restart(host, (host.ages >= onset) * ((host.ages - onset) % 2 == 0))
    return onset


def _hang(host: Host) -> int:
    onset, control = max(host.onset(), 2), host.rollout.control
    for row in host.some("latency", "errors", "success"):
        if (
            control is not None
            and host.traffic[row] >= 0
            and np.isfinite(control[host.traffic[row]]).any()
        ):
            host.scale(host.traffic[[row]], 0, onset)
            own = host.roles.on_requests & (host.roles.service == host.roles.service[row])
            host.live[own, onset:] = np.nan
    return onset


def _unknown(host: Host) -> int:
    rows = host.rows("unknown")
    onset = int(host.rng.integers(max(host.steps - FEWEST_ODD_STEPS, 0) + 1))
    if len(rows):
        odd_change(host.live[:, onset:], rows, host.table, host.roles, host.rng)
    return onset


def _warm_up(host: Host) -> int:
    times, steps = host.size(2, 8), host.rng.uniform(1, min(6, max(host.steps / 3, 1)))
    fading = 1 + (times - 1) * (0.05 / (times - 1)) ** (host.ages / steps)
    host.scale(host.rows("memory"), 1 - 0.4 * 0.05 ** (host.ages / steps))
    return host.scale(host.rows("latency", "cpu"), fading)


def _a_little_more(host: Host) -> int:
    for kind in host.rng.choice(["latency", "cpu", "memory"], 2, replace=False):
        host.scale(host.rows(str(kind)), host.size(1.05, 1.22))
    return 0


def _faster(host: Host) -> int:
    return host.scale(host.rows("latency", "cpu"), host.size(0.4, 0.9))


def _one_restart(host: Host) -> int:
    onset = host.onset()
    _restart(host, 1.0 * (host.ages == onset))
    return onset


Changes = Mapping[str, Callable[[Host], int]]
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
    "one_restart": _one_restart,
}


def inject(
    rollout: Rollout, rng: np.random.Generator, extractor: Extractor, changes: Changes = FAULTS
) -> InjectedRollout | None:
    """One of the changes that the rollout's series can show, if there is any.

    The extractor was opened on this rollout. The stable pods and the history stay as they are.
    """
    host = Host(rollout, extractor, rng)
    for kind in rng.permutation(list(changes)).tolist():
        onset = changes[kind](host)
        same = (host.live == rollout.live) | (np.isnan(host.live) & np.isnan(rollout.live))
        if rows := np.flatnonzero(~same.all(axis=1)).tolist():
            return InjectedRollout(replace(rollout, live=host.live), onset, kind, tuple(rows))
    return None
