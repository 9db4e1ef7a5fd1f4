"""Reads a public dataset, and gives it deployments."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from rollwatch.core.dataset import Dataset
from rollwatch.core.progress import track
from rollwatch.datasets.public import machines
from rollwatch.datasets.public.boutique import boutique
from rollwatch.datasets.public.exathlon import exathlon
from rollwatch.datasets.public.nezha import nezha
from rollwatch.datasets.public.recording import Readers
from rollwatch.datasets.public.windows import cut_windows
from rollwatch.errors import InputError


class Layout(NamedTuple):
    find: Callable[[Path], Readers]
    example: str
    only_test: bool = False


LAYOUTS = {
    "smd": Layout(machines.smd, "test/machine-1-1.txt"),
    "asd": Layout(machines.asd, "processed/omi-1_test.pkl"),
    # Its services often fail together, so it is kept for testing models trained elsewhere.
    "jumpstarter": Layout(machines.jumpstarter, "Dataset2/test/service0.csv", only_test=True),
    "exathlon": Layout(exathlon, "app1/1_0_100000_15.csv"),
}
# Their authors' experiments say where the deployments are.
APPLICATIONS = {"boutique": boutique, "nezha": nezha}


def read_published(name: str, source: Path, services: Sequence[str] = (), seed: int = 0) -> Dataset:
    """`source` is the authors' repository, or its data folder. `services` may hold wildcards."""
    if not source.is_dir():
        raise InputError(f"{source}: it is not a folder")
    if name in APPLICATIONS:
        if services:
            raise InputError("--services: the services of one application are imported together")
        return APPLICATIONS[name](source)
    layout = LAYOUTS[name]
    readers = layout.find(source)
    if not readers:
        raise InputError(f"{source}: found no file such as {layout.example} under it")
    chosen: set[str] = set()
    for pattern in services or ("*",):
        matching = {service for service in readers if fnmatchcase(service, pattern)}
        if not matching:
            raise InputError(f"{source}: no service matches {pattern}. One is {min(readers)}")
        chosen |= matching
    recordings = [readers[service]() for service in track(sorted(chosen), "reading", len(chosen))]
    deployments, labels = cut_windows(recordings, name, seed, layout.only_test)
    return Dataset.of(
        [recording.frame for recording in recordings],
        deployments=deployments,
        labels=labels,
        incidents=[incident for recording in recordings for incident in recording.incidents],
    )
