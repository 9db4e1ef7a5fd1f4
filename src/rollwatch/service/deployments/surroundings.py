"""A live rollout's neighbours: other rollouts, and what the poller has read of other services."""

import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from operator import attrgetter

from rollwatch.core.calls import MOST_NEIGHBOURS, CallGraph
from rollwatch.decision.blame.excuses import Look
from rollwatch.decision.blame.reach import reach_of
from rollwatch.decision.blame.troubles import Neighbour, Trouble, by_service
from rollwatch.service.deployments.clock import stale_seconds
from rollwatch.settings.service import ServiceSettings
from rollwatch.store import neighbours
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record


@dataclass
class LiveSurroundings:
    """`until` is where the rollout's steps end. Once it is `closed`, nothing is waited for."""

    graph: CallGraph
    database: Database
    settings: ServiceSettings
    record: Record
    until: int
    closed: bool

    @property
    def _is_past_rollback(self) -> bool:
        """Whether this is a new step after the verdict became final, and so no replay."""
        record = self.record
        return record.verdict == "rollback" and self.until > record.end and not self.closed

    def _from_source(self, side: str) -> list[Neighbour]:
        return [Neighbour.from_json(one) for one in (self.record.surroundings or {}).get(side, ())]

    def _look(self, services: Collection[str], left_out: Collection[str] = ()) -> Look:
        """`left_out` are rollouts of other services, which a wider look would find."""
        record, now, names = self.record, time.time(), list(services)
        # In this order, no neighbour is seen to have reached a step without its trouble there.
        beside = neighbours.beside(self.database, record, self.until, names)
        troubles = neighbours.troubles(self.database, names, record)
        found = {}
        for one in beside:
            fresh = now - one.heard_at < stale_seconds(one.step_seconds, self.settings)
            found[one.id] = Neighbour(
                one.id,
                tuple(one.services),
                one.begins,
                one.end,
                tuple(map(Trouble._make, troubles.get(one.id, ()))),
                pending=one.state == "open" and fresh and not self.closed,
            )
        # What excused a rollout must go on doing so after that neighbour is pruned.
        for kept in record.explanation.get("troubled", ()):
            if (id := kept["deployment_id"]) not in found and id not in left_out:
                found[id] = Neighbour.from_json(kept)
        read = self._from_source("dependencies")
        if record.source != "push" and not self.closed:
            reached = (record.surroundings or {}).get("dependencies_until", record.begins)
            callees = tuple(reach_of(self.graph, record.services).callees)
            read.append(Neighbour(None, callees, reached, reached, pending=True))
        return Look([found[id] for id in sorted(found)] + read, services)

    def _likeliest(self, until: dict[str, int]) -> set[str]:
        """The deepest and latest of the troubled dependencies, and one way to each."""
        reach = reach_of(self.graph, self.record.services)
        ranked = sorted(until, key=lambda name: (-reach.depths[name], -until[name], name))
        ranks, chosen = {name: at for at, name in enumerate(ranked)}, set[str]()
        for name in ranked[:MOST_NEIGHBOURS]:
            while callers := name not in chosen and reach.nearer_callers.get(name):
                chosen.add(name)
                name = min(callers, key=lambda one: ranks.get(one, len(ranks)))
            chosen.add(name)
        return chosen

    def dependencies(self) -> Iterator[Look]:
        """A few troubled ones mostly hold a rollout, and then the many others are not read."""
        record, depths = self.record, reach_of(self.graph, self.record.services).depths
        if len(depths) > MOST_NEIGHBOURS:
            troubled = neighbours.troubled(self.database, list(depths), record, record.begins)
            until = {one.service: one.until for one in sorted(troubled, key=attrgetter("until"))}
            if len(until) > MOST_NEIGHBOURS:
                yield self._look(self._likeliest(until), {one.deployment_id for one in troubled})
                if self._is_past_rollback:
                    return
        yield self._look(depths)

    def callers(self, lately: int) -> Iterator[list[Trouble]]:
        """Only a few are named, so they are read a few at a time."""
        if self._is_past_rollback:
            return
        database, record = self.database, self.record
        callers = reach_of(self.graph, record.services).callers
        read = [each for one in self._from_source("callers") for each in one.troubles]

        def of(names: list[str]) -> list[list[Trouble]]:
            stored = neighbours.troubles(database, names, record).values()
            return by_service([*read, *(Trouble(*one) for own in stored for one in own)], names)

        yield from of(callers[:MOST_NEIGHBOURS])
        if others := callers[MOST_NEIGHBOURS:]:
            troubled = {
                one.service for one in neighbours.troubled(database, others, record, lately)
            }
            others = sorted(troubled | {one.service for one in read}.intersection(others))
            for first in range(0, len(others), MOST_NEIGHBOURS):
                yield from of(others[first : first + MOST_NEIGHBOURS])
