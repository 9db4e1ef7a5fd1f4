"""A fitted detector with all that it needs to score as it did: inputs, threshold, provenance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rollwatch.core.bundles import find_mismatches
from rollwatch.core.grid import clipped, resampled, without_slices
from rollwatch.core.manifests import read_manifest, with_manifest
from rollwatch.core.records import ServiceFrame
from rollwatch.core.time import DAY, first_slot
from rollwatch.detectors.arrays import subfolder
from rollwatch.detectors.base import Array, Detector
from rollwatch.detectors.catalog import DETECTORS
from rollwatch.detectors.inputs import Recipe
from rollwatch.detectors.levels import Level
from rollwatch.detectors.scores import Scores
from rollwatch.detectors.stream import Stream
from rollwatch.errors import InputError

KIND = "detector"
FORMAT_VERSION = 2
DETAILS = (
    "name",
    "step_seconds",
    "fitted_until",
    "threshold",
    "threshold_rule",
    "normal_median",
    "normal_tail",
    "data_version",
    "definitions",
)


@dataclass(frozen=True, eq=False)
class DetectorBundle:
    """It never changes, so threads may share it."""

    name: str
    detector: Detector
    recipe: Recipe
    step_seconds: int
    fitted_until: int
    """Neither it nor its threshold saw anything from this time on."""
    threshold: float = 0.0
    """That of the typical service. A stream knows its own service's."""
    threshold_rule: str = ""
    normal_median: float = 0.0
    normal_tail: float = 1.0
    """The median and the 99th percentile of the normal scores that set the threshold."""
    data_version: str | None = None
    definitions: Mapping[str, str] = field(default_factory=dict)
    typical_level: Level | None = None
    """None where one threshold holds for every service."""
    false_alarms_per_week: float | None = None
    """What the threshold was set for, if it was."""

    @property
    def history_steps(self) -> int:
        """The most past that `stream` can use."""
        return self.recipe.history_steps

    def mismatches(self, step_seconds: int, definitions: Mapping[str, str]) -> list[str]:
        return find_mismatches("detector", self, step_seconds, definitions)

    def stream(self, past: ServiceFrame, launches: Sequence[int] = ()) -> Stream:
        """Adapts to a service's unlabelled past. The stream begins where that ends."""
        if past.step_seconds != self.step_seconds:
            raise InputError(
                f"{past.service} has a step of {past.step_seconds} s, but the detector's is "
                f"{self.step_seconds} s"
            )
        return Stream(
            self.detector, self.recipe, self.threshold, past, self.typical_level, launches
        )

    def detect(
        self,
        frame: ServiceFrame,
        start: int,
        end: int | None = None,
        shares: bool = False,
        launches: Sequence[int] = (),
    ) -> Scores:
        """Scores a frame from time `start` to `end`, adapted to what it holds before each day."""
        frame = without_slices(frame)
        if frame.step_seconds < self.step_seconds:
            frame = resampled(frame, self.step_seconds)
        first = first_slot(start, frame.step_seconds)
        last = frame.end_slot if end is None else first_slot(end, frame.step_seconds)
        live = clipped(frame, first, last)
        parts: list[Scores] = []
        day, done = max(DAY // frame.step_seconds, 1), 0
        while done < live.values.shape[1] or not parts:
            past = clipped(frame, frame.first_slot, live.first_slot + done)
            if past.end_slot != live.first_slot + done:
                past = replace(live, values=live.values[:, :0])
            stream, values = self.stream(past, launches), live.values[:, done:]
            if self.recipe.adapts_daily:
                parts.append(_a_day(stream, values, day, shares))
            else:
                parts.append(stream.push(values, shares))
            done += len(parts[-1].scores)
        return Scores.joined(parts)


def _a_day(stream: Stream, values: Array, day: int, shares: bool) -> Scores:
    """A day's steps, and then those of an alarm that is going on: it must not become the usual."""
    scores = stream.push(values[:, :day], shares)
    while (done := len(scores.scores)) < values.shape[1] and scores.alarms[day - 1 :].all():
        scores = Scores.joined([scores, stream.push(values[:, done : done + day], shares)])
    quiet = np.flatnonzero(~scores.alarms[day - 1 :])
    return scores.between(0, day + int(quiet[0])) if len(quiet) else scores


def save_detector(bundle: DetectorBundle, folder: Path) -> None:
    details = {name: getattr(bundle, name) for name in DETAILS}
    details |= {
        "definitions": dict(bundle.definitions),
        "recipe": bundle.recipe.model_dump(mode="json", exclude_defaults=True),
        "typical_level": bundle.typical_level,
        "false_alarms_per_week": bundle.false_alarms_per_week,
    }
    if plugins := DETECTORS.plugins([bundle.name, *bundle.detector.member_names]):
        details["plugins"] = list(map(vars, plugins))
    with with_manifest(folder, KIND, FORMAT_VERSION, details) as scratch:
        bundle.detector.save(subfolder(scratch, "detector"))


def load_detector(folder: Path) -> DetectorBundle:
    """Checks every checksum first. The bundle names its detector, and holds no code."""
    details = read_manifest(folder, KIND, FORMAT_VERSION)
    DETECTORS.require(details.get("plugins", ()))
    level = details.get("typical_level")
    return DetectorBundle(
        typical_level=level and Level(*level),
        false_alarms_per_week=details.get("false_alarms_per_week"),
        detector=DETECTORS.load(details["name"]).load(folder / "detector"),
        recipe=Recipe.model_validate(details["recipe"]),
        **{name: details[name] for name in DETAILS},
    )
