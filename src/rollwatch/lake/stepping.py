"""Chooses the step at which a lake of mixed steps is read for training."""

from statistics import median_low

from rollwatch.core.records import Deployment, Label
from rollwatch.lake.manifest import Manifest
from rollwatch.lake.parquet import Stored
from rollwatch.lake.splits import ENOUGH_LABELLED

USUAL_STEP = 60


def _usual_step(stored: Stored, present: set[int]) -> int:
    manifest = stored.manifest
    found = {one.id: manifest.deployment_step(one) for one, _ in stored.records(Deployment)}
    steps = {id: step for id, step in found.items() if step}
    labelled = {one.deployment_id for one, _ in stored.records(Label)} & steps.keys()
    services = [*map(manifest.service_step, manifest.series)]
    votes = [steps[id] for id in (labelled if len(labelled) >= ENOUGH_LABELLED else steps)]
    # Averaging up to a minute costs little, and lets every such series be learned from.
    short = [step for step in present if step <= USUAL_STEP]
    return max([median_low(votes or services or [manifest.step_seconds]), *short])


def on_training_step(stored: Stored, chosen: int | None) -> Manifest:
    """At the user's step, or else at that of most deployments. No object changes."""
    manifest = stored.manifest
    steps = {*map(manifest.step_of, manifest.measured)}
    if not steps:
        return manifest
    return manifest.on_step(
        chosen or (steps.pop() if len(steps) == 1 else _usual_step(stored, steps))
    )
