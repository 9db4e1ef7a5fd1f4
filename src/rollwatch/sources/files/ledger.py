"""What the last ingest of a folder read, and what the lake then held of it.

It lies in the cache. Without it, or after a change of code or settings, the folder is read whole.
"""

import hashlib
import os
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from rollwatch.core.subject import ALL_TIME
from rollwatch.core.time import WEEK
from rollwatch.core.version import code_version
from rollwatch.lake import memo
from rollwatch.lake.manifest import Manifest, canonical, checksum_of, week_in
from rollwatch.lake.object_store import ObjectStore
from rollwatch.settings.root import Settings
from rollwatch.sources.files.formats.text import MEGABYTE
from rollwatch.sources.files.reader import Outline

# The coarsest clock of a file system. A second write within one tick may leave the times alone.
TICK_SECONDS = 2
LONG_AGO, NEVER = ALL_TIME


class Entry(NamedTuple):
    """One file under metrics/ or pods/."""

    stamp: str
    """Its size, inode and times. Empty if it had only just been written."""
    sha256: str
    first: int
    last: int
    """The starts of its first and last step."""
    deployments: list[str]
    """Those whose pods it holds."""


def identify(path: str, known: Entry | None, settings: Settings) -> tuple[str, str]:
    """A file's stamp and hash. No tool can set the time of its last change back."""
    now, facts = time.time(), os.stat(path)  # noqa: PTH116
    stamp = f"{facts.st_size} {facts.st_ino} {facts.st_mtime_ns} {facts.st_ctime_ns}"
    if known and known.stamp == stamp:
        return stamp, known.sha256
    # Hashing would delay its refusal.
    if facts.st_size > settings.data.limits.file_megabytes * MEGABYTE:
        return "", stamp
    with Path(path).open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return stamp if now - facts.st_ctime > TICK_SECONDS else "", digest


class Held(NamedTuple):
    """What the lake has of a folder's services."""

    weeks: dict[str, str]
    """A checksum of each."""
    own: dict[str, str]
    forgotten: str

    @classmethod
    def of(cls, lake: Manifest, services: Iterable[str]) -> Self:
        names = defaultdict[int, list[str]](list)
        for service in sorted(services):
            for key, name in sorted(lake.series.get(service, {}).items()):
                names[week_in(key)].append(name)
        weeks = {str(week): checksum_of(" ".join(own).encode()) for week, own in names.items()}
        gone = lake.forgotten, lake.forgotten_deployments, lake.forgotten_services
        return cls(weeks, lake.own, checksum_of(canonical(gone)))


def _store(settings: Settings) -> ObjectStore:
    return ObjectStore.at(settings.cache_address, settings).child(f"{memo.FOLDER}/ledgers")


def _recipe(settings: Settings) -> str:
    chosen = settings.model_dump(mode="json", include={"data", "decision"}, exclude_unset=True)
    return checksum_of(canonical([code_version(), chosen]))


@dataclass(frozen=True)
class Ledger:
    files: dict[str, Entry]
    """By their paths in the folder."""
    step_seconds: int
    outline: Outline
    traits: list[str]
    """All that reading one file can depend on in others: steps, phases, names and units."""
    deployments: dict[str, list[int]]
    """The start and end of each listed one that has pods."""
    held: Held | None = None
    """After the ingest."""

    def intact_until(self, lake: Manifest) -> int:
        """The first time at which another source, retention or `forget` has changed the lake."""
        then, now = self.held, Held.of(lake, self.outline.services)
        if not (then and then.forgotten == now.forgotten and then.own.items() <= now.own.items()):
            return LONG_AGO
        changed = then.weeks.items() ^ now.weeks.items()
        return min((int(week) * WEEK for week, _ in changed), default=NEVER)

    def save(self, settings: Settings, source: str, lake: Manifest) -> None:
        more = {"recipe": _recipe(settings), "held": Held.of(lake, self.outline.services)}
        memo.write_entry(_store(settings), f"{source}.json", vars(self) | more)

    @classmethod
    def load(cls, settings: Settings, source: str) -> Self | None:
        content = memo.read_entry(_store(settings), f"{source}.json")
        if content.pop("recipe", None) != _recipe(settings):
            return None
        content["files"] = {name: Entry(*one) for name, one in content["files"].items()}
        content["outline"], content["held"] = Outline(*content["outline"]), Held(*content["held"])
        return cls(**content)
