"""The rollouts of one moment, laid out on the calls between their services."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rollwatch.core.calls import CallGraph

WIDTH, HEIGHT, GAP, ROW_GAP = 168, 44, 12, 34
MOST_IN_A_ROW, MOST_ROWS, LONGEST_NAME = 5, 5, 22


class Other(NamedTuple):
    """Another rollout of that moment."""

    id: str
    services: Sequence[str]
    verdict: str | None


@dataclass(frozen=True)
class Node:
    service: str
    x: int
    y: int
    tone: str
    note: str
    deployment_id: str | None

    @property
    def label(self) -> str:
        name = self.service
        return name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 1]}…"


@dataclass(frozen=True)
class Drawing:
    nodes: list[Node]
    arrows: list[tuple[int, int, int, int]]
    width: int
    height: int
    left_out: int


def _state(service: str, others: Sequence[Other], worse: set[str]) -> tuple[str, str, str | None]:
    for one in others:
        if service in one.services:
            return one.verdict or "plain", f"rollout: {one.verdict or 'not scored'}", one.id
    return ("waiting", "got worse", None) if service in worse else ("plain", "no rollout", None)


def draw(
    graph: CallGraph, own: Other, others: Sequence[Other], worse: set[str], suspect: str | None
) -> Drawing | None:
    """Callers above, dependencies below. Of distant ones, only the way to a rollout is shown."""
    if not graph.knows(own.services):
        return None
    telling = {name for one in others for name in one.services} | worse | {suspect}
    depths = dict.fromkeys(graph.callers(own.services), -1) | dict.fromkeys(own.services, 0)
    for name, depth in graph.dependencies(own.services).items():
        if depth == 1 or telling & {name, *graph.dependencies([name])}:
            depths[name] = depth
    rows = defaultdict(list)
    for name in sorted(depths, key=lambda name: (name != suspect, name not in telling, name)):
        rows[depths[name]].append(name)
    shown = [rows[depth][:MOST_IN_A_ROW] for depth in sorted(rows)][:MOST_ROWS]
    width, nodes = max(map(len, shown)) * (WIDTH + GAP), {}
    for level, row in enumerate(shown):
        left = (width - len(row) * (WIDTH + GAP) + GAP) // 2
        for place, name in enumerate(row):
            tone, note, id = _state(name, others, worse)
            if name in own.services:
                tone, note, id = f"{own.verdict} own", "this rollout", None
            elif name == suspect:
                tone, note = "rollback", "likelier culprit"
            place_at = left + place * (WIDTH + GAP), 2 + level * (HEIGHT + ROW_GAP)
            nodes[name] = Node(name, *place_at, tone, note, id)
    pairs = [(nodes[a], nodes[b]) for a in nodes for b in graph.callees([a]) if b in nodes]
    arrows = [
        (above.x + WIDTH // 2, above.y + HEIGHT, below.x + WIDTH // 2, below.y - 3)
        for above, below in pairs
        if below.y - above.y == HEIGHT + ROW_GAP
    ]
    height = len(shown) * (HEIGHT + ROW_GAP) - ROW_GAP + 4
    return Drawing(list(nodes.values()), arrows, width, height, len(depths) - len(nodes))
