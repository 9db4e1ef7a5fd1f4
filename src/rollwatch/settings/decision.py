"""How scores and rules become a verdict."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from rollwatch.core.answers import Answer, standing
from rollwatch.core.slices import whole_of
from rollwatch.settings.base import Section

Kind = Literal[
    "errors",
    "success",
    "latency",
    "crashes",
    "cpu",
    "memory",
    "usage",
    "load",
    "backlog",
    "age",
    "effort",
    "work",
    "outcome",
    "throttling",
    "headroom",
    "traffic",
    "capacity",
    "unknown",
]
Form = Literal["ratio", "count", "counter", "quantile", "gauge"]
Unit = Literal[
    "share",
    "percent",
    "per_step",
    "per_second",
    "per_minute",
    "ms",
    "s",
    "bytes",
    "megabytes",
    "cores",
    "millicores",
]
Direction = Literal["up", "down", "both", "never"]
Tolerance = Annotated[float, Field(ge=0)]


def matches(text: str, pattern: str) -> bool:
    """A route may have brackets of its own, which a pattern would read as a set of characters."""
    return fnmatchcase(text, pattern) or fnmatchcase(text, pattern.replace("[", "[[]"))


class MetricRule(Section):
    """What is known about a metric. An unset key is inferred from its name and history."""

    kind: Kind | None = None
    """What it measures, which decides the rules that judge it."""
    form: Form | None = None
    """How it is reported. A `counter` is a running total, and a `count` starts again each step."""
    unit: Unit | None = None
    """A ratio is a `share` or a `percent`, and a count is per step, second or minute."""
    tolerance: Tolerance | None = None
    """The relative change that is never a rollback: 0.5 lets it get 50 % worse."""
    floor: Tolerance | None = None
    """A change smaller than this, in the metric's own unit, is never a rollback."""
    objective: float | None = None
    """The metric is fine while it is no worse than this, however much it has changed."""
    bad: Direction | None = None
    """The direction in which a change is a fault. `never` leaves the metric unscored."""
    answered_by: SkipJsonSchema[str | None] = None
    per: str | None = None
    """The metric that is this one's volume, where that is not the service's requests."""
    limit: str | None = None
    """The metric that holds this one's ceiling, in the same unit."""
    ceiling: float | None = Field(None, gt=0)
    """The value at which it is full. Staying there is harm."""
    max: float | None = None
    """A hard limit: a value above it is a rollback, whatever the model says."""
    min: float | None = None
    """A hard limit: a value below it is a rollback, whatever the model says."""
    dry: bool | None = None
    """For a metric on trial: it is judged, and warns where it would have stopped or held."""
    absent_means_zero: bool | None = None
    """For counts that are only reported when something happened."""
    counter: bool | None = None
    """Whether the series is a running total, of which the increases are judged."""
    traffic: Literal["per_step", "per_second", "no"] | None = None
    """Marks the request volume, which only decides whether there is enough traffic to judge."""

    @model_validator(mode="after")
    def _allows_some_value(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("min is above max, so every rollout would be rolled back")
        return self


class Policy(Section):
    """The rules for one service."""

    threshold: float | None = Field(None, gt=0, le=1)
    """The score that calls a rollback. Unset, it is the model's own."""
    warmup_steps: int = Field(0, ge=0)
    """Steps at the start of a rollout that are not judged at all."""
    steps_in_a_row: int = Field(1, ge=1)
    """How many judged steps in a row must reach the threshold or break a hard limit."""
    min_steps: int = Field(3, ge=1)
    """Judged steps that are needed before the verdict can be `healthy`."""
    horizon_steps: int = Field(60, ge=1)
    """How many of the newest judged steps a model looks at when it scores a step."""
    min_requests: float | None = Field(None, ge=0)
    """Requests below which a step is not judged. Unset, thin steps are pooled to hold 30."""
    no_traffic: Literal["wait", "rollback", "judge"] = "wait"
    """What too little traffic means: wait for more, roll back, or judge regardless."""
    vanished: Literal["wait", "rollback", "judge"] = "wait"
    """What it means when one series stops while others go on. The model sees it in any case."""
    others_worse: Literal["warn", "hold"] = "warn"
    """What it means when callers or stable pods get worse as a rollout goes out."""
    critical: tuple[str, ...] = ()
    """Routes, queues or other slices that need less proof, and that a rollout waits to see."""
    ignore: tuple[str, ...] = ()
    """Slices that are never judged, such as `/healthz`. In both lists, `*` matches any text."""
    tolerances: dict[Kind, Tolerance] = {}
    """The `tolerance` of every metric of a kind, such as `latency = 0.5`."""
    metrics: dict[str, MetricRule] = {}
    """Rules by metric name, in which `*` matches any text."""

    def rule_for(self, metric: str) -> MetricRule | None:
        """Rules with `*` apply in their order, and the metric's own rule last.

        A slice has the rules of its whole beneath its own.
        """
        names = [
            name
            for own in dict.fromkeys((whole_of(metric), metric))
            for name in (*(one for one in self.metrics if "*" in one and matches(own, one)), own)
        ]
        rules = [self.metrics[name] for name in names if name in self.metrics]
        keys = {key: value for rule in rules for key, value in rule if value is not None}
        return MetricRule(**keys) if keys else None

    def _with(self, answer: Answer) -> Self:
        rule = self.metrics.get(answer.metric, MetricRule())
        rule = rule.model_copy(update={"bad": answer.bad, "answered_by": answer.by})
        return self.model_copy(update={"metrics": self.metrics | {answer.metric: rule}})


class DecisionSettings(Policy):
    """How scores and rules become a verdict."""

    catalogue: dict[str, MetricRule] = {}
    """What your own exporters' metrics are. Its entries take the keys of `metrics`."""
    services: dict[str, Policy] = {}
    """Changes to any of the above but `catalogue`, by service name."""

    def answered(self, answers: Iterable[Answer]) -> Self:
        """With people's answers as rules, but for metrics whose direction the settings state."""
        found = self
        for (service, metric), answer in standing(answers).items():
            stated = self.policy_for(service).rule_for(metric)
            if stated and stated.bad and not stated.answered_by:
                continue
            if service:
                own = found.services.get(service, Policy())._with(answer)
                found = found.model_copy(update={"services": found.services | {service: own}})
            else:
                found = found._with(answer)
        return found

    def policy_for(self, service: str) -> Policy:
        """The fleet's rules with one service's changes laid over them."""
        own = self.services.get(service)
        if own is None:
            return self
        changes = {name: getattr(own, name) for name in own.model_fields_set}
        changes["tolerances"] = self.tolerances | own.tolerances
        changes["metrics"] = self.metrics | {
            name: self.metrics.get(name, rule).model_copy(
                update=rule.model_dump(exclude_unset=True)
            )
            for name, rule in own.metrics.items()
        }
        return self.model_copy(update=changes)
