"""How much of a service's change is only a change in what it is asked, or in where it runs.

Each slice is judged by itself. So a whole may be forgiven what its slices, each as good as it
usually is, would add up to in today's proportions.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.core.slices import LABELS, REST
from rollwatch.decision.harm import LASTING_SAMPLES, NOTICEABLE
from rollwatch.decision.measure.deviations import Deviations
from rollwatch.decision.measure.metrics import TAIL, Metrics
from rollwatch.decision.measure.peers import Nodes
from rollwatch.decision.measure.traffic import Traffic, Volumes, lately
from rollwatch.meaning.roles import Roles

# Chosen: a route's slow requests take this many times its mean.
TAIL_OVER_MEAN = np.log(3)
# Chosen: standard errors by which a share must have grown.
MOVED_SIGMAS = 2.0
# A sick node hurts its pods unevenly: one may be this many times as bad as another.
UNEVEN = 1.5
# A new route may be in the pool, but a large pool is too much to leave unseen.
SMALL_POOL = 0.1
LARGEST_SINGLE = np.finfo(np.float32).max


class Split(NamedTuple):
    """One metric of a whole service, and the slices of one dimension that make it up."""

    whole: int
    members: Integers
    """Slices of that metric, or of another latency where a quantile has none of its own."""
    across: Integers
    """Its slices in other dimensions, each of which has the same mix."""
    of_pods: bool
    ignored: Flags
    pooled: Flags


def _splits(roles: Roles, metrics: Metrics) -> Iterator[Split]:
    slicing, latency = roles.slicing, roles.of_kind("latency")[metrics.row]
    usable = (metrics.whole >= 0) & metrics.judged[metrics.whole] & metrics.on_requests
    usable &= (metrics.is_share | ~metrics.counted) & (roles.volume_row[metrics.volume] >= 0)
    usable &= metrics.volume != metrics.volume[metrics.whole]
    for dimension in LABELS if usable.any() else ():
        own = slicing.of(dimension)[metrics.row]
        twins = np.unique(metrics.whole[usable & own])
        for twin in twins:
            members = np.flatnonzero(usable & own & (metrics.whole == twin))
            rows = metrics.row[members]
            pooled = np.array(
                [bool((one := slicing.slices[x]) and one.value == REST) for x in rows]
            )
            alike = latency & metrics.judged & (metrics.volume == metrics.volume[twin])
            alike[twins] = False
            stands_in = latency[twin] and metrics.quantile[twin] < TAIL
            for whole in (twin, *np.flatnonzero(alike & stands_in)):
                across = np.flatnonzero((metrics.whole == whole) & ~own)
                is_pod = dimension == "pod"
                yield Split(int(whole), members, across, is_pod, roles.ignored[rows], pooled)


class Shown(NamedTuple):
    """Steps by a split's members."""

    shares: Floats
    """Of the new pods' requests."""
    levels: Floats
    """What each would show with no harm done."""
    shares_before: Floats
    levels_before: Floats
    """On the stable pods, or in the history."""


def _or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0)


def _reference(deviations: Deviations, steps: slice, metrics: Integers | list[int]) -> Floats:
    return np.asarray(np.fmax(deviations.usual[steps, metrics], deviations.stable[steps, metrics]))


class Mix:
    def __init__(self, roles: Roles, metrics: Metrics, volumes: Volumes) -> None:
        self._metrics, self._volumes = metrics, volumes
        self.splits = list(_splits(roles, metrics))

    def _of_pods(
        self, split: Split, deviations: Deviations, traffic: Traffic, nodes: Nodes, steps: slice
    ) -> Shown:
        metrics, members = self._metrics, split.members
        twin, new = metrics.whole[members[0]], deviations.new[steps, members]
        overall, node = _reference(deviations, steps, [twin]), nodes.level[steps, members]
        most = UNEVEN * node if metrics.is_share[twin] else node + np.log(UNEVEN)
        sick = (node - overall > metrics.harm_threshold[twin]) & ~np.isnan(new)
        requests = traffic.requests[steps]
        shares = requests[:, metrics.volume[members]] / requests[:, [metrics.volume[twin]]]
        levels = np.where(sick, np.minimum(new, most), overall)
        return Shown(
            _or_zero(np.minimum(shares, LARGEST_SINGLE)),
            levels,
            np.zeros(1),
            np.broadcast_to(overall, new.shape),
        )

    def _of_work(
        self, split: Split, deviations: Deviations, traffic: Traffic, steps: slice
    ) -> Shown:
        metrics, members = self._metrics, split.members
        twin, new = metrics.whole[members[0]], deviations.new[steps, members]
        own, total = metrics.volume[members], [metrics.volume[twin]]
        shares, stable, usual = (
            one[..., own] / one[..., total]
            for one in (
                traffic.requests[steps],
                traffic.stable_requests[steps],
                self._volumes.mean_requests,
            )
        )
        beside = np.isfinite(stable).any(axis=1, keepdims=True)
        shares, earlier = _or_zero(np.array([shares, np.where(beside, stable, usual)]))
        before, as_it_is = _reference(deviations, steps, members), split.ignored
        if not metrics.is_share[twin]:
            served = traffic.so_far[steps]
            gone = (served[:, own] == 0) & (earlier * served[:, total] >= LASTING_SAMPLES)
            added, lost = (shares * np.isnan(before)).sum(axis=1), (earlier * gone).sum(axis=1)
            # A route that takes another's place is that route under a new name.
            is_extra = np.isnan(before) & ((added < 0.5) & (lost <= added / 2))[:, None]
            as_it_is = as_it_is | is_extra | (split.pooled & (shares < SMALL_POOL))
        before = np.where(np.isnan(before), _reference(deviations, steps, [twin]), before)
        return Shown(shares, np.where(as_it_is & ~np.isnan(new), new, before), earlier, before)

    def _of_quantile(
        self, split: Split, shown: Shown, deviations: Deviations, traffic: Traffic, steps: slice
    ) -> Floats:
        """Quantiles do not add up. One is explained if slices that are this slow anyway have gained
        enough requests to hold it, and then the slices' own excess is all that counts.
        """
        metrics, whole = self._metrics, split.whole
        twin, line = metrics.whole[split.members[0]], metrics.harm_threshold[whole]
        overall, reach = _reference(deviations, steps, [twin]), shown.levels
        if twin != whole:
            reach = reach + np.fmax(
                TAIL_OVER_MEAN, _reference(deviations, steps, [whole]) - overall
            )
        slow = reach >= deviations.new[steps, [whole]] - line
        slow &= (twin == whole) | (shown.levels > overall)
        requests = _or_zero(traffic.requests[steps, [metrics.volume[whole]]])
        seen, due = (
            (lately(one * requests, LASTING_SAMPLES, 0) * slow).sum(axis=1)
            for one in (shown.shares, shown.shares_before)
        )
        # An ignored route needs no more requests than it had.
        due *= ~(slow & (shown.levels > shown.levels_before + line)).any(axis=1)
        holds = (shown.shares * slow).sum(axis=1) >= (1 - (metrics.quantile[whole] or TAIL)) / 4
        moved = holds & (seen - due > MOVED_SIGMAS * np.sqrt(due))
        own = np.fmax(deviations.new[steps, split.members] - shown.levels, 0)
        return np.asarray(
            (deviations.whole[steps, whole] - (shown.shares * own).sum(axis=1)) * moved
        )

    def _explained(
        self, split: Split, deviations: Deviations, traffic: Traffic, nodes: Nodes, since: int
    ) -> Floats:
        metrics, whole = self._metrics, split.whole
        adds_up = metrics.whole[split.members[0]] == whole and not metrics.quantile[whole]
        first = since if adds_up else max(since + 1 - LASTING_SAMPLES, 0)
        steps = slice(first, None)
        if split.of_pods:
            shown = self._of_pods(split, deviations, traffic, nodes, steps)
        else:
            shown = self._of_work(split, deviations, traffic, steps)
        if not adds_up:
            return self._of_quantile(split, shown, deviations, traffic, steps)[since - first :]
        reference, sign = _reference(deviations, steps, [whole]), metrics.sign[whole]
        now, then = shown.levels - reference, shown.levels_before - reference
        if metrics.is_share[whole]:
            return np.asarray((shown.shares * now - shown.shares_before * then).sum(axis=1))
        more = shown.shares * np.expm1(sign * now) - shown.shares_before * np.expm1(sign * then)
        explained = sign * np.log(np.fmax(1 + more.sum(axis=1), 1e-3))
        return np.asarray(explained * (explained > NOTICEABLE / 2))

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def discount(self, deviations: Deviations, traffic: Traffic, nodes: Nodes, since: int) -> None:
        """Takes what is explained off each excess, and keeps it as its `mix`."""
        mix, excess = deviations.mix[since:], deviations.excess[since:]
        # Failures are added up over all steps, so the lucky ones must count as well.
        most = np.where(self._metrics.is_share, np.inf, excess)
        raised = most > self._metrics.tolerance / 4
        for split in self.splits:
            if np.count_nonzero(raised[:, split.whole]) and (len(nodes) or not split.of_pods):
                explained = self._explained(split, deviations, traffic, nodes, since)
                explained = np.minimum(explained, most[:, split.whole]) * raised[:, split.whole]
                own = [split.whole, *split.across]
                mix[:, own] = np.fmax(mix[:, own], np.minimum(explained[:, None], most[:, own]))
        if np.count_nonzero(mix):
            deviations.whole[since:] -= mix
            excess -= mix
            deviations.exceeds_tolerance[since:] &= (excess > self._metrics.tolerance) | (mix == 0)
