"""Folders with a manifest of checksums and a format version: the form of every stored model."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rollwatch.core.files import atomic_folder, read_json, sha256_of, write_json
from rollwatch.errors import FormatError

MANIFEST = "manifest.json"


def _checksums(folder: Path) -> dict[str, str]:
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {
        path.relative_to(folder).as_posix(): sha256_of(path)
        for path in files
        if path != folder / MANIFEST
    }


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def manifest_of(
    kind: str, version: int, details: dict[str, Any], checksums: dict[str, str]
) -> dict[str, Any]:
    manifest = {
        "kind": kind,
        "format_version": version,
        "details": json.loads(json.dumps(details)),
        "files": checksums,
    }
    return {**manifest, "checksum": _digest(manifest)}


@contextmanager
def with_manifest(folder: Path, kind: str, version: int, details: dict[str, Any]) -> Iterator[Path]:
    """Yields a folder to fill, then writes its manifest and moves it into place."""
    with atomic_folder(folder) as scratch:
        yield scratch
        write_json(scratch / MANIFEST, manifest_of(kind, version, details, _checksums(scratch)))


def check_files(folder: Path, manifest: dict[str, Any]) -> None:
    found = _checksums(folder)
    for name, expected in manifest["files"].items():
        if found.get(name) != expected:
            cause = "its checksum is wrong" if name in found else "it is missing"
            raise FormatError(f"{folder / name} is damaged: {cause}")


def read_manifest(folder: Path, kind: str, newest_version: int) -> dict[str, Any]:
    """Checks a folder against its manifest, and returns the details that it was written with."""
    path = folder / MANIFEST
    try:
        manifest = dict(read_json(path))
        found_kind, version = manifest["kind"], int(manifest["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise FormatError(f"{path} is not the manifest of a {kind}: {error}") from error
    if found_kind != kind:
        raise FormatError(f"{folder} holds a {found_kind}, not a {kind}")
    if version > newest_version:
        raise FormatError(
            f"{folder} is a {kind} of format {version}, and this release reads up to format "
            f"{newest_version}. Upgrade rollwatch"
        )
    if manifest.pop("checksum", None) != _digest(manifest):
        raise FormatError(f"{path} is damaged: its checksum is wrong")
    check_files(folder, manifest)
    details: dict[str, Any] = manifest["details"]
    return details
