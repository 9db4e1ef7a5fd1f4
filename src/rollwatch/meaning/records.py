"""What one series means."""

from dataclasses import dataclass
from typing import Any, Literal

from rollwatch.settings.decision import Direction, Form, Kind, MetricRule, Unit

Origin = Literal["settings", "preset", "bundle", "query", "catalogue", "guess"]
NOTHING = MetricRule()
DIRECTIONS: dict[Kind, Direction] = {
    **dict.fromkeys(("success", "headroom", "work", "outcome"), "down"),
    "traffic": "never",
    "capacity": "never",
    "unknown": "both",
}
ON_REQUESTS = ("errors", "success", "latency")
RESOURCES = ("cpu", "memory", "usage")
SIZES = ("ms", "s", "bytes", "megabytes")


@dataclass(frozen=True)
class Meaning:
    """`origin` is that of the kind. `rule` is what the user set, such as limits and tolerances."""

    kind: Kind
    bad: Direction
    form: Form
    unit: Unit | None
    origin: Origin
    rule: MetricRule = NOTHING
    absent_means_zero: bool = False
    quantile: float | None = None
    counter_by_values: bool = False
    """Whether only its values say that it is a counter, which a rising gauge's do too."""
    last_resort: bool = False
    """Whether it is only judged because its service has no metric that can show harm."""
    of_neighbour: bool = False
    """Whether its name says that it measures calls to other services."""
    expected: float | None = None
    """The relative change that this one release is expected to bring."""
    least_change: float = 0.0
    """In its own unit: a smaller change is felt by nobody, however large beside the usual."""
    per: str | None = None
    """The series that is its volume, where that is stated."""
    limit: str | None = None
    """The series that is its ceiling."""
    ceiling: float | None = None
    is_total: bool = False
    """Whether it is the `_sum` of a histogram, which is read as a mean."""
    is_average: bool = False
    """Whether it is as large over a few pods as over all."""
    follows_traffic: bool = False
    is_answer_size: bool = False
    """Whether it is the size of responses, which is also bad when it falls to nearly nothing."""
    of_a_part: bool = False
    """Whether its query picks one route or queue, so that the service's volume is not its own."""

    def changed(self, **changes: Any) -> "Meaning":
        """`dataclasses.replace` at a tenth of its cost, which an opening pays for each series."""
        copy = object.__new__(Meaning)
        vars(copy).update(vars(self), **changes)
        return copy

    @property
    def declared(self) -> bool:
        return self.origin in ("settings", "preset")

    @property
    def is_count(self) -> bool:
        return self.form in ("count", "counter") and not self.is_total

    @property
    def is_open(self) -> bool:
        """Whether nobody and nothing has said which way is bad."""
        return self.bad == "both" and self.rule.bad is None and not self.declared

    @property
    def basis(self) -> str:
        """Where its direction is from."""
        return "answer" if self.rule.answered_by else "settings" if self.rule.bad else self.origin

    @property
    def doubt(self) -> int:
        """0 for what was stated or is listed, 1 for a guess, and 2 for an open one."""
        return 2 if self.is_open else int(self.basis == "guess")

    @property
    def shown_unit(self) -> Unit | None:
        """That of its measured values. A counter's increase is neither a share nor a rate."""
        return self.unit if self.form != "counter" or self.unit in SIZES else None

    def per_step(self, step_seconds: int) -> float:
        """What turns a value of a count into the number of events in its step."""
        seconds = {"per_second": 1, "per_minute": 60}.get(self.unit or "", step_seconds)
        return 1.0 if self.form == "counter" else step_seconds / seconds

    def as_rule(self) -> MetricRule:
        return MetricRule(kind=self.kind, bad=self.bad, form=self.form, unit=self.unit)

    def __str__(self) -> str:
        words = {"both": "judged both ways", "never": "not judged"}
        bad = words.get(self.bad, f"bad when {self.bad}")
        unit = f" in {self.unit.replace('_', ' ')}".replace(" in per", " per") if self.unit else ""
        unit = " from 0 to 1" if self.unit == "share" else unit
        said = {"guess": "guessed", "answer": f"answered by {self.rule.answered_by}"}
        origin = said.get(self.basis, f"from the {self.basis}")
        return f"{self.kind}, {self.form}{unit}, {bad} ({origin})"
