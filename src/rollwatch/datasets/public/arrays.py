"""Reads tables of numbers from text, and from pickles without running anything in them."""

import csv
import io
import pickle
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.errors import InputError


class _Call:
    """Stands in for whatever a pickle names, and only keeps what it is given."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _RefusedNameError(Exception):
    pass


class _ArraysOnly(pickle.Unpickler):
    """Not even NumPy is called: its own unpickling trusts the flags and sizes that it is handed."""

    def find_class(self, module: str, name: str) -> type:
        of_arrays = r"numpy(\._?core\.\w+)? (ndarray|dtype|_reconstruct|_frombuffer)|_codecs encode"
        if not re.fullmatch(of_arrays, f"{module} {name}"):
            raise _RefusedNameError(f"{module}.{name}")
        # A class of its own each time, since a pickle can set attributes on what it is given.
        return type(name, (_Call,), {})


def _bytes(content: Any) -> Any:
    """Python 2 and the older protocols store bytes as text."""
    text = content.arguments[0] if isinstance(content, _Call) else content
    return text.encode("latin-1") if isinstance(text, str) else text


def _array(call: _Call) -> Floats:
    if call.state is None:
        content, dtype, shape, order = call.arguments[:4]
    else:
        _, shape, dtype, by_column, content = call.state
        order = "F" if by_column else "C"
    code = f"{dtype.state[1]}{dtype.arguments[0]}"
    if not re.fullmatch(r"[<>|=][biuf][1248]", code):
        raise ValueError("its elements are not numbers")
    return np.frombuffer(_bytes(content), code).reshape(shape, order=order).astype(np.float64)


def _unpickled(path: Path) -> Floats:
    content = io.BytesIO(path.read_bytes())
    try:
        return _array(_ArraysOnly(content, encoding="latin-1").load())
    except _RefusedNameError as error:
        raise InputError(f"{path}: refused, since it names {error}: only arrays are read") from None
    # A damaged pickle can raise nearly anything.
    except Exception as error:
        raise InputError(f"{path}: it is not a pickled array of numbers: {error}") from error


def _parsed(path: Path) -> Floats:
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return np.loadtxt(path, delimiter=",", ndmin=2, encoding="utf-8-sig")
    except ValueError as error:
        raise InputError(f"{path}: it is not rows of numbers: {error}") from error


def read_cells(path: Path) -> list[list[str]]:
    """The rows of a CSV file, as text."""
    if not path.is_file():
        raise InputError(f"{path}: the file is missing")
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        return [row for row in csv.reader(file) if row]


def read_rows(path: Path) -> Floats:
    """One row per time step."""
    if not path.is_file():
        raise InputError(f"{path}: the file is missing")
    values = _unpickled(path) if path.suffix == ".pkl" else _parsed(path)
    if not values.size or values.ndim not in (1, 2):
        raise InputError(f"{path}: it holds no table of numbers")
    return values.reshape(len(values), -1)
