"""One version in one zip file: all that an auditor needs, and all that training it again does."""

import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomlkit

from rollwatch.core.files import atomic_file, read_json, sha256_of, write_csv, write_json
from rollwatch.errors import FormatError, InputError
from rollwatch.lake import snapshots
from rollwatch.lake.object_store import ObjectStore
from rollwatch.registry.lineage import TrainingRecord
from rollwatch.registry.records import Event, Version
from rollwatch.registry.registry import Registry

FORMAT_VERSION = 1
VERSION, CHECKSUMS, SNAPSHOTS = "version.json", "SHA256SUMS", "snapshots"
DECISION = ("at", "action", "version", "champion_before", "champion_after", "by", "why")
GATE = ("name", "result", "value", "limit", "note")
README = """\
{title}, exported by rollwatch.

version.json      Its status, figures, review and checksum
record.json       All that its training read: settings, code, commit or image, and plug-ins
settings.toml     Those settings as they were given, for `rollwatch run --config`
data.json         Its data version, what validation found, and the hash of each file
evaluation.json   Each held-out case and figure, which report.html shows
gates.csv         Its latest review
decisions.csv     Who did what to it, when and why
bundle/           What serves. MLflow loads this folder too
snapshots/        The data itself, if it was exported with --with-data

A version from release 0.2.0 or earlier has no record.json or settings.toml.

Check the files:  sha256sum --check SHA256SUMS
Train it again:   rollwatch models reproduce --from THIS.zip
"""


def _without_none(values: Any) -> Any:
    """TOML has no null, and leaves such a key out."""
    if not isinstance(values, dict):
        return values
    return {key: _without_none(value) for key, value in values.items() if value is not None}


def _concerns(event: Event, number: int) -> bool:
    changes_champion = event.champion_before != event.champion_after
    return event.version == number or (
        changes_champion and number in (event.champion_before, event.champion_after)
    )


def _data(version: Version, registry: Registry) -> dict[str, Any]:
    found = {key: version.lineage.get(key) for key in ("validation", "labels")}
    held = snapshots.current(registry.settings, str(version.data_version))
    is_held = held in snapshots.versions(registry.settings)
    return {
        "data_version": version.data_version,
        "after_erasure": held if held != version.data_version else None,
        **found,
        "md5": snapshots.checksums(held, registry.settings) if is_held else None,
    }


def _write_table(path: Path, header: tuple[str, ...], rows: list[Mapping[str, Any]]) -> None:
    write_csv(path, header, ([row[name] for name in header] for row in rows))


def _gather(registry: Registry, version: Version, folder: Path, with_data: bool) -> None:
    registry.verify(version)
    registry.artifacts.download(version.location, folder)
    write_json(folder / VERSION, {"format_version": FORMAT_VERSION, **version.to_json()})
    if record := TrainingRecord.read(folder):
        text = tomlkit.dumps(_without_none(record.training.settings))
        (folder / "settings.toml").write_text(text, encoding="utf-8")
    write_json(folder / "data.json", _data(version, registry))
    gates = version.review.gates if version.review else ()
    _write_table(folder / "gates.csv", GATE, list(map(vars, gates)))
    events = (one for one in registry.events(version.kind) if _concerns(one, version.number))
    _write_table(folder / "decisions.csv", DECISION, [one.to_json() for one in events])
    title = f"{str(version).capitalize()} ({version.name})"
    (folder / "README.txt").write_text(README.format(title=title), encoding="utf-8")
    if with_data:
        target = ObjectStore(str(folder / SNAPSHOTS))
        snapshots.copy(str(version.data_version), registry.settings, target)


def _checksums(folder: Path) -> str:
    """As `sha256sum` writes them."""
    files = (one for one in sorted(folder.rglob("*")) if one.is_file())
    return "".join(
        f"{sha256_of(one)}  {one.relative_to(folder).as_posix()}\n"
        for one in files
        if one != folder / CHECKSUMS
    )


def export(registry: Registry, version: Version, out: Path, with_data: bool) -> list[str]:
    """Returns the names of the files in it."""
    if out.exists():
        raise InputError(f"{out} exists already. Name a new file")
    with tempfile.TemporaryDirectory() as scratch, atomic_file(out) as file:
        _gather(registry, version, folder := Path(scratch, "export"), with_data)
        (folder / CHECKSUMS).write_bytes(_checksums(folder).encode())
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for path in filter(Path.is_file, sorted(folder.rglob("*"))):
                archive.write(path, path.relative_to(folder))
            return archive.namelist()


@contextmanager
def opened(file: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """An export's files, checked against their checksums, and its version."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        try:
            with zipfile.ZipFile(file) as archive:
                listed = archive.read(CHECKSUMS).decode().splitlines()
                archive.extractall(folder)
            version = read_json(folder / VERSION)
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError) as error:
            raise FormatError(f"{file} is no whole export of a version: {error}") from error
        if wrong := set(listed) ^ set(_checksums(folder).splitlines()):
            name = min(wrong).partition("  ")[2]
            raise FormatError(f"{file} is damaged: {name} is not as {CHECKSUMS} lists it")
        if version["format_version"] > FORMAT_VERSION:
            raise FormatError(f"{file} was written by a newer release. Upgrade rollwatch")
        yield folder, version
