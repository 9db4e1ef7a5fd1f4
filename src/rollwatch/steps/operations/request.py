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
    budget: float | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        # A name that is pasted into a form often brings a space along.
        for name in ("data_version", "label_set", "model", "detector", "device"):
            if text := getattr(self, name):
                object.__setattr__(self, name, text.strip() or None)

    def applied_to(self, settings: Settings) -> Settings:
        def given(**values: object) -> dict[str, object]:
            return {key: value for key, value in values.items() if value}

        return settings.changed(
            labels=given(set=self.label_set),
            model=given(name=self.model, device=self.device),
            detector=given(name=self.detector),
            evaluation=given(false_rollback_budget=self.budget),
            gates={"auto_promote": False} if self.leave_to_review else {},
            **({} if self.seed is None else {"seed": self.seed}),
        )

    @property
    def options(self) -> RunOptions:
        return RunOptions(
            run_id=self.run_id,
            data=self.data or None,
            until=self.until or None,
            data_version=self.data_version or None,
            leave_to_review=self.leave_to_review,
        )
