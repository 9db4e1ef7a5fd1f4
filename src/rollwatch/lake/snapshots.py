"""Versions of the training data, in a DVC repository of their own.

The repository holds one `VERSION.dvc` file per snapshot, and its remote in `remote/`. A version
is DVC's hash of the snapshot's folder, so the same data always gets the same one.
"""

import hashlib
import json
import re
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from rollwatch.core.dataset import Dataset, OwnSeries
from rollwatch.core.time import WEEK
from rollwatch.errors import FormatError, InputError
from rollwatch.lake.manifest import Manifest, checksum_in, checksum_of, week_in
from rollwatch.lake.memo import Memo
from rollwatch.lake.merge import Merge
from rollwatch.lake.object_store import ObjectStore
from rollwatch.lake.origin import Source
from rollwatch.lake.parquet import Stored, stored_of
from rollwatch.settings.root import Settings

MANIFEST = "manifest.json"
POINTER = re.compile(r"([0-9a-f]{32})\.dvc")
POINTER_TEXT = "outs:\n- md5: {0}.dir\n  nfiles: {1}\n  hash: md5\n  path: v-{0}\n"
POSITIONS, LEAVING, SUCCESSORS = "positions", "leaving", "successors"


def _store(settings: Settings) -> ObjectStore:
    return ObjectStore.at(settings.snapshots_address, settings)


def _remote_key(digest: str) -> str:
    return f"remote/files/md5/{digest[:2]}/{digest[2:]}"


def _md5(content: bytes) -> str:
    return hashlib.md5(content, usedforsecurity=False).hexdigest()


def _matches(content: bytes, digest: str) -> bool:
    return _md5(content) == digest.removesuffix(".dir")


class _Folder:
    """A snapshot's files, put straight into DVC's remote. `dvc add` would read them all."""

    def __init__(self, store: ObjectStore) -> None:
        self._store, self.digests = store, dict[str, str]()
        self._has = store.exists if store.local else set(store.keys("remote")).__contains__

    def _write(self, digest: str, content: bytes) -> None:
        key, store = _remote_key(digest), self._store
        # Where it is cheap to look, taking a snapshot again mends a damaged copy.
        if not self._has(key) or (store.local and store.read(key) != content):
            store.write(key, content)

    def add(self, file: str, content: bytes) -> None:
        self.digests[file] = _md5(content)
        self._write(self.digests[file], content)

    def put(self, content: bytes) -> str:
        self.add(f"{(name := checksum_of(content))}.parquet", content)
        return name

    def share(self, memo: Memo, week: int, name: str) -> str:
        """Takes in an object of the lake, as a second name of the same file where that can be."""
        stored, checksum = memo.stored, checksum_in(name)
        digest = memo.get(week, checksum, lambda: _md5(stored.read(name)))
        self.digests[f"{checksum}.parquet"] = digest
        if not self._has(key := _remote_key(digest)):
            content, file = stored.read(name), stored.locate and stored.locate(name)
            if not (file and self._store.link(key, file)):
                self._store.write(key, content)
        return checksum

    def seal(self, manifest: Manifest) -> str:
        """Writes the listing as DVC does, and returns its hash, which is the version."""
        self.add(MANIFEST, manifest.to_bytes())
        listed = [{"md5": digest, "relpath": file} for file, digest in sorted(self.digests.items())]
        content = json.dumps(listed, sort_keys=True).encode()
        self._write(f"{(version := _md5(content))}.dir", content)
        # The pointer goes last: with it, the version exists.
        self._store.write(f"{version}.dvc", POINTER_TEXT.format(version, len(listed)).encode())
        return version


def _fill(folder: _Folder, dataset: Dataset, settings: Settings) -> Manifest:
    nothing = Stored(Manifest(dataset.step_seconds), {"": b""}.__getitem__, "a new snapshot")
    merge = Merge(nothing, folder.put, Source())
    if (stored := stored_of(dataset)) is None:
        return merge.of(dataset)[0]
    tables, _ = merge.of(replace(dataset, services=(), own_series=lambda _: OwnSeries()))
    held = stored.manifest
    with Memo(stored, settings, "snapshots") as memo:
        series = {
            service: {key: folder.share(memo, week_in(key), name) for key, name in objects.items()}
            for service, objects in held.series.items()
        }
        own = {
            one.id: folder.share(memo, one.start // WEEK, held.own[one.id])
            for one in dataset.deployments
            if one.id in held.own
        }
    whole = replace(tables, series=series, ends=held.ends, own=own, finest_step=held.finest_step)
    return replace(whole, steps=held.steps).on_step(whole.step_seconds)


def _configuration(store: ObjectStore) -> bytes:
    lines = ["[core]", "no_scm = true", "analytics = false", "check_update = false"]
    lines += ["remote = snapshots", "['remote \"snapshots\"']"]
    lines.append(f"url = {'../remote' if store.local else store.address_of('remote')}")
    if store.s3_endpoint and not store.local:
        lines.append(f"endpointurl = {store.s3_endpoint}")
    return "\n".join([*lines, ""]).encode()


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
    folder = _Folder(store)
    store.write(".dvc/config", _configuration(store))
    version = folder.seal(_fill(folder, dataset, settings))
    _advance(store, version, time.time() if horizon is None else horizon, revision)
    return version


def taken(settings: Settings) -> dict[str, float]:
    """When each version was last taken, oldest first."""
    times = _store(settings).modified()
    in_order = sorted(times, key=times.__getitem__)
    return {found[1]: times[key] for key in in_order if (found := POINTER.fullmatch(key))}


def address(settings: Settings, version: str) -> str:
    """Of a version's `.dvc` file."""
    return _store(settings).address_of(f"{version}.dvc")


def versions(settings: Settings) -> list[str]:
    return list(taken(settings))


def remove(settings: Settings, unwanted: Collection[str]) -> None:
    """Deletes versions, and the files that no other has. A later call finishes a killed one."""
    store = _store(settings)
    for version in unwanted:
        store.write(f"{LEAVING}/{version}", b"")
        store.delete(f"{version}.dvc")

    def files_of(version: str) -> set[str]:
        return {f"{version}.dir", *_listing(store, version).values()}

    leaving = [key.rpartition("/")[2] for key in store.keys(LEAVING)]
    listed = (one for one in leaving if store.exists(_remote_key(f"{one}.dir")))
    files = set().union(*map(files_of, listed))
    for version in versions(settings) if files else ():
        files -= files_of(version)
    # The listings go last, since they say what is still to go.
    for digest in sorted(files, key=lambda digest: digest.endswith(".dir")):
        store.delete(_remote_key(digest))
    for version in leaving:
        store.delete(f"{LEAVING}/{version}")


def current(settings: Settings, version: str) -> str:
    """The version itself, or the one that took its place when something was erased from it."""
    store = _store(settings)
    while not store.exists(f"{version}.dvc") and store.exists(key := f"{SUCCESSORS}/{version}"):
        version = store.read(key).decode()
    return version


def latest(settings: Settings) -> str | None:
    """The version that reaches furthest in time and, of those, has the newest data."""
    if positions := _store(settings).keys(POSITIONS):
        return current(settings, positions[-1].rpartition("-")[2])
    try:
        return current(settings, _store(settings).read("latest").decode())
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
    store = _store(settings)
    if POINTER.fullmatch(f"{prefix}.dvc") and store.exists(f"{prefix}.dvc"):
        return prefix
    known, former = versions(settings), [key.rpartition("/")[2] for key in store.keys(SUCCESSORS)]
    named = (one for one in (*known, *former) if prefix and one.startswith(prefix))
    found = {current(settings, one) for one in named}
    matches = [version for version in known if version in found]
    if len(matches) != 1:
        cause = "several data versions begin with" if matches else "there is no data version"
        newest = ", ".join((matches or known)[-3:]) or "none"
        raise InputError(f"{settings.snapshots_address}: {cause} {prefix!r}. The newest: {newest}")
    return matches[0]


def _stored(store: ObjectStore, version: str, digests: dict[str, str]) -> Stored:
    address = f"{store.address}, version {version}"
    manifest = Manifest.from_bytes(_read(store, digests[MANIFEST]), address)
    return Stored(manifest, _Objects(store, digests), address)


def open_snapshot(version: str, settings: Settings) -> Dataset:
    """The dataset of a version, or of the only one that begins so."""
    store, version = _store(settings), _whole_version(version, settings)
    return _stored(store, version, _listing(store, version)).dataset(version)


def checksums(version: str, settings: Settings) -> dict[str, str]:
    """The MD5 of each of a version's files, from which its own hash is made."""
    return _listing(_store(settings), _whole_version(version, settings))


def copy(version: str, settings: Settings, target: ObjectStore) -> None:
    """Makes a store that holds this version alone, under the same name."""
    store, held = _store(settings), _whole_version(version, settings)
    for digest in {f"{held}.dir", *_listing(store, held).values()}:
        target.write(_remote_key(digest), _read(store, digest))
    target.write(".dvc/config", _configuration(target))
    target.write(f"{held}.dvc", store.read(f"{held}.dvc"))
    if held != version:
        target.write(f"{SUCCESSORS}/{version}", held.encode())


def rewrite(
    settings: Settings,
    change: Callable[[Stored, Callable[[bytes], str]], Manifest],
    dry_run: bool,
) -> dict[str, str]:
    """Replaces each version that `change` alters, and returns the new ones by the old.

    A version is a hash of its data, so it must change. The old name leads to the new one.
    """
    store, successors = _store(settings), dict[str, str]()
    for version in versions(settings):
        folder, digests = _Folder(store), _listing(store, version)
        stored = _stored(store, version, digests)
        manifest = change(stored, checksum_of if dry_run else folder.put)
        if manifest == stored.manifest:
            continue
        successors[version] = version
        if not dry_run:
            files = [f"{name}.parquet" for name in manifest.objects]
            folder.digests = {file: folder.digests.get(file) or digests[file] for file in files}
            successors[version] = folder.seal(manifest)
            store.write(f"{SUCCESSORS}/{version}", successors[version].encode())
    if not dry_run:
        remove(settings, successors.keys())
        if successors and (newest := latest(settings)):
            store.write("latest", newest.encode())
    return successors
