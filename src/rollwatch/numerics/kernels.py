"""How kernels are compiled.

A new installation compiles each kernel when it first needs it, so kernels are plain loops over
scalars that fill arrays which NumPy made. Inside a kernel, an assignment to a slice, an array
expression, a sort or a median each adds up to seconds, and so does a second set of argument types.
"""

import gc
import itertools
import secrets
import zlib
from collections.abc import Callable, Iterator, Mapping
from enum import EnumType
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.bytecode import FunctionIdentity

Function = TypeVar("Function", bound=Callable[..., Any])

# numba tells `sort` from `argsort`, and the like, only by a number that each process counts from 1.
# Where two cached kernels got the same number, one would call the other's helper, and crash.
FunctionIdentity._unique_ids = itertools.count(secrets.randbits(48))


class _PausedCollector(event.Listener):
    """Looking through the compiler's millions of objects would take a tenth of its time."""

    def __init__(self) -> None:
        # Compilations nest, and numba's lock lets only one thread compile.
        self._was_enabled: list[bool] = []

    def on_start(self, _: object) -> None:
        self._was_enabled.append(gc.isenabled())
        gc.disable()

    def on_end(self, _: object) -> None:
        if self._was_enabled.pop():
            gc.enable()


event.register("numba:compile", _PausedCollector())


def _constants(names: Mapping[str, Any], depth: int = 1) -> Iterator[object]:
    for name, value in sorted(names.items()):
        parts = value if isinstance(value, tuple) else (value,)
        if name.isupper() and all(isinstance(part, int | float) for part in parts):
            yield name, value
        elif isinstance(value, EnumType):
            yield name, repr(value.__members__)
        elif depth and isinstance(value, ModuleType) and value.__name__.startswith("rollwatch."):
            yield from _constants(vars(value), depth - 1)


def kernel(function: Function, **options: object) -> Function:
    """Compiles once and keeps the result. The GIL is released, so threads use every core.

    numba's cache notices changes only to a kernel's own file. So a kernel calls no kernel of
    another file, and the constants that it may have imported go into its name in the cache.
    """
    stamp = zlib.crc32(repr(list(_constants(function.__globals__))).encode())
    function.__qualname__ += f"_{stamp:08x}"
    compiler = numba.njit(
        cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
    )
    return cast(Function, compiler(function))


def lean_kernel(function: Function, **options: object) -> Function:
    """A kernel that allocates nothing, and so need not count references to each slice it takes.

    The option is numba's own, and not its API, so pyproject.toml caps numba.
    """
    return kernel(function, _nrt=False, **options)
