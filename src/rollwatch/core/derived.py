"""What was worked out from some content, kept for the next time that the very same comes."""

import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.cache import Cache
from rollwatch.core.sizes import array_bytes

Result = TypeVar("Result")
# For the process. About 60 baselines of 47 series.
DERIVED: Cache[Any] = Cache(48e6)
OVERHEAD_BYTES = 4000


def _digest_of(array: NDArray[Any]) -> bytes:
    return hashlib.sha256(array.ravel().view(np.uint8).data).digest()


def _key(inputs: tuple[object, ...]) -> str:
    parts = [
        (one.dtype.str, one.shape, _digest_of(one)) if isinstance(one, np.ndarray) else one
        for one in inputs
    ]
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def once_for(inputs: tuple[object, ...], work: Callable[[], Result]) -> Result:
    """`inputs` name the work, and hold all that its result depends on. Nobody may change that."""
    found: Result | None = DERIVED.get(key := _key(inputs))
    if found is None:
        found = work()
        DERIVED.put(key, found, array_bytes(found) + OVERHEAD_BYTES)
    return found
