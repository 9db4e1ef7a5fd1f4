"""Several sources as one, each with metrics of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rollwatch.core.records import Dependency, Floats, ServiceFrame
from rollwatch.errors import QueryError, RollwatchError
from rollwatch.settings.sources import SourceSettings
from rollwatch.sources.base import NO_SCOPE, Answer, Ask, MetricsSource, Query, Scope
from rollwatch.sources.checking import recent_values


def _check_apart(metrics: Mapping[str, Sequence[str]]) -> None:
    owners: dict[str, str] = {}
    for source, names in metrics.items():
        for name in names:
            if owners.setdefault(name, source) != source:
                raise QueryError(
                    f"both {owners[name]} and {source} give the metric {name}: rename one, or "
                    "list it under `without` in one of them"
                )


class MixedSource(MetricsSource[SourceSettings]):
    """The first one leads: it gives the step, the services and their past versions."""

    def __init__(self, sources: Mapping[str, MetricsSource[Any]]) -> None:
        self._sources, self._leader = sources, next(iter(sources.values()))
        super().__init__(self._leader.settings)
        _check_apart({name: tuple(one.definitions) for name, one in sources.items()})

    def close(self) -> None:
        for source in self._sources.values():
            source.close()

    @property
    def definitions(self) -> dict[str, str]:
        pairs = (pair for one in self._sources.values() for pair in one.definitions.items())
        return dict(sorted(pairs))

    @property
    def identity(self) -> list[object]:
        return [one.identity for one in self._sources.values()]

    @property
    def lapses(self) -> int:
        return sum(one.lapses for one in self._sources.values())

    def _joined(self, answers: Sequence[Answer]) -> Answer:
        """With one source down there is no frame, or its series would seem to have vanished."""
        if error := next((one for one in answers if isinstance(one, RollwatchError)), None):
            return error
        named = zip(self._sources, answers, strict=True)
        frames = {name: one for name, one in named if isinstance(one, ServiceFrame)}
        if not frames:
            return None
        try:
            _check_apart({name: one.metrics for name, one in frames.items()})
        except QueryError as clash:
            return clash
        metrics = [metric for one in frames.values() for metric in one.metrics]
        values = np.vstack([one.values for one in frames.values()])[np.argsort(metrics)]
        return replace(next(iter(frames.values())), metrics=tuple(sorted(metrics)), values=values)

    def read(self, asks: Sequence[Ask]) -> list[Answer]:
        each = [source.read(asks) for source in self._sources.values()]
        return [self._joined(answers) for answers in zip(*each, strict=True)]

    def _one(self, ask: Ask) -> Any:
        if isinstance(answer := self.read([ask])[0], RollwatchError):
            raise answer
        return answer

    def whole_service(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        return self._one(Ask("whole_service", service, first, end, step_seconds, scope))

    def live(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        return self._one(Ask("live", service, first, end, step_seconds, scope))

    def control(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame | None:
        return self._one(Ask("control", service, first, end, step_seconds, scope))

    def query_of(self, ask: Ask, metric: str) -> Query | None:
        found = (one.query_of(ask, metric) for one in self._sources.values())
        return next(filter(None, found), None)

    def log_sample(self, service: str, metric: str) -> str | None:
        found = (one.log_sample(service, metric) for one in self._sources.values())
        return next(filter(None, found), None)

    def left_out(self, service: str) -> list[str]:
        return [part for one in self._sources.values() for part in one.left_out(service)]

    def find_services(self, start: int, end: int) -> tuple[str, ...]:
        return self._leader.find_services(start, end)

    def revisions(self, service: str, first: int, end: int, step_seconds: int) -> dict[str, Floats]:
        return self._leader.revisions(service, first, end, step_seconds)

    def revisions_of(
        self, services: Sequence[str], first: int, end: int, step_seconds: int
    ) -> dict[str, dict[str, Floats]]:
        return self._leader.revisions_of(services, first, end, step_seconds)

    @property
    def steps_per_request(self) -> int:
        return self._leader.steps_per_request

    def dependencies(self, start: int, end: int) -> tuple[Dependency, ...]:
        calls = {call for one in self._sources.values() for call in one.dependencies(start, end)}
        return tuple(sorted(calls))

    def settled_slot(self, now: float, step_seconds: int) -> int:
        return min(one.settled_slot(now, step_seconds) for one in self._sources.values())

    def provisional_seconds(self, step_seconds: int) -> float:
        return max(one.provisional_seconds(step_seconds) for one in self._sources.values())

    def ping(self) -> None:
        for source in self._sources.values():
            source.ping()

    def check(self) -> str:
        return recent_values(self, " with ".join(map(str.title, self._sources)))
