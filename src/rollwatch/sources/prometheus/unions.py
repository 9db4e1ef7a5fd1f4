"""Asks many queries in one request, each marked by a label so that its series can be told apart."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from rollwatch.errors import QueryError, RollwatchError, UnavailableError
from rollwatch.sources.prometheus.api import Api, Found, TooLargeError

MARK = "rollwatch_query"
# Longer requests are refused by VictoriaMetrics, as it is set up by default.
MOST_CHARACTERS = 16_000


class Member(NamedTuple):
    template: str
    query: str


def union_of(queries: Sequence[str]) -> str:
    # A query may end in a comment.
    marked = (f'label_replace({one}\n,"{MARK}","{at}","","")' for at, one in enumerate(queries))
    return "\nor ".join(marked)


class Unions:
    """Threads share it."""

    def __init__(self, api: Api, sparing: bool = False) -> None:
        self._series = partial(api.series, sparing=sparing)
        self._solitary: set[str] = set()
        """Templates that cannot be joined, such as those that give a plain number."""

    def _together(self, members: Sequence[Member], slots: range, step: int) -> list[Found]:
        found: list[Found] = [{} for _ in members]
        query = union_of([one.query for one in members])
        for labels, values in self._series(query, slots.start, slots.stop, step).items():
            if (mark := dict(labels).get(MARK)) is None:
                raise QueryError("the server does not keep labels")
            found[int(mark)][tuple(pair for pair in labels if pair[0] != MARK)] = values
        return found

    def _alone(self, member: Member, slots: range, step: int) -> Found | RollwatchError:
        try:
            return self._series(member.query, slots.start, slots.stop, step)
        except QueryError as error:
            return error

    def _answers(
        self, members: Sequence[Member], slots: range, step: int
    ) -> dict[Member, Found | RollwatchError]:
        answers = {
            one: self._alone(one, slots, step) for one in members if one.template in self._solitary
        }
        if not (rest := [one for one in members if one not in answers]):
            return answers
        try:
            return answers | dict(zip(rest, self._together(rest, slots, step), strict=True))
        except QueryError as error:
            if len(rest) == 1:
                if not isinstance(error, TooLargeError):
                    self._solitary.add(rest[0].template)
                return answers | {rest[0]: self._alone(rest[0], slots, step)}
        for half in (rest[: len(rest) // 2], rest[len(rest) // 2 :]):
            answers |= self._answers(half, slots, step)
        return answers

    def series(
        self, members: Sequence[Member], slots: range, step: int
    ) -> dict[Member, Found | RollwatchError]:
        """What `Api.series` would give for each, or raise."""
        requests: list[list[Member]] = []
        room = 0
        for member in dict.fromkeys(members):
            size = len(union_of([member.query])) + len("\nor 999")
            if size > room:
                requests.append([])
                room = MOST_CHARACTERS
            requests[-1].append(member)
            room -= size
        answers: dict[Member, Found | RollwatchError] = {}
        for request in requests:
            try:
                if len(request) == 1:
                    answers[request[0]] = self._alone(request[0], slots, step)
                else:
                    answers |= self._answers(request, slots, step)
            except UnavailableError as error:
                # The others would only wait as long for the same.
                return dict.fromkeys(members, error) | answers
        return answers
