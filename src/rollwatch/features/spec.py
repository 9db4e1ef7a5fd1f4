"""What a model's features are made of, fixed when it is trained."""

from collections.abc import Iterable
from typing import Literal, Self

from rollwatch.settings import Settings
from rollwatch.settings.base import Section
from rollwatch.settings.decision import MetricRule
from rollwatch.settings.features import FeatureSettings

# Any change to what a featurizer returns needs a new version. Stored bundles must go on serving:
# the evidence keeps its scale from version to version, and other channels keep their old code.
FEATURE_VERSION = 4

Family = Literal["relative", "melody", "unitless melody", "evidence", "prior"]


class FeatureSpec(Section):
    version: int = FEATURE_VERSION
    step_seconds: int
    families: tuple[Family, ...]
    settings: FeatureSettings = FeatureSettings()
    meanings: dict[str, MetricRule] = {}
    """What each metric was taken for in training. Version 1 guessed from names by its own table."""
    knows_unknown: bool = True
    """Whether it was trained on any series of unknown kind. If not, the prior on them is firm."""

    @classmethod
    def of(cls, settings: Settings, step_seconds: int, families: Iterable[Family]) -> Self:
        return cls(
            step_seconds=step_seconds,
            families=tuple(sorted(set(families))),
            settings=settings.features,
        )
