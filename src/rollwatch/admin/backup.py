"""Copies a home to one checksummed archive, and makes a home from one."""

import gzip
import os
import shutil
import sqlite3
import tarfile
import tempfile
import zlib
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from rollwatch import __version__
from rollwatch.admin.mlflow_paths import relocate
from rollwatch.core.files import atomic_file
from rollwatch.core.manifests import read_manifest, with_manifest
from rollwatch.errors import ConflictError, FormatError, InputError, UnavailableError
from rollwatch.lake.object_store import ObjectStore
from rollwatch.registry.tracking import sqlite_file
from rollwatch.settings import Settings
from rollwatch.steps.runner import RUNS, only_run

KIND = "rollwatch backup"
FORMAT_VERSION = 1
INSIDE = "home"
FOLDERS = ("lake", "snapshots", "artifacts")
# The database goes first: whatever it names is by then in the other stores.
DATABASES = {"database": "rollwatch.db", "registry": "mlflow.db"}


@dataclass(frozen=True)
class Archived:
    """`left_out` names the stores that are on servers, and need a backup of their own."""

    files: int
    stores: tuple[str, ...]
    left_out: tuple[str, ...]


def _local_stores(settings: Settings) -> dict[str, Path | None]:
    addresses = {name: getattr(settings, f"{name}_address") for name in (*DATABASES, *FOLDERS)}
    return {
        name: sqlite_file(address) if name in DATABASES else ObjectStore(address).local
        for name, address in addresses.items()
    }


def _copy_database(source: Path, target: Path) -> None:
    """SQLite's own backup, which is whole even while the service writes."""
    try:
        with closing(sqlite3.connect(source)) as live, closing(sqlite3.connect(target)) as copy:
            live.backup(copy)
    except sqlite3.Error as error:
        raise UnavailableError(f"cannot copy the database {source}: {error}") from error


def _link_files(source: Path, target: Path) -> None:
    """Stored files are replaced and never changed, so a hard link is as good as a copy."""
    for path in source.rglob("*"):
        name = path.relative_to(source)
        if path.is_file() and not any(part.endswith(".partial") for part in name.parts):
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(path, target / name)
            except OSError:
                with suppress(FileNotFoundError):
                    shutil.copyfile(path, target / name)


def back_up(settings: Settings, archive: Path) -> Archived:
    """Archives every store on this machine, and the runs. It waits for a run, not the service."""
    stores = _local_stores(settings)
    held = {name: path.expanduser() for name, path in stores.items() if path}
    held = {name: path for name, path in held.items() if path.exists()}
    if not held:
        raise InputError(f"there is nothing to back up in {settings.home}; check --home")
    if archive.exists():
        raise ConflictError(f"{archive} exists already, and a backup never replaces a file")
    left_out = tuple(name for name, path in stores.items() if path is None)
    details = {
        "release": __version__,
        "artifacts_address": settings.artifacts_address,
        "stores": list(held),
        "left_out": left_out,
    }
    with (
        only_run(settings.home),
        tempfile.TemporaryDirectory(".partial", ".", settings.home) as top,
    ):
        with with_manifest(Path(top, "sealed"), KIND, FORMAT_VERSION, details) as staged:
            (staged / INSIDE).mkdir()
            for name, path in {**held, RUNS: settings.home / RUNS}.items():
                if name in DATABASES:
                    _copy_database(path, staged / INSIDE / DATABASES[name])
                else:
                    _link_files(path, staged / INSIDE / name)
            files = sum(path.is_file() for path in staged.rglob("*"))
        with (
            atomic_file(archive) as scratch,
            tarfile.open(scratch, "w:gz", compresslevel=1, dereference=True) as tar,
        ):
            tar.add(Path(top, "sealed"), ".")
    return Archived(files, tuple(held), left_out)


def _unpack(archive: Path, folder: Path) -> int:
    files, free = 0, shutil.disk_usage(folder).free
    try:
        with tarfile.open(archive) as tar:
            for member in tar:
                name = Path(member.name)
                if (
                    name.is_absolute()
                    or ".." in name.parts
                    or not (member.isfile() or member.isdir())
                ):
                    raise FormatError(f"{archive} is not a {KIND}: it holds {member.name!r}")
                if (free := free - member.size) < 0:
                    raise UnavailableError(f"{archive} does not fit on the disk of {folder.parent}")
                if source := tar.extractfile(member):
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    with (folder / name).open("wb") as target:
                        shutil.copyfileobj(source, target)
                    files += 1
    except (tarfile.TarError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        cause = str(error).partition(":")[0]
        raise FormatError(f"{archive} is damaged, or is not a {KIND}: {cause}") from error
    return files - 1


def restore(archive: Path, home: Path) -> Archived:
    """Fills an empty home, once every file of the archive has matched its checksum."""
    if not archive.is_file():
        raise InputError(f"{archive}: there is no such file")
    home.mkdir(parents=True, exist_ok=True)
    if any(not path.name.endswith(".partial") for path in home.iterdir()):
        raise ConflictError(f"{home} is not empty. Restore into a new --home, then swap the two")
    with tempfile.TemporaryDirectory(".partial", ".", home) as scratch:
        files = _unpack(archive, Path(scratch))
        try:
            details = read_manifest(Path(scratch), KIND, FORMAT_VERSION)
        except FormatError as error:
            raise FormatError(str(error).replace(scratch, str(archive))) from error
        unpacked = Path(scratch, INSIDE)
        if {"registry", "artifacts"} <= set(details["stores"]):
            moved = details["artifacts_address"], str(home.absolute() / "artifacts")
            relocate(unpacked / DATABASES["registry"], *moved)
        for path in sorted(unpacked.iterdir(), key=Path.is_file):
            path.rename(home / path.name)
    return Archived(files, tuple(details["stores"]), tuple(details["left_out"]))
