"""SMD, ASD and JumpStarter: for each machine, a train table, a test table and the test's labels.

They have neither times nor metric names. Each test table is set to begin on 1 February 2024, with
the train table just before it, and metrics are numbered from `m01`.
"""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from rollwatch.core.records import Incident, ServiceFrame
from rollwatch.datasets.public.arrays import read_rows
from rollwatch.datasets.public.recording import Readers, Recording
from rollwatch.errors import InputError

TEST_BEGINS = 1_706_745_600


@dataclass(frozen=True)
class _Files:
    train: Path
    test: Path
    labels: Path
    causes: Path


def _causes(path: Path, metrics: tuple[str, ...]) -> list[tuple[int, int, list[str]]]:
    """Lines such as `760-765:4,5`: a range of rows, and the metrics at fault, counted from 1."""
    lines = path.read_text("utf-8-sig", errors="replace").splitlines() if path.is_file() else []
    causes = []
    for number, line in enumerate(lines, start=1):
        parts = re.fullmatch(r"([0-9]+)-([0-9]+):([0-9,]*)", line.replace(" ", ""))
        columns = [int(cell) for cell in parts[3].split(",") if cell] if parts else []
        if parts and all(1 <= column <= len(metrics) for column in columns):
            causes.append((int(parts[1]), int(parts[2]), [metrics[each - 1] for each in columns]))
        elif line.strip():
            raise InputError(f"{path}, line {number}: expected rows and metrics, as in 760-765:4,5")
    return causes


def _read(service: str, files: _Files, step: int) -> Recording:
    train, test, labels = map(read_rows, (files.train, files.test, files.labels))
    if train.shape[1] != test.shape[1]:
        raise InputError(f"{files.test}: it has other columns than {files.train}")
    if labels.shape != (len(test), 1) or not np.isin(labels, (0, 1)).all():
        raise InputError(f"{files.labels}: expected a 0 or 1 for each of {len(test)} test rows")
    metrics = tuple(f"m{number:02d}" for number in range(1, test.shape[1] + 1))
    causes = _causes(files.causes, metrics)
    incidents = []
    edges = np.flatnonzero(np.diff(labels[:, 0], prepend=0, append=0))
    for first, end in edges.reshape(-1, 2).tolist():
        # The two kinds of label disagree by a few rows, so they are matched by overlap.
        at_fault = {
            name for low, high, names in causes if low < end and first <= high for name in names
        }
        times = (TEST_BEGINS + first * step, TEST_BEGINS + end * step)
        incidents.append(Incident(service, *times, metrics=tuple(sorted(at_fault))))
    begins = TEST_BEGINS // step
    frame = ServiceFrame(service, metrics, begins - len(train), step, np.vstack([train, test]).T)
    return Recording(frame, tuple(incidents), begins)


def _in_folders(test: Path) -> _Files:
    parts = ("train", "test", "test_label", "interpretation_label")
    return _Files(*(test.parent.parent / part / test.name for part in parts))


def smd(source: Path) -> Readers:
    return {
        test.stem: partial(_read, test.stem, _in_folders(test), 60)
        for test in source.rglob("test/machine-*.txt")
    }


def asd(source: Path) -> Readers:
    readers: Readers = {}
    for test in source.rglob("omi-*_test.pkl"):
        if named := re.fullmatch(r"(omi-([0-9]+))_test", test.stem):
            service, name = f"omi-{int(named[2]):02d}", named[1]
            train, labels = (test.with_stem(f"{name}_{part}") for part in ("train", "test_label"))
            causes = test.absolute().parent.parent / "interpretation_label" / f"{name}.txt"
            readers[service] = partial(_read, service, _Files(train, test, labels, causes), 300)
    return readers


def jumpstarter(source: Path) -> Readers:
    """Its datasets 2 and 3. Dataset 1 is SMD."""
    readers: Readers = {}
    for test in source.resolve().rglob("test/service*.csv"):
        if named := re.fullmatch(
            r"Dataset([23])/test/service([0-9]+)\.csv", "/".join(test.parts[-3:])
        ):
            service = f"d{named[1]}-service-{int(named[2]):02d}"
            readers[service] = partial(_read, service, _in_folders(test), 300)
    return readers
