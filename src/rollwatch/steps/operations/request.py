"""The parameters of one orchestrated run, in a form that travels between tasks as JSON."""

from dataclasses import dataclass

from rollwatch.settings import Settings
from rollwatch.steps.context import RunOptions


@dataclass(frozen=True)
class Request:
    """What a run was asked to do. An empty value leaves the choice to the settings."""

    run_id: str
    data: str | None = None
    until: int | None = None
    data_version: str | None = None
    label_set: str | None = None
    model: str | None = None
    device: str | None = None
    leave_to_review: bool = False
    """Keeps the gates from replacing a champion, since a review follows and checks the service."""
    detector: str | None = None

    def applied_to(self, settings: Settings) -> Settings:
        def given(**values: str | None) -> dict[str, str]:
            return {key: value for key, value in values.items() if value}

        return settings.changed(
            labels=given(set=self.label_set),
            model=given(name=self.model, device=self.device),
            detector=given(name=self.detector),
            gates={"auto_promote": False} if self.leave_to_review else {},
        )

    @property
    def options(self) -> RunOptions:
        return RunOptions(
            run_id=self.run_id,
            data=self.data or None,
            until=self.until or None,
            data_version=self.data_version or None,
        )
