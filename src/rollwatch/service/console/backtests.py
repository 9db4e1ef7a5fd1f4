"""The latest backtest, set against the labels as they stand now."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rollwatch.core.records import SAME_ROLLOUT_SECONDS, Deployment, same_rollout
from rollwatch.evaluation.backtest import stored
from rollwatch.evaluation.backtest.releases import Release
from rollwatch.evaluation.backtest.summary import headline, relabelled
from rollwatch.service.console.catalog import Entry, Scores
from rollwatch.settings import Settings

LABELS = {"harmful": "faulty", "harmless": "normal"}


def label_in(known: str, known_by: str = "") -> str:
    """What became known of a release, in the words of the list's filter."""
    return LABELS.get(known) or {"": "unlabelled", "disputed": "disputed"}.get(known_by, "unsure")


@dataclass(frozen=True)
class Current:
    made_at: int
    notes: Sequence[str]
    headline: str
    services: Sequence[Mapping[str, Any]]
    trend: Sequence[tuple[int, str, str]]
    releases: Sequence[Release] = ()
    """Release 0.2.0 kept only the figures."""
    pages: Mapping[str, str] | None = None
    """By a release's id, that of its page in the console, if it has one."""
    is_relabelled: bool = False


def _pages(releases: Sequence[Release], entries: Sequence[Entry]) -> dict[str, str]:
    """A rollout that was found in the metrics has another id than the one that was served."""
    by_id, served, pages = {one.id: one for one in entries}, defaultdict(list), {}
    for entry in entries:
        for service in entry.services if entry.state != "ingested" else ():
            served[service].append(entry)
    for release in releases:
        id, start = release.deployment_id, release.start
        own = Deployment(id, release.services, start, start)
        if id in by_id and same_rollout(own, Deployment(*by_id[id][:4])):
            pages[id] = id
            continue
        gaps = ((abs(one.start - start), one.id) for name in own.services for one in served[name])
        gap, nearest = min(gaps, default=(SAME_ROLLOUT_SECONDS, ""))
        if gap < SAME_ROLLOUT_SECONDS:
            pages[id] = nearest
    return pages


def current(
    settings: Settings, entries: Sequence[Entry], scores: Mapping[str, Scores]
) -> Current | None:
    if (kept := stored.latest(settings)) is None:
        return None
    about = kept["made_at"], kept["notes"]
    if (then := stored.backtest_in(kept)) is None:
        trend = [
            (start, "rollback" if stopped else "healthy", label_in(known))
            for start, stopped, known in kept["releases"]
        ]
        return Current(*about, kept["headline"], kept["services"], trend)
    pages = _pages(then.releases, entries)
    given = {id: list(scores.get(page, {}).values()) for id, page in pages.items()}
    now = relabelled(then, given, settings.labels.set)
    trend = [(x.start, x.verdict, label_in(x.known, x.known_by)) for x in now.releases]
    changed = now.releases != then.releases
    return Current(*about, headline(now), now.services, trend, now.releases, pages, changed)
