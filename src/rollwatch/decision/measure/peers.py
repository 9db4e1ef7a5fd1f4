"""What one pod is compared with: the other new pods, the stable pods, and those on its node."""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.harm import LASTING_SAMPLES
from rollwatch.decision.measure.metrics import Metrics
from rollwatch.decision.measure.tables import Table
from rollwatch.meaning.roles import Roles


class Nodes(Table):
    """Steps by metrics."""

    level: Floats
    """That of the stable pods on a pod's node, of late. It is kept once they have been replaced."""


class _Family(NamedTuple):
    """One metric of all of a service's pods."""

    members: Integers
    whole: int
    """The same metric of the whole service, or -1."""
    same_node: Flags
    """Members by members."""


def on_one_node(roles: Roles, rows: Integers) -> Flags:
    """Rows by rows: two different pods that are known to share a node."""
    nodes = np.array([(one and one.node) or "" for one in (roles.slicing.slices[x] for x in rows)])
    return np.asarray((nodes[:, None] == nodes) & (nodes != "") & ~np.eye(len(rows), dtype=bool))


def _mean(values: Floats, requests: Floats, among: Flags) -> Floats:
    """Pods by steps: the mean of the pods that each one's row of `among` marks, by request."""
    weights = np.where(np.isfinite(values), np.nan_to_num(requests, nan=1), 0)
    totals = among @ weights
    return np.asarray(among @ (np.nan_to_num(values) * weights) / np.where(totals, totals, np.nan))


class Peers:
    def __init__(self, roles: Roles, metrics: Metrics) -> None:
        self._metrics, family = metrics, roles.slicing.family[metrics.row]
        pods = roles.slicing.of("pod")[metrics.row] & metrics.judged
        self._families = []
        for key, sign in sorted(set(zip(family[pods], metrics.sign[pods], strict=True))):
            members = np.flatnonzero((family == key) & (metrics.sign == sign))
            nodes = on_one_node(roles, metrics.row[members])
            self._families.append(_Family(members, int(metrics.whole[members[0]]), nodes))
        self.knows_nodes = any(one.same_node.any() for one in self._families)

    def share_restarts(self, stable: Floats) -> None:
        """Gives each new pod the restarts of the stable pods on its node, as its own control."""
        for members, _, same_node in self._families if self.knows_nodes else ():
            if self._metrics.crashes[members[0]]:
                rows = self._metrics.row[members]
                beside = _mean(stable[rows], np.ones(1), same_node)
                stable[rows] = np.where(np.isnan(stable[rows]), beside, stable[rows])

    def compare(self, scaled: Floats, served: Floats, since: int, out: Nodes) -> None:
        """Puts each new pod's peers in the place of its stable pods.

        `scaled` and `served` are those of the new pods and then of the stable pods, from `since`.
        """
        for members, whole, same_node in self._families:
            (new, stable), requests = scaled[:, members], served[:, self._metrics.volume[members]]
            others = ~np.eye(len(members), dtype=bool)
            if whole >= 0:
                # Were there no whole to show it, new pods that all fail would excuse each other.
                peers = np.fmax(_mean(new, requests[0], others), scaled[1, whole])
            else:
                peers = _mean(stable, requests[1], others)
            if self.knows_nodes:
                for step, now in enumerate(_mean(stable, requests[1], same_node).T, since):
                    before = out.level[step - 1, members] if step else now
                    moved = before + 2 / LASTING_SAMPLES * (now - before)
                    out.level[step, members] = np.where(
                        np.isnan(moved), np.fmax(before, now), moved
                    )
                peers = np.fmax(peers, out.level[since:, members].T)
            scaled[1, members] = np.where(np.isnan(stable) & ~np.isnan(new), peers, stable)
