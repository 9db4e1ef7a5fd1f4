"""The detector that follows each release, beside the champion or in its place."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from rollwatch.core.dataset import Dataset
from rollwatch.settings import Settings

if TYPE_CHECKING:
    from rollwatch.detectors.bundle import DetectorBundle

# Scores are against the 99th percentile of the service's own past. It may be this low, since
# only harm raises an alarm.
THRESHOLD = 1.0


def built_in_detector(
    step_seconds: int, definitions: Mapping[str, str], settings: Settings
) -> "DetectorBundle":
    """The default detector without its learned members, which leaves nothing to train."""
    from rollwatch.detectors.bundle import DetectorBundle
    from rollwatch.detectors.fleet import recipe_for
    from rollwatch.detectors.methods.default.detector import DefaultDetector
    from rollwatch.detectors.views import window_for

    nothing = Dataset.of([], step_seconds=step_seconds, definitions=definitions)
    own_past = settings.changed(detector={"scaling": DefaultDetector.scaling})
    return DetectorBundle(
        name="default",
        detector=DefaultDetector(window_for(step_seconds), None),
        recipe=recipe_for(DefaultDetector, nothing, 0, own_past),
        step_seconds=step_seconds,
        fitted_until=0,
        threshold=THRESHOLD,
        definitions=definitions,
    )
