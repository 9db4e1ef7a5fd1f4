"""Versions of the training data, in a DVC repository of their own.

The repository holds one `VERSION.dvc` file per snapshot, and its remote in `remote/`. A version
is DVC's hash of the snapshot's folder, so the same data always gets the same one.
"""

import hashlib
import json
import os
import re
import sqlite3
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from rollwatch.core.dataset import Dataset
from rollwatch.errors import FormatError, InputError, UnavailableError
from rollwatch.lake.merge import Merge, Source
from rollwatch.lake.object_store import ObjectStore
from rollwatch.lake.parquet import Manifest, Stored, checksum_of
from rollwatch.settings.root import Settings

MANIFEST = "manifest.json"
POINTER = re.compile(r"([0-9a-f]{32})\.dvc")
POSITIONS = "positions"


def _store(settings: Settings) -> ObjectStore:
    return ObjectStore.at(settings.snapshots_address, settings)


def _remote_key(digest: str) -> str:
    return f"remote/files/md5/{digest[:2]}/{digest[2:]}"


def _matches(content: bytes, digest: str) -> bool:
    return hashlib.md5(content, usedforsecurity=False).hexdigest() == digest.removesuffix(".dir")


def _write_folder(dataset: Dataset, folder: Path) -> None:
    def put(content: bytes) -> str:
        name = checksum_of(content)
        (folder / f"{name}.parquet").write_bytes(content)
        return name

    folder.mkdir()
    nothing = Stored(Manifest(dataset.step_seconds), {"": b""}.__getitem__, str(folder))
    (folder / MANIFEST).write_bytes(Merge(nothing, put, Source()).of(dataset).to_bytes())


def _add_with_dvc(workspace: Path, folder: Path) -> str:
    """Moves a folder into the cache of a new DVC repository, and returns its hash."""
    os.environ["DVC_NO_ANALYTICS"] = "1"
    from dvc.exceptions import DvcException
    from dvc.repo import Repo

    (workspace / ".dvc").mkdir()
    config = {
        "core": {"no_scm": True, "site_cache_dir": str(workspace / "site"), "check_update": False},
        "cache": {"type": "hardlink,copy", "dir": str(workspace / "remote")},
    }
    try:
        with Repo(str(workspace), config=config) as repo:
            (stage,) = repo.add(str(folder))
    except (DvcException, sqlite3.Error) as error:
        raise OSError(str(error)) from error
    return str(stage.outs[0].hash_info.value).removesuffix(".dir")


def _configuration(store: ObjectStore) -> bytes:
    lines = ["[core]", "no_scm = true", "analytics = false", "check_update = false"]
    lines += ["remote = snapshots", "['remote \"snapshots\"']"]
    lines.append(f"url = {'../remote' if store.local else store.address_of('remote')}")
    if store.s3_endpoint and not store.local:
        lines.append(f"endpointurl = {store.s3_endpoint}")
    return "\n".join([*lines, ""]).encode()


def _publish(workspace: Path, version: str, store: ObjectStore) -> None:
    """Copies DVC's cache to the remote. The pointer goes last: with it, the version exists."""
    cache, present = ObjectStore(str(workspace)), set(store.keys("remote"))
    for digest in (*_listing(cache, version).values(), f"{version}.dir"):
        # DVC only logs a file that it fails to cache, so each is checked here.
        key, content = _remote_key(digest), cache.read(_remote_key(digest))
        if not _matches(content, digest):
            raise OSError("DVC stored a file only in part")
        # Where it is cheap to look, taking a snapshot again mends a damaged copy.
        if key not in present or (store.local and store.read(key) != content):
            store.write(key, content)
    store.write(".dvc/config", _configuration(store))
    pointer = cache.read("snapshot.dvc").replace(b"path: snapshot", f"path: v-{version}".encode())
    store.write(f"{version}.dvc", pointer)


def _position(horizon: float, revision: int, version: str) -> str:
    return f"{POSITIONS}/{max(int(horizon), 0):012}-{revision:012}-{time.time_ns():020}-{version}"


def _advance(store: ObjectStore, version: str, horizon: float, revision: int) -> None:
    """The latest version is the one at the highest position, so no late writer moves it back."""
    if not store.keys(POSITIONS) and store.exists("latest"):
        store.write(_position(store.modified()["latest"], 0, store.read("latest").decode()), b"")
    store.write(_position(horizon, revision, version), b"")
    *passed, highest = store.keys(POSITIONS)
    store.write("latest", highest.rpartition("-")[2].encode())
    for key in passed:
        store.delete(key)


def take(
    dataset: Dataset, settings: Settings, horizon: float | None = None, revision: int = 0
) -> str:
    """Stores a dataset exactly as it is, splits included, and returns its version.

    It holds what the lake's `revision` knew of the time up to `horizon`, by default now.
    """
    store = _store(settings)
    try:
        with tempfile.TemporaryDirectory(prefix="rollwatch-snapshot-") as scratch:
            workspace = Path(scratch).resolve()
            _write_folder(dataset, workspace / "snapshot")
            version = _add_with_dvc(workspace, workspace / "snapshot")
            _publish(workspace, version, store)
    except OSError as error:
        raise UnavailableError(
            f"cannot prepare a snapshot in {tempfile.gettempdir()}: {error.strerror or error}. If "
            "it is full, point TMPDIR at a folder with more room"
        ) from error
    _advance(store, version, time.time() if horizon is None else horizon, revision)
    return version


def versions(settings: Settings) -> list[str]:
    """All versions, in the order in which they were last taken."""
    times = _store(settings).modified()
    return [
        found[1]
        for key in sorted(times, key=times.__getitem__)
        if (found := POINTER.fullmatch(key))
    ]


def latest(settings: Settings) -> str | None:
    """The version that reaches furthest in time and, of those, has the newest data."""
    if positions := _store(settings).keys(POSITIONS):
        return positions[-1].rpartition("-")[2]
    try:
        return _store(settings).read("latest").decode()
    except FileNotFoundError:
        return None


def _read(store: ObjectStore, digest: str) -> bytes:
    key = _remote_key(digest)
    try:
        content = store.read(key)
    except FileNotFoundError as error:
        raise FormatError(f"{store.address_of(key)}: missing. Restore it from a backup") from error
    if not _matches(content, digest):
        raise FormatError(f"{store.address_of(key)}: wrong checksum. Restore it from a backup")
    return content


def _listing(store: ObjectStore, version: str) -> dict[str, str]:
    """The hash of each of a snapshot's files, by name."""
    return {entry["relpath"]: entry["md5"] for entry in json.loads(_read(store, f"{version}.dir"))}


@dataclass(frozen=True)
class _Objects:
    """Reads a snapshot's files straight from the remote, so that nothing is checked out."""

    store: ObjectStore
    digests: dict[str, str]

    def __call__(self, name: str) -> bytes:
        return self.store.read(_remote_key(self.digests[f"{name}.parquet"]))


def _whole_version(prefix: str, settings: Settings) -> str:
    if POINTER.fullmatch(f"{prefix}.dvc") and _store(settings).exists(f"{prefix}.dvc"):
        return prefix
    known = versions(settings)
    matches = [version for version in known if prefix and version.startswith(prefix)]
    if len(matches) != 1:
        cause = "several data versions begin with" if matches else "there is no data version"
        newest = ", ".join((matches or known)[-3:]) or "none"
        raise InputError(f"{settings.snapshots_address}: {cause} {prefix!r}. The newest: {newest}")
    return matches[0]


def open_snapshot(version: str, settings: Settings) -> Dataset:
    """The dataset of a version, or of the only one that begins so."""
    store, version = _store(settings), _whole_version(version, settings)
    digests = _listing(store, version)
    address = f"{store.address}, version {version}"
    manifest = Manifest.from_bytes(_read(store, digests[MANIFEST]), address)
    return Stored(manifest, _Objects(store, digests), address).dataset(version)
