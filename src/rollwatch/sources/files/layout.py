"""Which files of a dataset folder hold what, and which are ignored."""

import difflib
import os
import re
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


def _raise(error: OSError) -> None:
    raise error


def _files_under(folder: Path) -> list[str]:
    """Every data file, in order. Links to folders are followed, each folder once."""
    files, seen = list[str](), set()
    for root, folders, names in os.walk(folder, followlinks=True, onerror=_raise):
        if (real := os.path.realpath(root)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not NOT_DATA.fullmatch(name))
        files += [f"{root}{os.sep}{name}" for name in names if not NOT_DATA.fullmatch(name)]
    for path in files:
        if not os.path.isfile(path):  # noqa: PTH113
            raise InputError(f"{path}: not a regular file, or a link to one that is gone")
    return sorted(files, key=lambda path: path.split(os.sep))  # noqa: PTH206


def named(folder: Path, name: str) -> list[str]:
    """The files of a name, in any case and format, and those in a folder of that name.

    They are strings, since making thousands of `Path`s costs more than listing them.
    """
    paths = sorted(path for path in folder.iterdir() if name_of_file(path).lower() == name)
    return [file for one in paths for file in (_files_under(one) if one.is_dir() else [str(one)])]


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
