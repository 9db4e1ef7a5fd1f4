"""What is kept for each live step, laid out so that a kernel takes a whole table as one array.

numba's time to compile a kernel, and to call it, grows with the number of arrays that it is given.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.numerics.kernels import Function, lean_kernel

Records = NDArray[Any]
Record = Any
"""One of those. A kernel reads its fields as attributes."""
Value = TypeVar("Value")

# Half the bytes, since a long rollout has many rows.
DTYPES: dict[object, type] = {Floats: np.float32, Integers: np.int32, Flags: np.bool_}
NEVER = np.iinfo(np.int64).max
# numba compiles an inner kernel once more for each literal that it is called with.
ZERO: Any = np.int64(0)
NO: Any = np.False_
YES: Any = np.True_


def inner_kernel(function: Function) -> Function:
    """A lean kernel that only other kernels may call, so that no way in from Python is compiled."""
    return lean_kernel(function, no_cpython_wrapper=True)


def room_for(steps: int) -> int:
    return steps + steps // 4 + 16


def _column(name: str) -> property:
    return property(lambda table: table.cells[name])


class Table:
    """Steps by entries. Each annotation of a subclass is a column, and a field of the `cells`."""

    dtype: ClassVar[np.dtype[Any]]
    cells: Records

    def __init_subclass__(cls, **lengths: int) -> None:
        """`lengths` are of the columns that have several values in a cell."""
        columns = inspect.get_annotations(cls)
        fields = [(name, DTYPES[kind], lengths.get(name, ())) for name, kind in columns.items()]
        cls.dtype = np.dtype(fields, align=True)
        for name in columns:
            setattr(cls, name, _column(name))

    def __init__(self, width: int) -> None:
        self.cells = self._room = np.zeros((0, width), self.dtype)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, where: slice | tuple[slice, slice]) -> Self:
        """A view."""
        part = object.__new__(type(self))
        part.cells = self.cells[where]
        return part

    def renew(self, since: int, steps: int) -> Records:
        """Makes it so many steps long, with zeros from `since` on."""
        if steps > len(self._room):
            self._room = np.zeros((room_for(steps), self._room.shape[1]), self.dtype)
            self._room[:since] = self.cells[:since]
        elif since < len(self.cells):
            # The room beyond the last step is kept at zero.
            self._room[since : len(self.cells)].view(np.uint8).fill(0)
        self.cells = self._room[:steps]
        return self.cells


def _arrays(group: Any) -> Iterator[tuple[str, NDArray[Any], object]]:
    for (name, kind), values in zip(group.__annotations__.items(), group, strict=True):
        if isinstance(values, tuple):
            yield from _arrays(values)
        elif kind in DTYPES:
            yield name, values, kind


@cache
def _layout(fields: tuple[tuple[str, Any, tuple[int, ...]], ...]) -> np.dtype[Any]:
    return np.dtype([(name, kind.__args__[-1].__args__[0], shape) for name, kind, shape in fields])


def packed(group: tuple[Any, ...]) -> Records:
    """A record for each entry of a named tuple of arrays, and of those in it."""
    arrays = list(_arrays(group))
    layout = _layout(tuple((name, kind, values.shape[1:]) for name, values, kind in arrays))
    records = np.empty(len(arrays[0][1]), layout)
    for name, values, _ in arrays:
        records[name] = values
    return records


def numbered(keys: Sequence[object]) -> Integers:
    """Equal keys get the place of the first of them, and None gets -1."""
    places: dict[object, int] = {None: -1}
    return np.array([places.setdefault(key, at) for at, key in enumerate(keys)], np.int64)


class FirstSteps:
    """For each entry, the first step at which something held."""

    def __init__(self, width: int) -> None:
        self.step = np.full(width, NEVER)

    def update(self, held: Flags, since: int) -> None:
        """`held` is entries by the steps from `since` on."""
        self.step[self.step >= since] = NEVER
        if np.count_nonzero(new := held.T & (self.step == NEVER)):
            np.copyto(self.step, since + new.argmax(axis=0), where=new.any(axis=0))

    def by_then(self, since: int, steps: int) -> Flags:
        """Steps by entries."""
        return np.arange(since, steps)[:, None] >= self.step


class Settled(dict[int, Value]):
    """What was worked out for a step. It holds until that step, or an earlier one, changes."""

    def at(self, step: int, work: Callable[[int], Value]) -> Value:
        if step not in self:
            self[step] = work(step)
        return self[step]

    def forget(self, since: int) -> None:
        for step in [one for one in self if one >= since]:
            del self[step]
