"""Which code stands behind an entry point, so that a bundle is never run by other code."""

import hashlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import EntryPoint
from importlib.util import find_spec
from pathlib import Path, PurePath
from types import ModuleType
from weakref import WeakKeyDictionary

from rollwatch.core.files import sha256_of
from rollwatch.errors import FormatError

EDITABLE_HOOKS = ("__editable__", "_editable_")
_WHEN_IMPORTED = WeakKeyDictionary[ModuleType, str]()


@dataclass(frozen=True)
class Plugin:
    """A method that a package adds."""

    kind: str
    name: str
    package: str
    version: str
    sha256: str
    """Of the package's files and the entry point's target, however and wherever it is installed."""

    @property
    def code(self) -> str:
        return f"{self.package} {self.version} (hash {self.sha256[:12]})"

    def __str__(self) -> str:
        return f"the {self.kind} {self.name!r} from {self.code}"


def _is_code(path: PurePath) -> bool:
    """Not what installers, editors and Python itself leave beside it."""
    left = path.name.endswith((".pth", ".pyc", "~")) or path.name.startswith(EDITABLE_HOOKS)
    return not left and not any(
        part.startswith(".") or part.endswith((".dist-info", ".egg-info")) or part == "__pycache__"
        for part in path.parts
    )


def _outermost(module: str) -> tuple[Path, Path] | None:
    """The package around a module, and the folder that it is imported from.

    A namespace is shared with other packages, so it does not count.
    """
    names = module.split(".")
    for depth in range(1, len(names) + 1):
        if (spec := find_spec(".".join(names[:depth]))) is None:
            break
        if spec.origin:
            file = Path(spec.origin)
            top = file.parent if spec.submodule_search_locations else file
            return top, top.parents[depth - 1]
    return None


def _files(point: EntryPoint) -> Iterator[tuple[PurePath, Path]]:
    """By their names in the package. An editable install lists none of its source."""
    assert point.dist
    if point.dist.read_text("RECORD"):
        yield from ((PurePath(one), Path(one.locate())) for one in point.dist.files or ())
    if found := _outermost(point.module):
        own, root = found
        names = (point.dist.read_text("top_level.txt") or "").split()
        packages = (root / name for name in names if (root / name / "__init__.py").exists())
        for top in (own, *packages, *(root / f"{name}.py" for name in names)):
            yield from ((path.relative_to(root), path) for path in (top, *top.rglob("*")))


def _files_hash(point: EntryPoint) -> str:
    files = {name.as_posix(): path for name, path in _files(point) if _is_code(name)}
    listed = (
        f"{name}\0{sha256_of(path)}" for name, path in sorted(files.items()) if path.is_file()
    )
    return hashlib.sha256("".join(listed).encode()).hexdigest()


def note_import(point: EntryPoint) -> None:
    """A process goes on running what it imported, whatever becomes of the files."""
    if (module := sys.modules[point.module]) not in _WHEN_IMPORTED:
        _WHEN_IMPORTED[module] = _files_hash(point)


def plugin_at(kind: str, point: EntryPoint) -> Plugin:
    """It does not import the plug-in, so code that is refused has not been run."""
    assert point.dist
    files = _files_hash(point)
    digest = hashlib.sha256(f"{point.value} {files}".encode()).hexdigest()
    found = Plugin(kind, point.name, point.dist.name, point.dist.version, digest)
    module = sys.modules.get(point.module)
    if module and _WHEN_IMPORTED.get(module, files) != files:
        raise FormatError(f"{found} has changed since this process imported it. Start it again")
    return found
