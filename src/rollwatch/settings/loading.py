"""Reads settings from `rollwatch.toml` and `ROLLWATCH_*` variables."""

import json
import os
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from rollwatch.errors import InputError
from rollwatch.settings.root import Settings, describe, merged

PREFIX = "ROLLWATCH_"
DEFAULT_FILE = Path("rollwatch.toml")
NOT_A_LIST_OR_TABLE = ("tuple_type", "dict_type", "model_type")


def _from_file(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def _variables() -> dict[str, list[str]]:
    """The variables that name a setting, each with its path of keys."""
    # Kubernetes adds names such as ROLLWATCH_PORT to every pod beside a Service of that name.
    return {
        name: name.removeprefix(PREFIX).lower().split("__")
        for name, text in sorted(os.environ.items())
        if name.startswith(PREFIX)
        and text
        and ("__" in name or name.removeprefix(PREFIX) in ("HOME", "SEED", "DEPENDENCIES"))
    }


def _from_variable(name: str, keys: list[str]) -> dict[str, Any]:
    value: Any = os.environ[name]
    if value.startswith(("[", "{")):
        # A password or a query may begin so too.
        with suppress(ValueError):
            value = json.loads(value)
    for key in reversed(keys[1:]):
        value = {key: value}
    return {keys[0]: value}


def load_settings(config: Path | str | None = None, home: Path | str | None = None) -> Settings:
    """The file's settings, overruled by variables, overruled by `home`.

    The file is `config`, else `ROLLWATCH_CONFIG`, else `rollwatch.toml` if there is one. The
    variable `ROLLWATCH_MODEL__NAME` sets `name` under `[model]`.
    """
    named = config or os.environ.get(f"{PREFIX}CONFIG")
    path = Path(named) if named else DEFAULT_FILE
    values = _from_file(path) if named or path.exists() else {}
    variables = _variables()
    for name, keys in variables.items():
        values = merged(values, _from_variable(name, keys))
    values["home"] = home or values.get("home", Settings().home)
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
