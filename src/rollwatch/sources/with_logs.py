"""A source of metrics, with the errors in Loki's logs beside them."""

import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rollwatch.core.records import ServiceFrame
from rollwatch.core.slices import LOGGED_ERRORS
from rollwatch.core.time import HOUR
from rollwatch.errors import InputError, RollwatchError
from rollwatch.settings.root import Settings
from rollwatch.sources.base import Answer, Ask, KindOf, MetricsSource, Proposal
from rollwatch.sources.loki import survey
from rollwatch.sources.loki.logs import Logs
from rollwatch.sources.mixed import MixedSource

READS_AT_ONCE = 4


def _beside(metrics: Answer, logs: ServiceFrame | None) -> Answer:
    if logs is None or isinstance(metrics, RollwatchError):
        return metrics
    if metrics is None:
        return logs
    # Pods that have fallen silent, or a source that is behind, must not seem to report.
    logged, heard = logs.between(metrics.first_slot, metrics.end_slot), metrics.reported
    heard_later = np.logical_or.accumulate(heard[::-1])[::-1]
    logged = np.where(heard | (heard_later & (logged[0] > 0)), logged, np.nan)
    names = (*metrics.metrics, *logs.metrics)
    values = np.vstack([metrics.values, logged])[np.argsort(names)]
    return replace(metrics, metrics=tuple(sorted(names)), values=values)


class SourceWithLogs(MixedSource):
    """It is up whenever the metrics are. Logs that cannot be read are NaN."""

    def __init__(self, sources: Mapping[str, MetricsSource[Any]], settings: Settings) -> None:
        super().__init__(sources)
        if LOGGED_ERRORS in super().definitions:
            raise InputError(f"Loki gives the metric {LOGGED_ERRORS}: rename the other one")
        self._logs = Logs(settings)

    def close(self) -> None:
        self._logs.api.close()
        super().close()

    @property
    def definitions(self) -> dict[str, str]:
        own = {LOGGED_ERRORS: f"errors in Loki: {{{self._logs.settings.selector}}}"}
        return dict(sorted((super().definitions | own).items()))

    @property
    def identity(self) -> list[object]:
        return [*super().identity, self._logs.settings.model_dump(mode="json")]

    @property
    def lapses(self) -> int:
        return super().lapses + self._logs.lapses

    def read(self, asks: Sequence[Ask]) -> list[Answer]:
        now, threads = time.monotonic(), ThreadPoolExecutor(READS_AT_ONCE, "logs")
        try:
            # A control is read with its new pods, and would only hold a thread while it waits.
            in_turn = sorted(enumerate(asks), key=lambda one: one[1].part == "control")
            coming = {at: threads.submit(self._logs.frame, ask, now) for at, ask in in_turn}
            return [
                one if isinstance(one, RollwatchError) else _beside(one, coming[at].result())
                for at, one in enumerate(super().read(asks))
            ]
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

    def log_sample(self, service: str, metric: str) -> str | None:
        return self._logs.sample(service, metric) or super().log_sample(service, metric)

    def check(self) -> str:
        sources = self._sources
        return (MixedSource(sources) if len(sources) > 1 else self._leader).check()

    def check_logs(self) -> str:
        now, services = int(time.time()), self.settings.services
        # The metrics have a check of their own.
        with suppress(RollwatchError):
            services = self.services(now - HOUR, now)
        return survey.check(self._logs, services, self.settings.step_seconds)

    def proposals(self, start: int, end: int, kind_of: KindOf) -> list[Proposal]:
        return self._leader.proposals(start, end, kind_of)

    def log_proposals(self, services: Sequence[str], start: int, end: int) -> list[Proposal]:
        return survey.proposals(self._logs, services, start, end)
