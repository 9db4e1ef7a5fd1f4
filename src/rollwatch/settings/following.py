"""Notices that the settings file has changed, and says what of it a running service can use."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

from rollwatch.errors import InputError
from rollwatch.settings.loading import settings_file, settings_in, text_of
from rollwatch.settings.root import Settings

LIVE = ("decision", "links")
"""The sections that apply without a restart."""
# A file that is being written can be valid, and lack a tolerance. A rollback on that is final.
LOOKS, LOOKS_AFTER_A_REMOVAL = 2, 10


class Reading(NamedTuple):
    settings: Settings
    """Those in force, with the file's live sections in place of their own."""
    changed: list[str]
    needs_restart: list[str]


def _keys(table: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    for key, value in table.items():
        inner = _keys(value) if isinstance(value, dict) else [()]
        yield from ((key, *rest) for rest in inner)


def _as_written(section: BaseModel) -> str:
    """The order of rules matters, and so does a key that a service sets to its default."""
    return section.model_dump_json(exclude_unset=True)


def _differences(old: BaseModel, new: BaseModel) -> list[str]:
    """As `section.key`. Deeper names may be those of tokens."""
    found = []
    for name, value in new:
        before = getattr(old, name)
        if isinstance(value, BaseModel):
            found += [f"{name}.{key}" for key, one in value if one != getattr(before, key)]
        elif value != before:
            found.append(name)
    return found


class SettingsFile:
    """Read by its name each time, since Kubernetes updates a ConfigMap by swapping a link."""

    def __init__(self, config: Path | None, home: Path | None) -> None:
        path, self._expected = settings_file(config)
        self._path, self._home = path.absolute(), home
        # A pipe, as from `--config <(...)`, can be read only once.
        self._is_stream = self._path.exists() and not self._path.is_file()
        self._accepted = text_of(self._path) if self._path.is_file() else ""
        self._seen, self._looks = self._accepted, 0
        self._is_taken = False

    def _check_whole(self, text: str) -> None:
        if self._accepted.strip() and not text.strip():
            raise InputError(f"{self._path} is empty")
        is_a_beginning = (
            self._accepted.startswith(text) and text.rstrip() != self._accepted.rstrip()
        )
        if is_a_beginning and not text.endswith("\n"):
            raise InputError(f"{self._path} is cut short. If that is meant, end its last line")

    def look(self, in_force: Settings) -> Reading | None:
        """None while there is nothing new, or it may still be being written.

        Raises `InputError` for as long as the file cannot be used.
        """
        if self._is_stream or not (self._expected or self._path.exists()):
            return None
        self._expected = True
        try:
            text = text_of(self._path)
        except InputError:
            self._is_taken = False
            raise
        if text != self._seen:
            self._seen, self._looks, self._is_taken = text, 0, False
        self._looks += 1
        if self._is_taken or self._looks < LOOKS:
            return None
        self._check_whole(text)
        read = settings_in(text, self._path, self._home)
        removed = set(_keys(tomllib.loads(self._accepted))) - set(_keys(tomllib.loads(text)))
        if removed and self._looks < LOOKS_AFTER_A_REMOVAL:
            return None
        self._accepted, self._is_taken = text, True
        live = {
            name: getattr(read, name)
            for name in LIVE
            if _as_written(getattr(read, name)) != _as_written(getattr(in_force, name))
        }
        usable = in_force.model_copy(update=live)
        changed = _differences(in_force, usable) or list(live)
        return Reading(usable, changed, _differences(usable, read))
