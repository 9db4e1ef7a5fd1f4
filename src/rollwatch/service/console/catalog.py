"""Every deployment that the console knows: the service's own, and those in the lake."""

import logging
import threading
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import CONSOLE, Deployment, Incident, Label
from rollwatch.errors import RollwatchError
from rollwatch.service.deployments.engine import Engine
from rollwatch.store import deployments, feedback, moderation, summaries
from rollwatch.store.deployments import Record
from rollwatch.store.summaries import Search

log = logging.getLogger(__name__)
Scores = Mapping[str, int]
"""One deployment's labels, by labeler."""


class Entry(NamedTuple):
    """One row of a list. `state` is `ingested` for a deployment that only the lake holds."""

    id: str
    services: tuple[str, ...]
    start: int
    end: int
    state: str
    outcome: str | None
    verdict: str | None = None
    score: float | None = None
    causes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Lake:
    """The lake at one revision."""

    revision: int | None = None
    dataset: Dataset = field(default_factory=lambda: Dataset.of([], step_seconds=60))
    deployments: Mapping[str, Deployment] = field(default_factory=dict)
    scores: Mapping[str, Scores] = field(default_factory=dict)
    incidents: Sequence[tuple[Incident, str]] = ()
    """As stored, each with its source."""
    given_here: frozenset[tuple[str, str]] = frozenset()
    """The labels that came from the console or the API, each as a deployment and a labeler."""
    problem: str | None = None

    def labels_of(self, id: str) -> list[tuple[Label, str]]:
        """Each with its source, if that is the console."""
        own = (one for one in self.dataset.labels if one.deployment_id == id)
        return [(one, CONSOLE * ((id, one.labeler) in self.given_here)) for one in own]


def _with_labels(scores: Mapping[str, Scores], labels: Iterable[Label]) -> dict[str, Scores]:
    merged = dict(scores)
    for label in labels:
        given = merged.get(label.deployment_id, {})
        merged[label.deployment_id] = {**given, label.labeler: label.score}
    return merged


def _causes(evidence: Iterable[Mapping[str, Any]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(item["metric"] for item in evidence))


def in_order(entries: Iterable[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda entry: (entry.state != "open", -entry.start))


class Catalog:
    """Keeps the lake's tables and the champion's stored verdicts, so that lists replay nothing."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._lake = engine, Lake()
        self._opening = threading.Lock()
        self._ingested = lru_cache(1)(self._list_ingested)

    def lake(self) -> Lake:
        """The newest revision. If that cannot be read, the last one that could, and why."""
        from rollwatch.lake import revisions

        settings = self._engine.settings
        with self._opening:
            try:
                revision = revisions.revision(settings)
                if revision and revision != self._lake.revision:
                    dataset = revisions.open_lake(settings, revision=revision)
                    by_id = {deployment.id: deployment for deployment in dataset.deployments}
                    here = frozenset(
                        (one.deployment_id, one.labeler)
                        for one, source in revisions.rows(settings, revision, Label)
                        if source == CONSOLE
                    )
                    scores = _with_labels({}, dataset.labels)
                    incidents = revisions.rows(settings, revision, Incident)
                    self._lake = Lake(revision, dataset, by_id, scores, incidents, here)
            except (RollwatchError, OSError) as error:
                return replace(self._lake, problem=str(error))
            return self._lake

    def scores(self, lake: Lake) -> dict[str, Scores]:
        """The labels that count, by deployment."""
        scores, rules = self._all_scores(lake), moderation.in_force(self._engine.database)
        for id in list(scores) if rules.withdrawn else rules.settled.keys() & scores.keys():
            if counted := rules.counted_scores(id, scores.pop(id)):
                scores[id] = counted
        return scores

    def _all_scores(self, lake: Lake) -> dict[str, Scores]:
        """Withdrawn and overruled ones too. One given here outranks that labeler's in the lake."""
        scores = dict(lake.scores)
        for id, labeler in feedback.removed_labels(self._engine.database) & lake.given_here:
            if rest := {name: score for name, score in scores.pop(id).items() if name != labeler}:
                scores[id] = rest
        return _with_labels(scores, feedback.given_labels(self._engine.database))

    def _list_ingested(self, revision: int | None, version: str | None) -> list[Entry]:
        registry, said = self._engine.registry, {}
        if version is not None and (table := registry.verdicts(registry.find(version))) is not None:
            columns = (table[name].tolist() for name in ("verdict", "score", "top_metrics"))
            said = {
                id: (verdict, score, tuple(metrics))
                for id, verdict, score, metrics in zip(table.deployment_id, *columns, strict=True)
            }
        newest_first = sorted(self._lake.deployments.values(), key=lambda one: -one.start)
        return [
            Entry(
                *(one.id, one.services, one.start, one.end, "ingested", one.outcome),
                *said.get(one.id, ()),
            )
            for one in newest_first
        ]

    def _served(self, record: Record) -> Entry:
        verdict, _ = self._engine.clock().standing(record)
        return Entry(
            id=record.id,
            services=tuple(record.services),
            start=record.start,
            end=record.end,
            state=record.state,
            outcome=record.outcome,
            verdict=verdict,
            score=record.score,
            causes=_causes(record.explanation.get("evidence", ())),
        )

    def ingested(self, lake: Lake) -> list[Entry]:
        try:
            return self._ingested(lake.revision, self._engine.models.version("model"))
        except (RollwatchError, OSError) as error:
            log.warning("The champion's stored verdicts cannot be read: %s", error)
            return self._list_ingested(lake.revision, None)

    def only_samples(self) -> bool:
        """The made-up sample is listed until there is a real rollout, and no longer."""
        return not (self._lake.deployments or summaries.has_real(self._engine.database))

    def open(self) -> list[Entry]:
        records = deployments.listing(self._engine.database, state="open", limit=None)
        samples = self.only_samples()
        return [self._served(one) for one in records if samples or one.origin != deployments.SAMPLE]

    def unclosed(self, lake: Lake) -> list[Entry]:
        """The open ones, and those that only the lake holds. What was served outranks a replay."""
        served = summaries.ids(self._engine.database) if lake.deployments else set()
        return [*self.open(), *(one for one in self.ingested(lake) if one.id not in served)]

    def closed(
        self, search: Search, verdicts: Collection[str] = (), most: int | None = None
    ) -> list[Entry]:
        search = replace(search, samples=self.only_samples())
        rows = summaries.newest(self._engine.database, search, verdicts, most)
        return [
            Entry._make((id, tuple(services), *rest, _causes(evidence or ())))
            for id, services, *rest, evidence in rows
        ]

    def closed_verdicts(self, search: Search) -> Counter[str | None]:
        search = replace(search, samples=self.only_samples())
        return summaries.verdicts(self._engine.database, search)

    def entries(self, lake: Lake) -> list[Entry]:
        """Open deployments first, then newest first."""
        # One that closes meanwhile is read twice.
        found = {one.id: one for one in (*self.unclosed(lake), *self.closed(Search()))}
        return in_order(found.values())

    def services(self, lake: Lake) -> set[str]:
        """Those that have a deployment."""
        served = summaries.services(self._engine.database, self.only_samples())
        return served | {name for one in lake.deployments.values() for name in one.services}
