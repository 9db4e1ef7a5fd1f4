"""What each validation of a run found. A later run or attempt adds a record of its own."""

import json
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import reduce
from itertools import count
from pathlib import PurePosixPath
from typing import Any

from rollwatch.errors import FormatError, shown
from rollwatch.lake.object_store import ObjectStore, safe_name
from rollwatch.settings import Settings

FOLDER, DOCS = "findings", "data-docs"
ERASED = "(erased)"


@dataclass(frozen=True)
class Findings:
    run_id: str
    services: int
    deployments: int
    """All that were checked, and so those that were set aside too."""
    set_aside: Mapping[str, str]
    """The reason, by deployment id."""
    warnings: Sequence[str] = ()
    expectations: Sequence[Mapping[str, Any]] = ()
    fault: str = ""
    """Why the data was refused, if it was."""
    at: float | None = field(default_factory=time.time)
    key: str = ""
    """Its run and attempt, as the name of its file and of its Data Docs' folder."""

    @property
    def data_docs(self) -> str:
        return f"{DOCS}/{self.key}/index.html"


def key_in(data_docs: str | None) -> str:
    """A data version and a lineage name their findings by the place of the Data Docs."""
    return PurePosixPath(data_docs or "").parent.name


def _store(settings: Settings) -> ObjectStore:
    return ObjectStore.at(settings.artifacts_address, settings).child(FOLDER)


def docs_store(settings: Settings, key: str) -> ObjectStore:
    return ObjectStore.at(settings.artifacts_address, settings).child(f"{DOCS}/{key}")


def _keys(run_id: str) -> Iterator[str]:
    yield (name := safe_name(run_id))
    yield from (f"{name}.{attempt}" for attempt in count(2))


def _encoded(found: Findings) -> bytes:
    return json.dumps(asdict(found)).encode()


def keep(settings: Settings, found: Findings) -> Findings:
    """Under the first of its run's keys that is free."""
    store, named = _store(settings), (replace(found, key=key) for key in _keys(found.run_id))
    return next(one for one in named if store.create(f"{one.key}.json", _encoded(one)))


def find(settings: Settings, key: str) -> Findings | None:
    store = _store(settings)
    try:
        content = json.loads(store.read(f"{key}.json"))
        return Findings(**{one.name: content[one.name] for one in fields(Findings)})
    except FileNotFoundError:
        return None
    except (ValueError, TypeError, KeyError) as error:
        raise FormatError(f"{store.address_of(key)}.json is damaged: {error}") from error


def of_run(settings: Settings, run_id: str) -> list[Findings]:
    """One for each time that it validated, newest first."""
    found: list[Findings] = []
    keys = _keys(run_id)
    while one := find(settings, next(keys)):
        found.insert(0, one)
    return found


def erase(settings: Settings, ids: Collection[str]) -> None:
    """Takes the names of some deployments out, and leaves every count as it was."""
    store, quoted = _store(settings), [*map(shown, ids)]

    def cleaned(text: str | None) -> Any:
        return text and reduce(lambda left, name: left.replace(name, ERASED), quoted, text)

    for name in store.keys(""):
        if (found := find(settings, name.removesuffix(".json"))) is None:
            continue
        aside = dict(
            (f"{ERASED} {place}", "") if id in ids else (id, why)
            for place, (id, why) in enumerate(found.set_aside.items(), 1)
        )
        kept = replace(
            found,
            set_aside=aside,
            warnings=[*map(cleaned, found.warnings)],
            expectations=[
                {**one, "finding": cleaned(one["finding"])} for one in found.expectations
            ],
            fault=cleaned(found.fault),
        )
        if kept != found:
            store.write(name, _encoded(kept))


def prune(settings: Settings, before: float, needed: Collection[str]) -> None:
    """A run's attempts go together, once all are old and none is among the `needed` keys."""
    store = _store(settings)
    written = store.modified()
    recent = (name for name, at in written.items() if at >= before)
    kept = {name.partition(".")[0] for name in (*needed, *recent)}
    for name in written:
        if name.partition(".")[0] not in kept:
            store.delete(name)
