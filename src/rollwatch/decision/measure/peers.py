"""What one pod is compared with: the other new pods, the stable pods, and those on its node."""

import math
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.decision.harm import LASTING_SAMPLES
from rollwatch.decision.measure.metrics import Metrics
from rollwatch.decision.measure.tables import (
    NO,
    YES,
    Records,
    Table,
    inner_kernel,
    numbered,
    packed,
)
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.kernels import lean_kernel


class Nodes(Table):
    """Steps by metrics."""

    level: Floats
    """That of the stable pods on a pod's node, of late. It is kept once they have been replaced."""


class Pods(NamedTuple):
    """An entry for each metric of a pod. Each family, one metric of all pods, lies together."""

    metric: Integers
    volume: Integers
    whole: Integers
    """The same metric of the whole service, or -1."""
    first: Integers
    end: Integers
    """The places of its family."""
    node: Integers
    """Shared by the pods that are known to be on one node. Otherwise -1."""


@inner_kernel
def _mean(values: Floats, requests: Floats, pods: Records, place: int, nearby: bool) -> float:
    """By request, of the family's other pods, or only of those on its node."""
    total = weights = 0.0
    for at in range(pods[place].first, pods[place].end):
        other, value = pods[at], values[pods[at].metric]
        if (at != place) & ((other.node == pods[place].node) | (not nearby)) & math.isfinite(value):
            weight = 1.0 if math.isnan(requests[other.volume]) else requests[other.volume]
            total, weights = total + value * weight, weights + weight
    return total / weights if weights else np.nan


@lean_kernel
def _find_peers(
    scaled: Floats, served: Floats, pods: Records, since: int, nodes: Records, out: Floats
) -> None:
    """`out` is pods by the steps from `since`. `nodes` has no steps where no pods share one."""
    for at in range(out.shape[1]):
        new, stable, step = scaled[:, 0, at], scaled[:, 1, at], since + at
        own, theirs = served[0, :, step], served[1, :, step]
        for place in range(len(pods)):
            pod = pods[place]
            if pod.whole >= 0:
                # Were there no whole to show it, new pods that all fail would excuse each other.
                peers = np.fmax(_mean(new, own, pods, place, NO), stable[pod.whole])
            else:
                peers = _mean(stable, theirs, pods, place, NO)
            if (len(nodes) > 0) & (pod.node >= 0):
                now, cell = _mean(stable, theirs, pods, place, YES), nodes[step, pod.metric]
                before = nodes[step - 1, pod.metric].level if step else now
                moved = before + 2 / LASTING_SAMPLES * (now - before)
                cell.level = np.fmax(before, now) if math.isnan(moved) else moved
                peers = np.fmax(peers, cell.level)
            is_new = math.isnan(stable[pod.metric]) & (not math.isnan(new[pod.metric]))
            out[place, at] = peers if is_new else stable[pod.metric]


class Peers:
    def __init__(self, roles: Roles, metrics: Metrics) -> None:
        family = 2 * roles.slicing.family[metrics.row] + (metrics.sign > 0)
        pods = roles.slicing.of("pod")[metrics.row] & metrics.judged
        members = np.flatnonzero(np.isin(family, family[pods]))
        members = members[np.argsort(family[members], kind="stable")]
        family, rows = family[members], metrics.row[members]
        first, end = family.searchsorted(family), family.searchsorted(family, "right")
        parts = (roles.slicing.slices[row] for row in rows)
        node = numbered([(one and one.node) or None for one in parts])
        own = metrics.volume[members], metrics.whole[members[first]]
        self._members, self._pods = members, packed(Pods(members, *own, first, end, node))
        placed = [pair for pair in zip(family.tolist(), node.tolist(), strict=True) if pair[1] >= 0]
        self.knows_nodes = len(set(placed)) < len(placed)
        crashes = np.flatnonzero(metrics.crashes[members[first]] & (node >= 0))
        self._restarts = rows[crashes]
        self._same_node = 1.0 * (
            (family[crashes, None] == family[crashes])
            & (node[crashes, None] == node[crashes])
            & (crashes[:, None] != crashes)
        )

    def share_restarts(self, stable: Floats) -> None:
        """Gives each new pod the restarts of the stable pods on its node, as its own control."""
        own = stable[self._restarts]
        gaps = np.isnan(own)
        totals, counts = self._same_node @ np.where(gaps, 0, own), self._same_node @ ~gaps
        stable[self._restarts] = np.divide(totals, counts, out=own, where=gaps & (counts > 0))

    def compare(self, scaled: Floats, served: Floats, since: int, out: Nodes) -> None:
        """Puts each new pod's peers in the place of its stable pods.

        `scaled` is as `measure_deviations` takes it, and `served` as `Readings` has it.
        """
        if len(self._members):
            found = np.empty((len(self._members), scaled.shape[2]))
            _find_peers(scaled, served, self._pods, since, out.cells, found)
            scaled[self._members, 1] = found
