"""Writes the demo dataset as rounded CSV, and never over a user's own data."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from rollwatch.core.files import atomic_folder, sha256_of
from rollwatch.core.progress import log
from rollwatch.core.time import iso
from rollwatch.datasets.demo.faults import FAULTS, Window
from rollwatch.datasets.demo.fleet import DECIMALS, FULL, SERVICES, Size
from rollwatch.datasets.demo.releases import Release, opinions, plan_releases
from rollwatch.datasets.demo.telemetry import simulate
from rollwatch.errors import ConflictError

MARKER = ".rollwatch-demo"
COLUMNS = ",".join(["timestamp", *DECIMALS])
DEPLOYMENT_COLUMNS = "deployment_id,services,start,end,strategy,change,replicas,lines_changed"


def _csv(header: str, rows: Iterable[Sequence[object]]) -> bytes:
    return "".join(f"{','.join(map(str, row))}\n" for row in ([header], *rows)).encode()


def _tables(releases: Sequence[Release], size: Size, seed: int) -> dict[str, bytes]:
    def time(step: int) -> str:
        return iso(size.time_of(step))

    deployments = [
        (
            release.id,
            " ".join(service.name for service in release.services),
            time(release.start),
            time(release.end),
            release.strategy,
            release.change,
            sum(service.replicas for service in release.services),
            release.lines_changed,
            release.outcome,
        )
        for release in releases
    ]
    labels = [
        (release.id, *opinion) for release in releases for opinion in opinions(release, size, seed)
    ]
    incidents = [
        (
            fault.service.name,
            time(fault.start),
            time(fault.end),
            fault.kind,
            " ".join(FAULTS[fault.kind].metrics),
        )
        for release in releases
        if (fault := release.fault)
    ]
    return {
        "deployments.csv": _csv(f"{DEPLOYMENT_COLUMNS},outcome", deployments),
        "labels.csv": _csv("deployment_id,labeler,score", labels),
        "incidents.csv": _csv("service,start,end,type,metrics", incidents),
    }


def _rows(times: Sequence[str], series: Window) -> Iterator[tuple[str, ...]]:
    columns = [
        ["" if math.isnan(value) else f"{value:.{places}f}" for value in series[name].tolist()]
        for name, places in DECIMALS.items()
    ]
    return (row for row in zip(times, *columns, strict=True) if any(row[1:]))


def demo_files(size: Size = FULL, seed: int = 0) -> dict[str, bytes]:
    """The dataset's files by relative path, with one that lists the others' checksums."""
    releases = plan_releases(size, seed)
    files = _tables(releases, size, seed)
    times = [iso(size.time_of(step)) for step in range(size.steps)]
    for service in SERVICES[: size.services]:
        series, canaries = simulate(service, releases, size, seed)
        files[f"metrics/{service.name}.csv"] = _csv(COLUMNS, _rows(times, series))
        of_pods = (
            (release.id, pods, *row)
            for release in releases
            for pods, own in canaries.get(release.id, {}).items()
            for row in _rows(times[release.start : release.end], own)
        )
        files[f"pods/{service.name}.csv"] = _csv(f"deployment_id,pods,{COLUMNS}", of_pods)
    checksums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    return files | {MARKER: _listing(checksums)}


def _listing(checksums: Mapping[str, str]) -> bytes:
    return "".join(f"{checksums[name]}  {name}\n" for name in sorted(checksums)).encode()


def holds_demo(folder: Path) -> bool:
    """Whether a folder holds a generated dataset in which nothing was added, changed or removed."""
    marker = folder / MARKER
    if not marker.is_file():
        return False
    paths = [path for path in folder.rglob("*") if path != marker]
    if any(path.is_symlink() for path in paths):
        return False
    found = {
        path.relative_to(folder).as_posix(): sha256_of(path) for path in paths if path.is_file()
    }
    return marker.read_bytes() == _listing(found)


def dvc_hash(files: Mapping[str, bytes]) -> str:
    """The hash by which DVC knows a folder of these files."""

    def md5(content: bytes) -> str:
        return hashlib.md5(content, usedforsecurity=False).hexdigest()

    listing = [{"md5": md5(files[name]), "relpath": name} for name in sorted(files)]
    return f"{md5(json.dumps(listing).encode())}.dir"


def _fill_dvc_cache(pin: Path) -> None:
    """`dvc status` calls a folder changed until DVC's cache holds it, which a clone's does not."""
    os.environ.setdefault("DVC_NO_ANALYTICS", "1")
    from dvc.exceptions import DvcException
    from dvc.repo import Repo

    try:
        with Repo(str(pin.parent)) as repository:
            if repository.status([str(pin)]):
                repository.commit(str(pin), force=True, relink=False)
    except DvcException as error:
        log.info("%s was not added to DVC's cache: %s", pin.stem, error)


def write_demo(folder: Path, size: Size = FULL, seed: int = 0) -> bool:
    """Writes the dataset, and says whether it had to. Only an untouched demo is ever replaced."""
    occupied = folder.exists() and (not folder.is_dir() or any(folder.iterdir()))
    if occupied and not holds_demo(folder):
        raise ConflictError(f"{folder} holds other data than the demo's, so it was left alone")
    files = demo_files(size, seed)
    pin = Path(f"{folder.absolute()}.dvc")
    if pin.is_file() and not re.search(rf"md5: {dvc_hash(files)}\s", pin.read_text("utf-8")):
        raise ConflictError(f"{pin} pins other data than the demo's, so {folder} was left alone")
    needed = not occupied or (folder / MARKER).read_bytes() != files[MARKER]
    if needed:
        with atomic_folder(folder.resolve()) as scratch:
            for name, content in files.items():
                (scratch / name).parent.mkdir(exist_ok=True)
                (scratch / name).write_bytes(content)
    if pin.is_file():
        _fill_dvc_cache(pin)
    return needed
