"""What the rules have worked out, as channels for a model to read."""

import numpy as np

from rollwatch.core.records import Floats, Integers, Rollout
from rollwatch.decision.grading import Grading
from rollwatch.decision.sides import Records
from rollwatch.features.extractor import Extractor, ExtraFeaturizer, roles_of
from rollwatch.features.relative import GRID, LARGEST
from rollwatch.features.signals import EVIDENCE, Singles
from rollwatch.features.spec import FeatureSpec
from rollwatch.numerics.kernels import kernel
from rollwatch.settings.decision import DecisionSettings


@kernel
def _channels(cells: Records, marks: Records, sides: Records, steps: Integers) -> Singles:
    out = np.full((len(steps), marks.shape[1], 2), np.nan, np.float32)
    for place, step in enumerate(steps):
        for index, side in enumerate(sides):
            excess, own = cells[step, index].excess, out[place, side.row]
            if not np.isnan(excess):
                size = np.log1p(min(max(excess, 0.0) / side.line, LARGEST))
                own[0] = np.fmax(own[0], np.rint(size * GRID) / GRID)
        for row, mark in enumerate(marks[step]):
            if mark.strength > 0 or not np.isnan(out[place, row, 0]):
                out[place, row, 1] = np.rint(-np.log1p(-mark.strength) * GRID) / GRID
    return out


class Evidence:
    """A featurizer that reads a grading, which must have been updated first."""

    channels: tuple[str, ...] = EVIDENCE

    def __init__(self, grading: Grading) -> None:
        self._grading = grading

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        grading = self._grading
        return _channels(grading.now.cells, grading.marks, grading.now.sides, steps[since:])


def open_stages(
    spec: FeatureSpec,
    rollout: Rollout,
    decision: DecisionSettings,
    extra: ExtraFeaturizer | None = None,
) -> tuple[Extractor, Grading]:
    """Both, with the rollout's live values taken in. With no features, the rules judge alone."""
    roles = roles_of(rollout, decision, spec)
    grading = Grading(rollout, roles, spec)
    evidence = Evidence(grading) if "evidence" in spec.families else None
    return Extractor(spec, rollout, decision, extra, roles, evidence), grading
