"""Which deployments a list shows. A figure is the count of such a list, and links to it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from rollwatch.core import links
from rollwatch.core.agreement import agreement
from rollwatch.service.console.catalog import Catalog, Entry, Lake, Scores, in_order
from rollwatch.store.summaries import Search

Verdict = Literal["", "rollback", "healthy", "waiting", "not_stopped"]
Label = Literal["", "faulty", "normal", "disputed", "unsure", "unlabelled"]
Source = Literal["", "judged", "live", "served", "ingested"]
VERDICTS = {"not_stopped": ("healthy", "waiting")}
SOURCES = {"judged": ("live", "served")}


class Figure(NamedTuple):
    number: int
    link: str


def label_of(id: str, scores: Mapping[str, Scores]) -> str:
    return agreement(scores.get(id, {}).values())


def verdicts_in(verdict: Verdict) -> tuple[str, ...]:
    return VERDICTS.get(verdict, (verdict,)) if verdict else ()


def _source_of(entry: Entry) -> str:
    return {"open": "live", "ingested": "ingested"}.get(entry.state, "served")


@dataclass(frozen=True)
class Filters:
    """As in the list's address. An empty one lets all through."""

    q: str = ""
    service: str = ""
    verdict: Verdict = ""
    label: Label = ""
    source: Source = ""
    since: int | None = None

    def link(self, **changes: object) -> str:
        return links.path(**vars(self) | changes)

    def takes(self, source: str) -> bool:
        return not self.source or source in SOURCES.get(self.source, (self.source,))

    def fits(self, one: Entry, scores: Mapping[str, Scores]) -> bool:
        text = " ".join((one.id, *one.services, *one.causes)).casefold() if self.q else ""
        return (
            self.service in ("", *one.services)
            and (not self.verdict or one.verdict in verdicts_in(self.verdict))
            and self.takes(_source_of(one))
            and (self.since is None or one.start >= self.since)
            and (not self.label or label_of(one.id, scores) == self.label)
            and all(word in text for word in self.q.casefold().split())
        )

    def figure(self, entries: Iterable[Entry], scores: Mapping[str, Scores]) -> Figure:
        return Figure(sum(self.fits(one, scores) for one in entries), self.link())

    def search(self, scores: Mapping[str, Scores]) -> Search:
        """The same for the database. It leaves the verdict open, and only narrows by words."""
        search = Search(self.q.casefold().split(), self.service, since=self.since)
        if self.label == "unlabelled":
            return replace(search, not_among=set(scores))
        if self.label:
            return replace(
                search, among={id for id in scores if label_of(id, scores) == self.label}
            )
        return search


class Listing:
    """One list. The database counts and pages the closed deployments, which may be very many."""

    def __init__(
        self, catalog: Catalog, lake: Lake, scores: Mapping[str, Scores], filters: Filters
    ) -> None:
        self._catalog, self._filters, self._scores = catalog, filters, scores
        held, search = catalog.unclosed(lake), filters.search(scores)
        self._search = search if filters.takes("served") and not search.words else None
        if search.words and filters.takes("served"):
            held += catalog.closed(search)
        any_verdict = replace(filters, verdict="")
        self._held = [one for one in held if any_verdict.fits(one, scores)]
        self._counts = Counter(one.verdict for one in self._held)
        self._counts += catalog.closed_verdicts(self._search) if self._search else Counter()

    def count(self, verdict: Verdict) -> int:
        counts = self._counts
        return sum(counts[one] for one in verdicts_in(verdict)) if verdict else counts.total()

    def first(self, most: int) -> list[Entry]:
        found = [one for one in self._held if self._filters.fits(one, self._scores)]
        if self._search:
            found += self._catalog.closed(self._search, verdicts_in(self._filters.verdict), most)
        return in_order(found)[:most]
