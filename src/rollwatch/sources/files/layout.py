"""Which files of a dataset folder hold what, and which are ignored."""

import difflib
import os
import re
from operator import attrgetter
from pathlib import Path

from rollwatch.errors import InputError
from rollwatch.sources.files.formats.names import name_of_file

SERIES = ("metrics", "pods")
TABLES = ("deployments", "labels", "incidents", "definitions", "dependencies")
NOT_DATA = re.compile(
    r"\..*|~\$.*|__MACOSX|_SUCCESS|_(common_)?metadata|_temporary|thumbs\.db|desktop\.ini"
    r"|(readme|licen[sc]e)(\.txt)?|.*(\.md|\.dvc|\.crc|\.bak|\.png|~)",
    re.IGNORECASE,
)
WORKBOOK = re.compile(r"\.(xls|ods|zip)$", re.IGNORECASE)


def _files_under(folder: str, real: str, seen: set[str]) -> list[str]:
    """Every data file, in order. Links to folders are followed, each `real` folder once.

    A listing says what each entry is, so only a link costs another call to the system.
    """
    if real in seen:
        return []
    seen.add(real)
    with os.scandir(folder) as listing:
        entries = sorted(listing, key=attrgetter("name"))
    files = []
    for one in entries:
        if NOT_DATA.fullmatch(one.name):
            continue
        link = Path(one.path) if one.is_symlink() else None
        if (link or one).is_file():
            files.append(one.path)
        elif (link or one).is_dir():
            inner = str(link.resolve()) if link else f"{real}{os.sep}{one.name}"
            files += _files_under(one.path, inner, seen)
        else:
            raise InputError(f"{one.path}: not a regular file, or a link to one that is gone")
    return files


def named(folder: Path, name: str) -> list[str]:
    """The files of a name, in any case and format, and those in a folder of that name.

    They are strings, since making thousands of `Path`s costs more than listing them.
    """
    paths = sorted(path for path in folder.iterdir() if name_of_file(path).lower() == name)
    files = []
    for one in paths:
        files += _files_under(str(one), str(one.resolve()), set()) if one.is_dir() else [str(one)]
    return files


def table_files(folder: Path, name: str) -> list[Path]:
    """An unreadable workbook is found too, so that it is refused and not passed over."""
    return [*map(Path, named(folder, name))] or [
        path for path in folder.iterdir() if WORKBOOK.sub("", path.name).lower() == name
    ]


def _advice(path: Path) -> str:
    close = difflib.get_close_matches(name_of_file(path).lower(), [*SERIES, *TABLES], 1, 0.7)
    if close:
        return (
            f"rename it to {close[0]}{path.name.removeprefix(name_of_file(path))} to have it read"
        )
    return f"metrics go under metrics/, and the tables are {', '.join(TABLES)}"


def ignored(folder: Path) -> dict[str, str]:
    """What lies at the top of the folder and is not read, each with what to do about it."""
    read = {path for name in TABLES for path in table_files(folder, name)}
    return {
        path.name + "/" * path.is_dir(): _advice(path)
        for path in sorted(folder.iterdir())
        if path not in read
        and name_of_file(path).lower() not in (*SERIES, *TABLES)
        and not NOT_DATA.fullmatch(path.name)
        and path.name != "rollwatch.toml"
    }
