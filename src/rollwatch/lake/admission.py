"""What of a dataset may enter the lake, and under which ids."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from rollwatch.core.dataset import Dataset, OwnSeries
from rollwatch.core.grid import blanked
from rollwatch.core.records import Deployment, ServiceFrame, same_rollout
from rollwatch.core.subject import ALL_TIME
from rollwatch.core.time import WEEK, iso
from rollwatch.lake.manifest import EVERY_SERVICE, Manifest
from rollwatch.lake.origin import FILES, FOLDER, Source

Deployments = Mapping[str, tuple[Deployment, str]]
"""By id, each with the name of its source."""
LONG_AGO = ALL_TIME[0]


def id_in_lake(served: Deployment, held: Mapping[str, Deployment]) -> str:
    """Its own, unless a different rollout has that."""
    twin = f"{served.id}@{iso(served.start)}"
    return (
        twin if twin in held or not same_rollout(held.get(served.id, served), served) else served.id
    )


def _folder_ids(dataset: Dataset, old: Deployments, source: Source) -> dict[str, str]:
    """A folder may correct its own deployment, times and all, but not replace another source's."""
    twins: dict[str, list[str]] = {}
    for id in old:
        stem, _, suffix = id.rpartition("@")
        if suffix == FILES or suffix.startswith(FOLDER):
            twins.setdefault(stem, []).append(id)
    own, ids = (FILES, f"{FILES}:{source.name}"), {}
    for one in dataset.deployments:
        held = [id for id in (*twins.get(one.id, ()), one.id) if id in old]
        same = [id for id in held if same_rollout(old[id][0], one)]
        if found := same or [id for id in held if old[id][1] in own]:
            ids[one.id] = found[0]
        elif one.id in old:
            of_a_folder = any(old[id][1].startswith(FILES) for id in held)
            ids[one.id] = f"{one.id}@{source.name if of_a_folder else FILES}"
    return ids


def _lake_ids(dataset: Dataset, old: Deployments, source: Source) -> dict[str, str]:
    if source.restates:
        found = _folder_ids(dataset, old, source)
    else:
        held = {id: one for id, (one, _) in old.items()}
        found = {one.id: id_in_lake(one, held) for one in dataset.deployments}
    return {id: new for id, new in found.items() if new != id}


@dataclass(frozen=True)
class _Filter:
    """A dataset's series under their new ids, less what was forgotten."""

    dataset: Dataset
    manifest: Manifest
    source: Source
    old_ids: Mapping[str, str]

    def service_gone_until(self, service: str) -> float:
        when, until = self.manifest.forgotten_services.get(service, (LONG_AGO, LONG_AGO))
        return LONG_AGO if self.source.read_at > when else until

    def id_is_gone(self, id: str) -> bool:
        when = self.manifest.forgotten_deployments.get(id)
        return when is not None and self.source.read_at <= when

    def is_gone(self, one: Deployment) -> bool:
        ended = all(one.start < self.service_gone_until(name) for name in one.services)
        return self.id_is_gone(one.id) or (ended and bool(one.services))

    def _less(self, frame: ServiceFrame, until: float) -> ServiceFrame:
        ranges = self.manifest.forgotten
        for start, end in (*ranges.get(frame.service, ()), *ranges.get(EVERY_SERVICE, ())):
            frame = blanked(frame, start, end)
        return frame if until == LONG_AGO else blanked(frame, LONG_AGO, int(until))

    def frame(self, service: str) -> ServiceFrame:
        _, until = self.manifest.forgotten_services.get(service, (LONG_AGO, LONG_AGO))
        return self._less(self.dataset.frame(service), until)

    def own_series(self, one: Deployment) -> OwnSeries:
        old_id = self.old_ids.get(one.id)
        own = self.dataset.own_series(replace(one, id=old_id) if old_id else one)
        if not (own.live or own.control):
            return own
        live, control = (
            {
                service: self._less(frame, until)
                for service, frame in frames.items()
                if one.start >= (until := self.service_gone_until(service))
            }
            for frames in (own.live, own.control)
        )
        return OwnSeries(live, control)


def admitted(
    dataset: Dataset, manifest: Manifest, old: Deployments, source: Source
) -> tuple[Dataset, dict[str, str]]:
    """The dataset as the lake takes it, and the new id of each deployment that needed one."""
    ids = _lake_ids(dataset, old, source)
    sieve = _Filter(dataset, manifest, source, {new: id for id, new in ids.items()})
    named = [replace(one, id=ids[one.id]) if one.id in ids else one for one in dataset.deployments]
    has_forgotten = manifest.forgotten_deployments or manifest.forgotten_services
    gone = {one.id for one in named if sieve.is_gone(one)} if has_forgotten else set()
    # A rollout that was played again from a folder has nothing to add to it.
    from_files = {id for id, (_, origin) in old.items() if origin.startswith(FILES)}
    left_out = gone if source.restates else gone | from_files
    labels = (
        replace(one, deployment_id=ids[one.deployment_id]) if one.deployment_id in ids else one
        for one in dataset.labels
    )
    gone_services = {name for name in manifest.forgotten_services if source.restates}
    return replace(
        dataset,
        frame=sieve.frame,
        own_series=sieve.own_series,
        deployments=tuple(one for one in named if one.id not in left_out),
        labels=tuple(
            one
            for one in labels
            if one.deployment_id not in gone and not sieve.id_is_gone(one.deployment_id)
        ),
        incidents=tuple(
            one for one in dataset.incidents if one.start >= sieve.service_gone_until(one.service)
        ),
        false_alarms=tuple(
            one
            for one in dataset.false_alarms
            if one.start >= sieve.service_gone_until(one.service)
        ),
        dependencies=tuple(
            one for one in dataset.dependencies if not gone_services & {one.caller, one.callee}
        ),
        places={ids.get(id, id): place for id, place in dataset.places.items()},
    ), ids


def emptied(manifest: Manifest, deployments: Iterable[Deployment]) -> set[str]:
    """Those that may lack points, or a history, because a range of time was forgotten."""
    return {
        one.id
        for one in deployments
        for service in (*one.services, EVERY_SERVICE)
        for start, end in manifest.forgotten.get(service, ())
        if start < one.end and one.start - WEEK < end
    }
