"""How long data is kept."""

from pydantic import Field

from rollwatch.core.time import DAY
from rollwatch.settings.base import Section


class RetentionSettings(Section):
    """How long data is kept. Data from before an upgrade stays until you set the key yourself."""

    series_days: float = Field(400, ge=14)
    """The lake's series and deployments, counted back from its newest point."""
    snapshot_days: float = Field(3, ge=1)
    """Data versions, but for the latest and those that a registered version learned from."""
    served_days: float = Field(30, ge=1)
    """Closed deployments that no pipeline has ingested, and that have no label."""
    training_days: float = Field(180, ge=14)
    """How much of the lake a data version holds, beside what is labelled. It deletes nothing."""

    def span(self, key: str, newest: float, began: float) -> tuple[float, float]:
        """The times between which data may go, given when this home first had retention."""
        return 0 if key in self.model_fields_set else began, newest - getattr(self, key) * DAY
