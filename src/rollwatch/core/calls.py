"""Which service calls which."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from rollwatch.core.records import Dependency

# Each is read from the metrics source while a rollout runs.
MOST_NEIGHBOURS = 10


class CallGraph:
    def __init__(self, *sources: Iterable[Dependency]) -> None:
        self.edges = sorted({one for edges in sources for one in edges if one.caller != one.callee})
        self._callees: dict[str, list[str]] = defaultdict(list)
        self._callers: dict[str, list[str]] = defaultdict(list)
        for one in self.edges:
            self._callees[one.caller].append(one.callee)
            self._callers[one.callee].append(one.caller)

    def knows(self, services: Iterable[str]) -> bool:
        return any(name in self._callees or name in self._callers for name in services)

    def callees(self, services: Iterable[str]) -> list[str]:
        return _next_to(self._callees, set(services))

    def callers(self, services: Iterable[str]) -> list[str]:
        return _next_to(self._callers, set(services))

    def dependencies(self, services: Iterable[str]) -> dict[str, int]:
        """All that these services reach, nearest first, with the number of calls on the way."""
        own = set(services)
        depths: dict[str, int] = {}
        front, depth = self.callees(own), 1
        while front:
            depths |= dict.fromkeys(front, depth)
            front = [name for name in self.callees(front) if name not in own and name not in depths]
            depth += 1
        return depths


def _next_to(edges: Mapping[str, list[str]], services: set[str]) -> list[str]:
    return sorted({other for name in services for other in edges.get(name, ())} - services)


def listed(callees: Mapping[str, Iterable[str]]) -> list[Dependency]:
    return [Dependency(caller, callee) for caller, called in callees.items() for callee in called]
