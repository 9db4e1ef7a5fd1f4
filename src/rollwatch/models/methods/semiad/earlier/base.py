"""A model that can only be loaded."""

from typing import Self

from rollwatch.models.base import Model, TrainingSet
from rollwatch.settings import Settings


class EarlierModel(Model):
    families = ("relative", "evidence")
    calibrated = True

    @classmethod
    def fit(cls, data: TrainingSet, settings: Settings) -> Self:
        raise TypeError(f"{cls.__name__} is only loaded, and SemiAd is trained in its place")
