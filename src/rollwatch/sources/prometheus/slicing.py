"""Reads slices in requests of their own, so that too many of them cost only the slices."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from rollwatch.core.progress import log
from rollwatch.core.records import Floats
from rollwatch.errors import RollwatchError, TooSlowError, UnavailableError
from rollwatch.settings.promql import literal_pattern, render
from rollwatch.sources.base import Ask
from rollwatch.sources.prometheus.api import Api, Found
from rollwatch.sources.prometheus.exporters import over_window
from rollwatch.sources.prometheus.pieces import Index, Piece, assembled
from rollwatch.sources.prometheus.plans import Plan
from rollwatch.sources.prometheus.pods import LONGEST_PREFIX
from rollwatch.sources.prometheus.unions import Member, Unions

PAUSE_SECONDS = 600
PiecesOf = Callable[[Sequence[int]], list[list[Piece]]]
"""Gives the pieces of the plans at some places, in queries for just those."""


class Slices(NamedTuple):
    series: dict[str, Floats]
    answers: dict[Member, Found | RollwatchError]
    counts: set[str]
    """The metrics whose slices add up."""


def _subject(ask: Ask, piece: Piece) -> tuple[object, ...]:
    # A week may be too much where a few steps are not.
    return ask.service, ask.part == "whole_service", piece.metric, piece.dimension


class SliceReader:
    """Threads share it."""

    def __init__(self, api: Api, selector: str) -> None:
        self._unions = Unions(api, sparing=True)
        self._paused: dict[tuple[object, ...], float] = {}
        self._reasons: dict[tuple[str, bool], tuple[float, str]] = {}
        placed = over_window("last_over_time", "kube_pod_info", 'pod=~"$pods",node!=""', selector)
        self._placement = f"max by (pod, node) ({placed})"

    def _node_query(self, plans: Sequence[Plan]) -> Member:
        stems = sorted({f"{plan.values['workload']}-"[:LONGEST_PREFIX] for plan in plans})
        values = {**plans[0].values, "pods": f"({'|'.join(map(literal_pattern, stems))}).+"}
        return Member(self._placement, render(self._placement, values))

    def _pause(self, ask: Ask, failed: Sequence[Piece], error: RollwatchError) -> None:
        until = time.monotonic() + PAUSE_SECONDS
        self._paused |= {_subject(ask, piece): until for piece in failed}
        names = ", ".join(sorted({f"{one.metric} by {one.dimension}" for one in failed}))
        log.warning("%s is read without %s for %s s: %s", ask.service, names, PAUSE_SECONDS, error)
        self._reasons[ask.service, ask.part == "whole_service"] = until, f"{names}: {error}"

    def left_out(self, service: str) -> list[str]:
        own = filter(None, (self._reasons.get((service, whole)) for whole in (False, True)))
        return list(dict.fromkeys(text for until, text in own if until > time.monotonic()))

    def _asked(
        self, plans: Sequence[Plan], each: Sequence[list[Piece]], slots: range, step: int
    ) -> tuple[Index, dict[str, str]]:
        """The answers, and where pods run."""
        unplaced = [
            plan
            for plan, pieces in zip(plans, each, strict=True)
            if any(one.dimension == "pod" and not one.node for one in pieces)
        ]
        placing = [self._node_query(unplaced)] if unplaced else []
        members = [piece.member for pieces in each for piece in pieces]
        index = Index()
        index.answers = self._unions.series([*members, *placing], slots, step)
        placed = index.series(Piece("", placing[0])) if placing else []
        return index, {own["pod"]: own["node"] for own, _ in placed if {"pod", "node"} <= set(own)}

    def read(
        self, plans: Mapping[int, Plan], pieces_of: PiecesOf, slots: range, step: int
    ) -> dict[int, Slices | RollwatchError]:
        """An outage is an error. A service whose slices are refused goes without them."""
        now, found = time.monotonic(), dict[int, Slices | RollwatchError]()
        # A query that is for several must not list one whose slices are too many.
        paused = {key[0] for key, until in list(self._paused.items()) if until > now}
        groups = defaultdict[str | None, dict[int, Plan]](dict)
        for place, plan in plans.items():
            groups[plan.ask.service if plan.ask.service in paused else None][place] = plan
        for some in groups.values():
            found |= self._together(some, pieces_of, slots, step)
        return found

    def _together(
        self, plans: Mapping[int, Plan], pieces_of: PiecesOf, slots: range, step: int
    ) -> dict[int, Slices | RollwatchError]:
        now, found = time.monotonic(), dict[int, Slices | RollwatchError]()
        each = [
            [one for one in pieces if self._paused.get(_subject(plan.ask, one), 0) <= now]
            for plan, pieces in zip(plans.values(), pieces_of(list(plans)), strict=True)
        ]
        index, nodes = self._asked(list(plans.values()), each, slots, step)
        is_alone, again = len({plan.ask.service for plan in plans.values()}) == 1, {}
        for (place, plan), pieces in zip(plans.items(), each, strict=True):
            errors = {one: error for one in pieces if (error := index.error(one))}
            is_slow = any(isinstance(error, TooSlowError) for error in errors.values())
            outages = [error for error in errors.values() if isinstance(error, UnavailableError)]
            if outages and not is_slow:
                found[place] = outages[0]
                continue
            if errors and is_alone:
                self._pause(plan.ask, list(errors), next(iter(errors.values())))
            elif errors:
                again[place] = plan
            own = (one for one in pieces if one.dimension != "pod" or plan.has_pods)
            counts = {one.metric for one in pieces if one.how == "sum"}
            found[place] = Slices(assembled(own, index, nodes), index.answers, counts)
        # The query was for several services, and may have failed for only one.
        services = sorted({plan.ask.service for plan in again.values()})
        for half in filter(None, (services[::2], services[1::2])):
            some = {place: plan for place, plan in again.items() if plan.ask.service in half}
            found |= self._together(some, pieces_of, slots, step)
        return found
