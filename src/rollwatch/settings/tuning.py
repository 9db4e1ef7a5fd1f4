"""The search for better settings of each candidate."""

from pydantic import Field

from rollwatch.settings.base import Section


class TuningSettings(Section):
    """The search for better settings of each candidate. It is off unless a budget is set."""

    trials: int | None = Field(None, ge=2)
    """The most fits of each candidate. The first has the settings as they are."""
    minutes: float | None = Field(None, gt=0)
    """No further fit of a candidate begins once its fits have taken this long."""

    @property
    def enabled(self) -> bool:
        return self.trials is not None or self.minutes is not None
