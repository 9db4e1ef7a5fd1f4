"""What has been worked out from the lake's objects, kept so that an ingest reads only new ones.

Objects are named by their content, so an entry cannot go stale. A damaged file counts as absent.
"""

import json
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

from rollwatch.core.closing import Closing
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment
from rollwatch.core.time import WEEK
from rollwatch.core.version import code_version
from rollwatch.lake.manifest import checksum_in, checksum_of
from rollwatch.lake.object_store import ObjectStore
from rollwatch.lake.parquet import Stored, backed_by
from rollwatch.settings.root import Settings

FOLDER = "lake"
Plain = TypeVar("Plain")
Weeks = tuple[tuple[str, tuple[int, ...]], ...]


def read_entry(store: ObjectStore, key: str) -> dict[str, Any]:
    try:
        checksum, _, content = store.read(key).partition(b"\n")
    except FileNotFoundError:
        return {}
    return dict(json.loads(content)) if checksum_of(content).encode() == checksum else {}


def write_entry(store: ObjectStore, key: str, entry: dict[str, Any]) -> None:
    content = json.dumps(entry, separators=(",", ":")).encode()
    store.write(key, checksum_of(content).encode() + b"\n" + content)


class Memo(Closing):
    """One file for each week, so that old weeks' are not written again."""

    def __init__(
        self, stored: Stored, settings: Settings, name: str, recipe: object = None
    ) -> None:
        self.stored = stored
        self._recipe = json.dumps([code_version(), stored.manifest.step_seconds, recipe]).encode()
        self._store = ObjectStore.at(settings.cache_address, settings).child(f"{FOLDER}/{name}")
        self._read: dict[int, dict[str, Any]] = {}
        self._used: dict[int, dict[str, Any]] = defaultdict(dict)
        self._weeks = {name: stored.manifest.weeks(name) for name in stored.manifest.series}
        self._view = lru_cache(4)(self._only)

    def get(self, week: int, about: object, work: Callable[[], Plain]) -> Plain:
        """`about` names all that the result depends on. Both must survive JSON."""
        if week not in self._read:
            self._read[week] = read_entry(self._store, f"{week}.json")
        key, known = checksum_of(self._recipe + json.dumps(about).encode())[:24], self._read[week]
        result: Plain = known[key] if key in known else work()
        self._used[week][key] = result
        return result

    def close(self) -> None:
        for week, used in self._used.items():
            if used.keys() - self._read[week].keys():
                write_entry(self._store, f"{week}.json", used)

    def _only(self, dataset: Dataset, wanted: Weeks) -> Dataset:
        series = {
            service: {
                key: name for week in weeks for key, name in self._weeks[service][week].items()
            }
            for service, weeks in wanted
        }
        manifest = replace(self.stored.manifest, series=series)
        return backed_by(dataset, replace(self.stored, manifest=manifest))

    def of_deployment(
        self, dataset: Dataset, one: Deployment, work: Callable[[Dataset], Plain]
    ) -> Plain:
        """`work` is given a dataset with only the weeks around the deployment."""
        near = range(one.start // WEEK - 1, max(one.start, one.end) // WEEK + 1)
        wanted = tuple(
            (service, tuple(week for week in near if week in weeks) or (min(weeks),))
            for service in sorted(set(one.services))
            if (weeks := self._weeks.get(service))
        )
        names = [
            name
            for at, weeks in wanted
            for week in weeks
            for name in self._weeks[at][week].values()
        ]
        names.append(self.stored.manifest.own.get(one.id, ""))
        about = [one.services, one.start, one.end, dict(one.metadata), [*map(checksum_in, names)]]
        return self.get(one.start // WEEK, about, lambda: work(self._view(dataset, wanted)))
