"""Fills the home's memory from a dataset, and lends that memory to replays."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from rollwatch.core.dataset import Dataset
from rollwatch.core.memory import LABEL_SECONDS, RELEASES, Span, Trace
from rollwatch.core.records import CONSOLE, Deployment, Label, is_window
from rollwatch.core.time import DAY
from rollwatch.decision.memory import PastMemory
from rollwatch.labels.bot import Bot
from rollwatch.labels.current import moderation_of_lake
from rollwatch.labels.memory import Entry, assess, good_traces
from rollwatch.lake import cuts, revisions
from rollwatch.lake.manifest import EVERY_SERVICE, Manifest
from rollwatch.settings import Settings
from rollwatch.store import late_faults, memory, strikes, traces
from rollwatch.store.database import Database, database_exists, open_database
from rollwatch.store.memory import Account, Origin, Release
from rollwatch.training.batch import map_deployments

# So many more good releases are measured than count, to stand in for any that are struck.
SPARE = 10
# Of one service. Far fewer are kept, so older ones would only cost time.
MOST_READ = 500
Told = tuple[Deployment, Account]
Withdrawn = Callable[[Release, str], bool]
"""Whether the lake no longer has the deployment that it told of under this id."""


def with_memory(dataset: Dataset, settings: Settings) -> Dataset:
    """For a replay that is to judge as the service would."""
    if not database_exists(settings):
        return dataset
    with open_database(settings) as db:
        services = {name for one in dataset.deployments for name in one.services}
        remembered = good_traces(db, settings, sorted(services.intersection(memory.services(db))))
        struck, late = strikes.spans(db), late_faults.spans(db)
        dataset = replace(dataset, labels=moderation_of_lake(db).counted(dataset.labels))
        return replace(dataset, remembered=remembered, struck=struck, late_faults=late)


def _was_forgotten(lake: Manifest, one: Deployment, service: str) -> bool:
    ranges = (*lake.forgotten.get(service, ()), *lake.forgotten.get(EVERY_SERVICE, ()))
    _, until = lake.forgotten_services.get(service, (0, one.start))
    inside = any(start < one.end and one.start < end for start, end in ranges)
    return inside or one.start < until or one.id in lake.forgotten_deployments


def _accounts(
    dataset: Dataset, whole: Dataset, settings: Settings, origin: Origin
) -> dict[str, list[Told]]:
    """By service, oldest first."""
    lake, scores = revisions.newest_manifest(settings), defaultdict[str, dict[str, int]](dict)
    for label in dataset.labels:
        scores[label.deployment_id][label.labeler] = label.score
    bot = Bot(dataset, settings.changed(labels={"bot": {"avoid_incidents": True}}))
    past = PastMemory(whole, settings) if whole.dependencies or settings.dependencies else None
    told = defaultdict(list)
    for one in sorted(dataset.deployments, key=lambda one: (one.start, one.end, one.id)):
        incident = bot.met_trouble(one)
        said = Account(origin=origin, outcome=one.outcome, scores=scores[one.id], incident=incident)
        if past and past.is_beside_a_fault(whole, one):
            said["beside_a_fault"] = True
        for service in () if is_window(one.id) or one.end <= one.start else set(one.services):
            if not (lake and _was_forgotten(lake, one, service)):
                told[service].append((one, said))
    return told


def _merged(
    service: str, held: Iterable[Release], told: Sequence[Told], withdrawn: Withdrawn | None
) -> list[Release]:
    """One service's releases with a dataset's word on them, oldest first. Each is there once."""
    found = []
    for release in held:
        left = {
            id: said
            for id, said in release.accounts.items()
            if not (withdrawn and said["origin"] == "lake" and withdrawn(release, id))
        }
        if left or release.served:
            found.append(release if left == release.accounts else replace(release, accounts=left))
    for one, said in told[-MOST_READ:]:
        span = Span(service, one.start, one.end)
        near = [at for at, x in enumerate(found) if x.start <= one.end and one.start <= x.end]
        same = [
            x for x in near if found[x].key == (one.id, one.start) or found[x].span.is_same(span)
        ]
        old = None
        if same:
            # Of several attempts in its time, it tells of the last.
            old = found.pop(max(same, key=lambda at: (one.id in found[at].ids, found[at].start)))
        accounts = old.accounts if old else {}
        # The metrics source knows no labels, and only guesses at outcomes.
        before = accounts.get(one.id, said)
        kept = before if said["origin"] == "source" != before["origin"] else said
        accounts = {**accounts, one.id: kept}
        if old is None or (not old.served and old.deployment_id == one.id and old.span != span):
            services = sorted(set(one.services))
            found.append(Release(service, one.id, one.start, one.end, services, accounts=accounts))
        else:
            found.append(old if accounts == old.accounts else replace(old, accounts=accounts))
    return sorted(found, key=lambda one: (one.start, one.end, one.deployment_id))


def _needed(entries: Sequence[Entry]) -> list[Release]:
    """The latest good ones, those between them that a label may make good, and labelled ones."""
    good = [one.release.start for one in entries if one.is_good][-RELEASES - SPARE :]
    since = good[0] if len(good) == RELEASES + SPARE else entries[0].release.start
    newest = entries[-1].release.end
    return [
        one.release
        for one in entries
        if one.release.start >= since
        or (one.standing == "label" and newest - one.release.end <= LABEL_SECONDS)
    ]


def _unmeasured(
    db: Database, settings: Settings, service: str, told: Sequence[Told], gone: Withdrawn | None
) -> dict[tuple[str, int], Deployment] | None:
    """By the key of each release that needs a trace, the deployment that it is measured on.

    None if the memory of this service stays as it is.
    """
    with db.read() as connection:
        held = memory.releases(connection, service)
        kept = memory.within_bounds(connection, _merged(service, held, told, gone))
        entries = assess(connection, settings, kept)
    by_id, known = {one.id: one for one, _ in told}, {one.key for one in held}
    wanted = {
        release.key: one
        for release in (_needed(entries) if entries else ())
        for one in (by_id.get(id) for id in release.accounts if release.digest is None)
        if one and release.span.is_same(Span(service, one.start, one.end))
    }
    return wanted if wanted or held != [one for one in kept if one.key in known] else None


def _measured(dataset: Dataset, chosen: list[Deployment], settings: Settings) -> list[list[Trace]]:
    near = cuts.around(dataset, chosen)
    # A release is measured with no memory, so no other needs to be looked at.
    work = PastMemory(replace(near, deployments=()), settings).traces
    return map_deployments(work, near, chosen, settings, "remembering")


def remember(
    dataset: Dataset,
    settings: Settings,
    origin: Origin,
    withdrawn: Withdrawn | None = None,
    whole: Dataset | None = None,
) -> int:
    """Notes what a dataset says of its releases. Returns how many of them had to be measured.

    `whole` has also the neighbours and the labels that are not to be noted.
    """
    told = _accounts(dataset, whole or dataset, settings, origin)
    if not (told or (withdrawn and database_exists(settings))):
        return 0
    with open_database(settings) as db:
        services = sorted({*told, *(memory.services(db) if withdrawn else ())})
        asked = {name: _unmeasured(db, settings, name, told[name], withdrawn) for name in services}
        wanted = {name: each for name, each in asked.items() if each is not None}
        chosen = list({one.id: one for each in wanted.values() for one in each.values()}.values())
        measured = _measured(dataset, chosen, settings) if chosen else []
        left = {(one.service, one.deployment_id): one for each in measured for one in each}
        for service in wanted:
            fresh = {key: left.get((service, one.id)) for key, one in wanted[service].items()}
            _store(
                db,
                service,
                partial(_merged, service, told=told[service], withdrawn=withdrawn),
                fresh,
            )
    return sum(map(bool, measured))


def _store(
    db: Database,
    service: str,
    merge: Callable[[Iterable[Release]], list[Release]],
    fresh: Mapping[tuple[str, int], Trace | None],
) -> None:
    """It merges again, since the service may have written while the traces were measured."""
    with db.write(patient=True) as connection:
        db.lock(connection, traces.LOCK)
        held = memory.releases(connection, service)
        known = {one.key for one in held}
        merged = [
            memory.traced(db, connection, one, trace) if (trace := fresh.get(one.key)) else one
            for one in merge(held)
            if one.key in known or one.key in fresh
        ]
        memory.rewrite(db, connection, held, kept := memory.within_bounds(connection, merged))
        traces.drop_unused(connection, {x.digest for x in merged if x.digest and x not in kept})


def remember_lake(dataset: Dataset, settings: Settings) -> int:
    """`dataset` is the lake, or its beginning. Labels from the console stay where they are."""
    rows = revisions.rows(settings, revisions.revision(settings) or 0, Label)
    lake, days = revisions.deployments(settings), settings.retention.series_days
    # What retention takes out of the lake stays in the memory.
    since = 0 if days is None else max((one.end for one in lake.values()), default=0) - days * DAY

    def withdrawn(release: Release, id: str) -> bool:
        if (one := lake.get(id)) is None:
            return release.start > since + DAY
        same = release.span.is_same(Span(release.service, one.start, one.end))
        return not (same and release.service in one.services)

    # The memory serves today's rollouts, so it keeps the labels that `--until` leaves out.
    whole = replace(dataset, labels=tuple(one for one, _ in rows))
    labels = tuple(one for one, source in rows if source != CONSOLE)
    return remember(replace(dataset, labels=labels), settings, "lake", withdrawn, whole)
