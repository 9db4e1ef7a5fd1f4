"""Routes, queues and pods that have stopped, while there is work that they should have done.

A request is counted when it ends, so one that hangs shows in no latency and in no errors.
"""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.core.slices import KINDS_OF_WORK, REST
from rollwatch.decision.harm import CERTAIN_REQUESTS
from rollwatch.decision.measure.history import History
from rollwatch.decision.measure.peers import on_one_node
from rollwatch.decision.measure.traffic import Traffic, Volumes
from rollwatch.meaning.roles import Roles

UP = "up"
# Chosen: with more of the other pods idle than this, the work is not spread evenly.
MOST_IDLE = 0.4


class Silences(NamedTuple):
    """Steps by parts. Each is added up since the part last did any work."""

    steps: Floats
    wanted_steps: Floats
    """Those in which it had work to do."""
    missed: Floats
    """The requests that it should have answered."""
    replaced: Floats
    """Those that went to slices with no past."""
    stable: Floats
    """What the stable pods answered of it."""
    stable_if_lost: Floats
    """What they would, if the new pods' requests got no answer."""
    stable_if_moved: Floats
    """And if its callers simply keep to the stable pods."""
    node_steps: Floats
    """Steps in which the stable pods on its node had stopped too."""


class Parts(NamedTuple):
    """An entry for each route, queue, topic and pod."""

    row: Integers
    """The series that speaks for it: its volume, or else `up`, or else its first."""
    volume: Integers
    """Its own, or -1."""
    is_pod: Flags
    is_queue: Flags
    pulls: Flags
    """Whether it is a pod that takes its own work, so that no canary weight explains idleness."""
    may_idle: Flags
    """Whether it is a consumer, of which there may be more than partitions."""


class Idleness:
    def __init__(self, roles: Roles, history: History, volumes: Volumes) -> None:
        slicing, self._volumes = roles.slicing, volumes
        chosen = slicing.of("pod", *KINDS_OF_WORK)
        ids = np.unique(slicing.part[chosen])
        self._rows = ids[:, None] == slicing.part
        """Parts by series."""
        counts = np.isin(np.arange(len(chosen)), roles.volume_row)
        is_up = np.array([bool(one and one.whole == UP) for one in slicing.slices], bool)
        row = (self._rows * (1 + is_up + 2 * counts)).argmax(axis=1) if len(ids) else ids
        volume = np.where(counts[row], roles.families.volume_of[row], -1)
        named = [one for one in (slicing.slices[at] for at in row) if one]
        dimension, service = np.array([one.dimension for one in named], str), roles.service[row]
        is_pod = dimension == "pod"
        self._siblings = (dimension[:, None] == dimension) & (service[:, None] == service)
        self._others = self._siblings & ~np.eye(len(ids), dtype=bool)
        self._same_node = self._others & on_one_node(roles, row)
        self._is_pool = np.array([one.value == REST for one in named], bool)
        self._up = self._rows & is_up
        self._restarts = self._rows & roles.of_kind("crashes")
        # Where new pods have come, those with a past are on their way out.
        had_past = self._rows @ history.has_own
        self._leaving = is_pod & had_past & (self._others @ ~had_past)
        usual = np.nan_to_num(volumes.mean_requests[volume]) * (volume >= 0)
        self._usual_share = usual / np.fmax(self._siblings @ usual, 1e-9)
        self.parts = Parts(
            row,
            volume,
            is_pod,
            dimension == "queue",
            is_pod & (self._siblings @ roles.of_kind("work")[row]),
            np.isin(service, service[dimension == "topic"]),
        )

    def _of_work(self, new: Floats, stable: Floats) -> tuple[Flags, Silences]:
        """What ends a silence, and what each step adds to one."""
        own, theirs = np.nan_to_num(new), np.nan_to_num(stable)
        total, their_total = own @ self._siblings, theirs @ self._siblings
        beside = their_total > 0
        expected = total * np.where(beside, theirs / np.fmax(their_total, 1e-9), self._usual_share)
        # Beside a pool, a slice with no value may be in it.
        pooled = np.isnan(new) & ((np.isfinite(new) & self._is_pool) @ self._siblings)
        expected *= ~(pooled | self._is_pool)
        unheard_of = (self._usual_share == 0) & (theirs == 0)
        return own > 0, Silences(
            steps=(total > 0) * 1.0,
            wanted_steps=(expected >= np.where(beside, 1e-9, 1)) * 1.0,
            missed=expected,
            replaced=(own * unheard_of) @ self._siblings,
            stable=theirs * (total > 0),
            stable_if_lost=self._usual_share * their_total * (total > 0),
            stable_if_moved=self._usual_share * (their_total + total) * beside * (total > 0),
            node_steps=np.zeros(own.shape),
        )

    def _states(self, sent: Floats, requests: Floats) -> tuple[Flags, Flags, Flags]:
        """Steps by parts: which pods are busy, which idle, and which of those cannot be scraped."""
        scraped, up = (one.T @ self._up.T for one in (np.isfinite(sent), sent > 0))
        has_volumes = self._siblings @ (self.parts.volume >= 0)
        busy = np.where(has_volumes, requests > 0, up)
        return busy, ~busy & (scraped | (requests == 0)), scraped & ~up & ~busy

    def _of_pods(
        self, sent: Floats, restarts: Floats, new: Floats, stable: Floats, was_up: Flags
    ) -> tuple[Flags, Silences]:
        busy, idle, down = self._states(sent[0], new)
        their_busy, their_idle, _ = self._states(sent[1], stable)

        def count(flags: Flags, among: Flags = self._others) -> Floats:
            return np.asarray(flags.astype(float) @ among)

        witnesses = count(busy) + self.parts.pulls * count(their_busy)
        work = count(np.nan_to_num(new)) + self.parts.pulls * count(np.nan_to_num(stable))
        theirs = count(their_busy) + count(their_idle)
        idle_share = np.where(
            theirs > 1,
            count(their_idle) / np.fmax(theirs, 1),
            count(idle) / np.fmax(count(busy) + count(idle), 1),
        )
        expected = work / np.fmax(witnesses, 1) * (idle_share <= MOST_IDLE)
        # New pods that are all down may all be starting.
        seen_down = down & ((count(busy) > 0) | (was_up & (count(their_busy) > 0)))
        expected = np.where(seen_down, np.fmax(expected, CERTAIN_REQUESTS), expected)
        by_node = (count(their_idle, self._same_node) > 0) & ~(
            count(their_busy, self._same_node) > 0
        )
        expected *= ~by_node & ~self._leaving
        nothing = np.zeros(expected.shape)
        added = Silences._make([nothing + 1, expected > 0, expected, *[nothing] * 4, by_node])
        # After a restart, a pod has as long as a new one.
        return ~idle | ((restarts > 0).T @ self._restarts.T), added

    def measure(
        self, sent: Floats, measured: Floats, traffic: Traffic, since: int, out: Silences
    ) -> None:
        """`sent` has the values of the new pods, and then of the stable pods."""
        volume, is_pod = self.parts.volume, self.parts.is_pod
        new, stable = (
            np.where(volume >= 0, one[since:, volume], np.nan)
            for one in (traffic.requests, traffic.stable_requests)
        )
        ended, added = self._of_work(new, stable)
        steps = np.array(added)
        if is_pod.any():
            was_up = (traffic.so_far[since:, volume] > 0) & (volume >= 0)
            over, more = self._of_pods(sent[:, :, since:], measured[:, since:], new, stable, was_up)
            ended, steps = np.where(is_pod, over, ended), np.where(is_pod, more, steps)
        ended |= traffic.skipped[since:, volume] & (volume >= 0)
        totals = np.array([one[since - 1] for one in out]) if since else 0
        for place in range(steps.shape[1]):
            steps[:, place] = totals = (totals + steps[:, place]) * ~ended[place]
        for column, values in zip(out, steps, strict=True):
            column[since:] = values
