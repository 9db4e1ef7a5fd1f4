"""The part of a call graph that bears on one rollout. It is walked once, and not at each step."""

from collections.abc import Iterable
from functools import cached_property
from weakref import WeakKeyDictionary, proxy

from rollwatch.core.calls import CallGraph


class Reach:
    def __init__(self, graph: CallGraph, services: tuple[str, ...]) -> None:
        # `_KNOWN` must not keep a graph that has been replaced.
        self._graph: CallGraph = proxy(graph)
        self.services = services
        self.callers, self.callees = graph.callers(services), graph.callees(services)

    @cached_property
    def depths(self) -> dict[str, int]:
        """Every dependency, nearest first, with the number of calls on the way."""
        return self._graph.dependencies(self.services)

    @cached_property
    def _called_by(self) -> dict[str, list[str]]:
        inside = {*self.services, *self.depths}
        return {
            name: [caller for caller in self._graph.callers([name]) if caller in inside]
            for name in inside
        }

    @cached_property
    def place(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.depths)}

    @cached_property
    def nearer_callers(self) -> dict[str, list[str]]:
        """Of each dependency that is not called directly, those that may pass its trouble on."""
        return {
            name: [one for one in self._called_by[name] if self.place[one] < self.place[name]]
            for name, depth in self.depths.items()
            if depth > 1
        }

    @cached_property
    def calling_back(self) -> set[str]:
        """The dependencies that depend on these services in turn."""
        found, front = set[str](), set(self.services)
        while front := {one for name in front for one in self._called_by[name]} - found:
            found |= front
        return found


_KNOWN = WeakKeyDictionary[CallGraph, dict[tuple[str, ...], Reach]]()


def reach_of(graph: CallGraph, services: Iterable[str]) -> Reach:
    known, key = _KNOWN.setdefault(graph, {}), tuple(services)
    if key not in known:
        known[key] = Reach(graph, key)
    return known[key]
