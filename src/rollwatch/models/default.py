"""The default model."""

from rollwatch.models.rule import RelativeRule


class DefaultModel(RelativeRule):
    provisional = False
