"""Reads settings from `rollwatch.toml` and `ROLLWATCH_*` variables."""

import json
import os
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from pydantic import ValidationError
from pydantic.fields import FieldInfo
from pydantic_settings import EnvSettingsSource

from rollwatch.errors import InputError
from rollwatch.settings.root import Settings, describe, merged

PREFIX = "ROLLWATCH_"
DEFAULT_FILE = Path("rollwatch.toml")
NOT_A_LIST_OR_TABLE = ("tuple_type", "dict_type", "model_type")


def text_of(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def _parsed(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def _variables() -> dict[str, list[str]]:
    """The variables that name a setting, each with its path of keys."""
    # Kubernetes adds names such as ROLLWATCH_PORT to every pod beside a Service of that name, and
    # a script's own ROLLWATCH_SERVICE is not that section.
    return {
        name: name.removeprefix(PREFIX).lower().split("__")
        for name, text in sorted(os.environ.items())
        if name.startswith(PREFIX)
        and text
        and ("__" in name or name.removeprefix(PREFIX) in ("HOME", "SEED", "DEPENDENCIES"))
    }


class _Environment(EnvSettingsSource):
    def __init__(self) -> None:
        # No `BaseSettings`, as settings that are built in code must not read the environment.
        super().__init__(cast(Any, Settings), env_prefix=PREFIX, env_nested_delimiter="__")
        self.env_vars = {name.lower(): os.environ[name] for name in _variables()}

    def decode_complex_value(self, field_name: str, field: FieldInfo, value: Any) -> Any:
        """Only lists and tables are JSON: a plug-in's key of digits stays text.

        So does a mistake, since validation names its key, and the library only its section.
        """
        with suppress(ValueError):
            if isinstance(decoded := json.loads(value), list | dict):
                return decoded
        return value


def settings_file(config: Path | str | None) -> tuple[Path, bool]:
    """The file, and whether to read it."""
    named = config or os.environ.get(f"{PREFIX}CONFIG")
    return Path(named or DEFAULT_FILE), bool(named) or DEFAULT_FILE.exists()


def is_named(config: Path | str | None, home: Path | str | None) -> bool:
    """Whether anything says which installation is meant."""
    return bool(home or settings_file(config)[1] or f"{PREFIX}HOME" in _variables())


def _overruled(values: dict[str, Any], home: Path | str | None) -> dict[str, Any]:
    # The library passes over a misspelled section, which must be refused.
    sections: dict[str, Any] = {keys[0]: {} for keys in _variables().values() if keys[1:]}
    values = merged(values, sections | _Environment()())
    return values | {"home": home or values.get("home", Settings().home)}


def _drop(values: dict[str, Any], place: Sequence[str | int]) -> bool:
    """Removes the key at a place, or else the nearest table around it."""
    key, inner = place[0], values.get(str(place[0]))
    if place[1:] and isinstance(inner, dict) and _drop(inner, place[1:]):
        return True
    return values.pop(str(key), None) is not None


def load_what_is_sound() -> Settings:
    """The settings less their mistakes, to build a schedule or to report a mistake with.

    No work may run on them.
    """
    path, exists = settings_file(None)
    values: dict[str, Any] = {}
    with suppress(InputError):
        values = _parsed(text_of(path), path) if exists else {}
    values = _overruled(values, None)
    while True:
        try:
            settings = Settings.model_validate(values)
            return settings.changed(home=settings.home.expanduser().absolute())
        except ValidationError as error:
            if not _drop(values, error.errors()[0]["loc"] or ("sources",)):
                values = {}


def load_settings(config: Path | str | None = None, home: Path | str | None = None) -> Settings:
    """The file's settings, overruled by variables, overruled by `home`.

    The file is `config`, else `ROLLWATCH_CONFIG`, else `rollwatch.toml` if there is one. The
    variable `ROLLWATCH_MODEL__NAME` sets `name` under `[model]`.
    """
    path, exists = settings_file(config)
    return settings_in(text_of(path) if exists else "", path, home)


def settings_in(text: str, path: Path, home: Path | str | None) -> Settings:
    """As `load_settings`, for a file that has been read."""
    values, variables = _overruled(_parsed(text, path), home), _variables()
    try:
        settings = Settings.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        place = [str(key) for key in fault["loc"]]
        sources = [
            name
            for name, keys in variables.items()
            if place and keys[: len(place)] == place[: len(keys)]
        ]
        message = f"{sources[0] if sources else path}: {describe(error)}"
        if sources and fault["type"] in NOT_A_LIST_OR_TABLE:
            message += '. Write it as JSON, such as ["a", "b"] or {"a": 1}'
        raise InputError(message) from error
    return settings.changed(home=settings.home.expanduser().absolute())
