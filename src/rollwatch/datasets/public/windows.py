"""Cuts stand-ins for deployments from series that have only incidents.

A window is faulty if an incident begins inside it, and healthy if none is near. Every class draws
its lengths alike, so that a window's length gives nothing away.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rollwatch.core.records import FAULTY, Deployment, Label, Split
from rollwatch.core.time import DAY
from rollwatch.datasets.public.recording import Recording
from rollwatch.datasets.random_streams import RandomStream

LABELER = "dataset-authors"
HEALTHY = 0
SHORTEST, LONGEST = 6, 60
NEAR_STEPS = 10
HEALTHY_PER_FAULT = 11.5
UNLABELLED_PER_LABELLED = 2.5
TRIES_PER_WINDOW = 20


@dataclass(frozen=True, order=True)
class _Window:
    start: int
    service: str
    end: int
    score: int | None


class _Cutter:
    """Cuts windows that do not overlap from one service. Steps count from its frame's beginning."""

    def __init__(self, recording: Recording, seed: int) -> None:
        self._frame = frame = recording.frame
        self._chance = RandomStream(seed, "windows", frame.service)
        self._labelled_from = recording.labelled_from - frame.first_slot
        self._free = np.ones(frame.values.shape[1], dtype=bool)
        self._incidents = sorted(
            (max(self._step_of(each.start), 0), max(self._step_of(each.end - 1) + 1, 0))
            for each in recording.incidents
        )
        self.windows: list[_Window] = []

    def _step_of(self, time: int) -> int:
        return time // self._frame.step_seconds - self._frame.first_slot

    def _length(self) -> int:
        """About 16 steps, with a long tail: a product of small chances, so nearly log-normal."""
        length = 15.8
        for noise in self._chance.noise(8).tolist():
            length *= 1 + 0.15 * noise
        return min(max(round(length), SHORTEST), LONGEST)

    def _take(self, first: int, end: int, score: int | None) -> bool:
        if first < 0 or end > len(self._free) or not self._free[first:end].all():
            return False
        if not np.isfinite(self._frame.values[:, first:end]).any():
            return False
        self._free[first:end] = False
        frame = self._frame
        start, stop = ((frame.first_slot + step) * frame.step_seconds for step in (first, end))
        self.windows.append(_Window(start, frame.service, stop, score))
        return True

    def cut_faulty(self) -> None:
        for onset, over in self._incidents:
            length = self._length()
            for _ in range(TRIES_PER_WINDOW):
                first = onset - self._chance.whole(0, int(0.7 * length))
                if first >= self._labelled_from and self._take(first, first + length, FAULTY):
                    break
            self._free[onset:over] = False
        for onset, over in self._incidents:
            self._free[max(onset - NEAR_STEPS, 0) : over + NEAR_STEPS] = False

    def _scatter(self, count: int, low: int, high: int, score: int | None) -> None:
        for _ in range(count):
            length = self._length()
            for _ in range(TRIES_PER_WINDOW if high - low >= length else 0):
                first = self._chance.whole(low, high - length)
                if self._take(first, first + length, score):
                    break

    def cut_others(self, healthy: int, unlabelled: int) -> None:
        # Two days of history, or a quarter of a series that is too short for that.
        earliest = min(2 * DAY // self._frame.step_seconds, len(self._free) // 4)
        self._scatter(healthy, max(self._labelled_from, earliest), len(self._free), HEALTHY)
        self._scatter(unlabelled, earliest, self._labelled_from, None)


def _splits(windows: Sequence[_Window]) -> list[Split]:
    """By time, with half of the faults in train, a sixth in validation and a third in test."""
    faults = [window.start for window in windows if window.score == FAULTY]
    marks = faults or [window.start for window in windows if window.score is not None]
    if not marks:
        return ["train"] * len(windows)
    validation, test = marks[len(marks) // 2], marks[len(marks) * 2 // 3]
    return [
        "train" if window.start < validation else "validation" if window.start < test else "test"
        for window in windows
    ]


def cut_windows(
    recordings: Sequence[Recording], prefix: str, seed: int, only_test: bool
) -> tuple[list[Deployment], list[Label]]:
    """The same windows on every machine. With `only_test`, there are no unlabelled ones."""
    cutters = [_Cutter(recording, seed) for recording in recordings]
    for cutter in cutters:
        cutter.cut_faulty()
    faults_each = max(sum(len(cutter.windows) for cutter in cutters) / len(cutters), 1)
    healthy = round(faults_each * HEALTHY_PER_FAULT)
    unlabelled = 0 if only_test else round((faults_each + healthy) * UNLABELLED_PER_LABELLED)
    for cutter in cutters:
        cutter.cut_others(healthy, unlabelled)
    windows = sorted(window for cutter in cutters for window in cutter.windows)
    deployments, labels = [], []
    for number, (window, by_time) in enumerate(zip(windows, _splits(windows), strict=True)):
        name, split = f"{prefix}-{number:05d}", "test" if only_test else by_time
        place = ((window.service,), window.start, window.end)
        deployments.append(Deployment(name, *place, split=split, fixed_split=True))
        if window.score is not None:
            labels.append(Label(name, LABELER, window.score))
    return deployments, labels
