"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compiles once and keeps the result. The GIL is released, so threads use every core.

    Kernels call only kernels of their own file: numba's cache notices no change to another.
    """
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
