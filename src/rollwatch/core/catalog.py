"""Methods by name: the built-in ones, and those that installed packages add."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar

from rollwatch.core.plugins import Plugin, note_import, plugin_at
from rollwatch.errors import FormatError, InputError, NotFoundError

Method = TypeVar("Method")


@dataclass(frozen=True)
class Catalog(Generic[Method]):
    """The entry point group is `rollwatch.{kind}s`. An added name cannot replace a built-in one."""

    kind: str
    base: Any
    package: str
    built_in: Mapping[str, str]
    """By name, `module:Class` within the package."""

    def _added(self) -> dict[str, EntryPoint]:
        return {one.name: one for one in entry_points(group=f"rollwatch.{self.kind}s")}

    def names(self) -> list[str]:
        return [*self.built_in, *sorted(self._added().keys() - self.built_in.keys())]

    def load(self, name: str) -> type[Method]:
        """Imports one method, and no other."""
        own = self.built_in.get(name)
        point = EntryPoint(name, f"{self.package}.{own}", "") if own else self._added().get(name)
        if point is None:
            raise NotFoundError(
                f"there is no {self.kind} called {name!r}. Install the package that adds it, or "
                f"choose from: {', '.join(self.names())}"
            )
        subject = f"{self.kind} {name!r} ({point.value})"
        try:
            found = point.load()
        except Exception as error:
            raise InputError(f"{subject} cannot be loaded: {error}") from error
        if not (isinstance(found, type) and issubclass(found, self.base)):
            raise InputError(f"{subject} is not a subclass of {self.base.__name__}")
        if not own:
            note_import(point)
        return found

    def plugins(self, names: Iterable[str]) -> list[Plugin]:
        """Those of these methods that an installed package adds."""
        others = [name for name in dict.fromkeys(names) if name not in self.built_in]
        added = self._added() if others else {}
        return [plugin_at(self.kind, added[name]) for name in others if name in added]

    def require(self, recorded: Iterable[Mapping[str, str]]) -> None:
        """Refuses any code but that which a bundle was trained with."""
        for then in (Plugin(**one) for one in recorded):
            now = next(iter(self.plugins([then.name])), None)
            if now is None or now.sha256 != then.sha256:
                found = f"{now.code} is installed" if now else "no installed package adds it"
                raise FormatError(
                    f"the bundle was trained with {then}, but {found}. Install that code again, "
                    "or train a new version"
                )
