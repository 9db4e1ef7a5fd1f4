"""A controller's attempts to roll out one workload, each of them a deployment.

Neither controller numbers its attempts: a retry looks just like the first try. So an attempt lasts
until something closes it, and the next call opens a new one. Each token has attempts of its own, so
one that has leaked can neither close nor forestall those of another.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

from pydantic import StringConstraints

from rollwatch.core import expected
from rollwatch.service.callers import Caller
from rollwatch.service.deployments.engine import Engine
from rollwatch.service.deployments.events import Asked
from rollwatch.service.deployments.opening import Opening
from rollwatch.service.deployments.verdicts import LAPSED, REFUSED, Verdict
from rollwatch.store import deployments, expectations, modes
from rollwatch.store.deployments import Record

KubernetesName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9._-]+$", max_length=63)]
# Empty where a template leaves an optional argument unset.
OptionalName = Annotated[str, StringConstraints(pattern=r"^[!-~]*$", max_length=100)]
Annotation = Annotated[str, StringConstraints(pattern=r"^[^\x00]*$", max_length=2000)]

METRICS_SHOWN = 3


@dataclass(frozen=True)
class Attempts:
    """The attempts at one revision. `pods` is the scope that finds its pods in the source."""

    engine: Engine
    caller: Caller
    controller: str
    cluster: str
    namespace: str
    name: str
    revision: str
    named_service: str
    pods: Mapping[str, str]
    expected_change: str = ""
    commit: str = ""

    @property
    def _scope(self) -> dict[str, str]:
        given = {"cluster": self.cluster, "namespace": self.namespace, **self.pods}
        defaults = {"cluster": self.engine.settings.source.cluster, "workload": self.name}
        known = {key: value for key, value in given.items() if value}
        return defaults | known | {"controller": self.controller}

    @property
    def service(self) -> str:
        workload = self._scope["workload"]
        qualified = self.engine.settings.rollouts.service_name == "workload.namespace"
        return self.named_service or (f"{workload}.{self.namespace}" if qualified else workload)

    @property
    def _group(self) -> str:
        return f"{self._scope['cluster']}/{self.namespace}/{self.name}"

    def _is_of_this_revision(self, record: Record) -> bool:
        return record.id.startswith(f"{self._group}/{self.revision}/")

    def _all(self) -> list[Record]:
        found = deployments.in_group(self.engine.database, self._group)
        return list(filter(self.caller.owns, found))

    def _next_id(self, now: int, earlier: list[Record]) -> str:
        # With the date in it, an id is not used again once older attempts have been pruned.
        stem = f"{self._group}/{self.revision}/{time.strftime('%Y%m%d', time.gmtime(now))}."
        numbers = [int(each.id.removeprefix(stem)) for each in earlier if each.id.startswith(stem)]
        number = max(numbers, default=0) + 1
        while (taken := deployments.find(self.engine.database, f"{stem}{number}")) and not (
            taken.group == self._group and self.caller.owns(taken)
        ):
            number += 1
        return f"{stem}{number}"

    def finish(self, id: str, outcome: str | None = None) -> Verdict:
        return self.engine.finish(id, outcome, self.caller)

    def latest(self) -> Record | None:
        """The workload's newest attempt, open or not, if it was at this revision."""
        return next(filter(self._is_of_this_revision, self._all()[:1]), None)

    def current(self) -> Record | None:
        """The attempt that is under way."""
        latest = self.latest()
        return latest if latest is not None and latest.state == "open" else None

    def abandon(self) -> None:
        """Closes whatever is open: the controller has moved on without saying how it ended."""
        self._abandon(self._all())

    def _abandon(self, records: list[Record]) -> None:
        for record in records:
            if record.state == "open":
                self.finish(record.id, "unknown")

    def verdict(self, asked: Asked | None) -> Verdict:
        """The verdict on the attempt that is under way, which is begun if there is none.

        Two replicas that begin an attempt at once arrive at the same id.
        """
        earlier = self._all()
        if earlier and earlier[0].state == "open" and self._is_of_this_revision(earlier[0]):
            return self.engine.verdict(earlier[0].id, asked=asked)
        self._abandon(earlier)
        now, text = int(time.time()), self.expected_change.strip()
        last, token = next(iter(self._all()), None), self.caller.token
        unused: dict[str, str] = {}
        if expectations.has_lapsed(
            self.engine.database, self._group, token, self.revision, text, last
        ):
            unused[LAPSED] = text
        # A refusal would leave the rollout unjudged.
        elif excess := expected.past_cap(text, self.engine.settings.service.max_expected_percent):
            unused[REFUSED] = excess
        told = {expected.KEY: "" if unused else text, "commit": self.commit}
        opening = Opening(
            id=self._next_id(now, earlier),
            services=(self.service,),
            start=now,
            step_seconds=self.engine.settings.source.step_seconds,
            metadata={key: value for key, value in told.items() if value},
            scope=self._scope | unused,
            origin=self.controller,
            group=self._group,
            by=self.caller,
        )
        return self.engine.open(opening, exist_ok=True, asked=asked)

    def only_observed(self) -> bool:
        """Whether a new attempt would be in observe mode, where nothing may hold it up."""
        switches = modes.by_service(self.engine.database)
        return switches.get(self.service, switches[""]) == "observe"


def top_metrics(verdict: Verdict) -> list[str]:
    return [entry.metric for entry in verdict.evidence[:METRICS_SHOWN]]
