"""A fitted detector with all that it needs to score as it did: inputs, threshold, provenance."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from rollwatch.core.bundles import find_mismatches
from rollwatch.core.grid import clipped, resampled
from rollwatch.core.manifests import read_manifest, with_manifest
from rollwatch.core.records import ServiceFrame
from rollwatch.core.time import first_slot
from rollwatch.detectors.arrays import subfolder
from rollwatch.detectors.base import Detector
from rollwatch.detectors.catalog import DETECTORS
from rollwatch.detectors.inputs import Recipe
from rollwatch.detectors.scores import Scores
from rollwatch.detectors.stream import Stream
from rollwatch.errors import InputError

KIND = "detector"
FORMAT_VERSION = 1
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
    threshold_rule: str = ""
    normal_median: float = 0.0
    normal_tail: float = 1.0
    """The median and the 99th percentile of the normal scores that set the threshold."""
    data_version: str | None = None
    definitions: Mapping[str, str] = field(default_factory=dict)

    @property
    def history_steps(self) -> int:
        """The most past that `stream` can use."""
        return self.recipe.history_steps

    def mismatches(self, step_seconds: int, definitions: Mapping[str, str]) -> list[str]:
        return find_mismatches("detector", self, step_seconds, definitions)

    def stream(self, past: ServiceFrame) -> Stream:
        """Adapts to a service's unlabelled past. The stream begins where that ends."""
        if past.step_seconds != self.step_seconds:
            raise InputError(
                f"{past.service} has a step of {past.step_seconds} s, but the detector's is "
                f"{self.step_seconds} s"
            )
        return Stream(self.detector, self.recipe, self.threshold, past)

    def detect(
        self, frame: ServiceFrame, start: int, end: int | None = None, shares: bool = False
    ) -> Scores:
        """Adapts to a frame before time `start`, and scores what it holds from there to `end`."""
        if frame.step_seconds < self.step_seconds:
            frame = resampled(frame, self.step_seconds)
        first = first_slot(start, frame.step_seconds)
        last = frame.end_slot if end is None else first_slot(end, frame.step_seconds)
        live = clipped(frame, first, last)
        past = clipped(frame, frame.first_slot, live.first_slot)
        if past.end_slot != live.first_slot:
            past = replace(live, values=live.values[:, :0])
        return self.stream(past).push(live.values, shares)


def save_detector(bundle: DetectorBundle, folder: Path) -> None:
    details = {name: getattr(bundle, name) for name in DETAILS}
    details |= {
        "definitions": dict(bundle.definitions),
        "recipe": bundle.recipe.model_dump(mode="json", exclude_defaults=True),
    }
    with with_manifest(folder, KIND, FORMAT_VERSION, details) as scratch:
        bundle.detector.save(subfolder(scratch, "detector"))


def load_detector(folder: Path) -> DetectorBundle:
    """Checks every checksum first. The bundle names its detector, and holds no code."""
    details = read_manifest(folder, KIND, FORMAT_VERSION)
    return DetectorBundle(
        detector=DETECTORS.load(details["name"]).load(folder / "detector"),
        recipe=Recipe.model_validate(details["recipe"]),
        **{name: details[name] for name in DETAILS},
    )
