"""Arrays parked in memory while they are few, and in a nameless temporary file after that."""

import tempfile
import threading
import weakref
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rollwatch.errors import UnavailableError

BYTES_IN_MEMORY = 256 * 2**20


class Parked(NamedTuple):
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]


class Spill:
    """The file goes when the object does, or when the process is killed."""

    def __init__(self) -> None:
        self._held: dict[int, NDArray[Any]] = {}
        self._size = 0
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def put(self, array: NDArray[Any]) -> Parked:
        array = np.ascontiguousarray(array)
        parked = Parked(self._size, array.dtype, array.shape)
        self._size += max(array.nbytes, 1)
        if self._size <= BYTES_IN_MEMORY or not array.size:
            # A view would keep the whole of a larger array alive.
            self._held[parked.offset] = array if array.base is None else array.copy()
            return parked
        try:
            self._file.seek(parked.offset)
            unwritten = array.data.cast("B")
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            raise UnavailableError(
                f"cannot write to {tempfile.gettempdir()}: {error.strerror}. Point TMPDIR at a "
                "folder with more room"
            ) from error
        return parked

    def get(self, parked: Parked) -> NDArray[Any]:
        if parked.offset in self._held:
            return self._held[parked.offset]
        array = np.empty(parked.shape, parked.dtype)
        unread = array.data.cast("B")
        with self._lock:
            self._file.seek(parked.offset)
            while unread and (count := self._file.readinto(unread)):
                unread = unread[count:]
        return array
