"""Which faults a service's metrics could show, and which they could not."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from rollwatch.core.records import Floats, ServiceFrame
from rollwatch.core.slices import LOGGED_ERRORS, Dimension, slice_of, whole_of
from rollwatch.meaning.names import has_word, parse
from rollwatch.meaning.records import Meaning
from rollwatch.meaning.resolve import meanings_in
from rollwatch.meaning.slicing import is_listed
from rollwatch.meaning.words import JOBS
from rollwatch.settings.decision import DecisionSettings

Role = Literal["API", "worker", "API and worker", "service"]


class _Series(NamedTuple):
    whole: str
    dimension: Dimension | None
    meaning: Meaning

    @property
    def can_stop(self) -> bool:
        """`up` and logged errors have rules of their own, and no direction."""
        rule, has_own_rule = self.meaning.rule, self.whole in ("up", LOGGED_ERRORS)
        return not rule.dry and (rule.bad if has_own_rule else self.meaning.bad) != "never"

    def is_of(self, *kinds: str) -> bool:
        return self.meaning.kind in kinds and not self.meaning.of_neighbour

    def says(self, pattern: str) -> bool:
        return has_word(pattern, parse(self.whole).words)


def _failures(one: _Series) -> bool:
    # Neither callers' mistakes nor a count of log lines says that the service's own work failed.
    return one.is_of("errors", "success") and not one.says(r"client|4xx|log(s|ged)?")


def _duration(one: _Series) -> bool:
    return one.is_of("latency")


def _of_jobs(one: _Series) -> bool:
    return one.says(JOBS) or one.dimension in ("queue", "topic")


def _of_work(one: _Series) -> bool:
    return _failures(one) or one.is_of("latency", "work", "backlog", "age")


Test = Callable[[_Series], bool]
PODS = "single pods"
LISTS = ("covered", "not_covered", "not_checked")
OF_AN_API: dict[str, Test] = {
    "failures": _failures,
    "latency": _duration,
    "routes": lambda one: one.dimension == "route" and _of_work(one),
    "empty answers": lambda one: one.meaning.is_answer_size,
}
OF_A_WORKER: dict[str, Test] = {
    "work done": lambda one: one.is_of("work"),
    "failed jobs": _failures,
    "job duration": _duration,
    "backlog": lambda one: one.is_of("backlog"),
    "age of the oldest job": lambda one: one.is_of("age"),
    "queues": lambda one: one.dimension in ("queue", "topic") and _of_work(one),
}
OF_ANY: dict[str, Test] = {
    PODS: lambda one: one.dimension == "pod" and _of_work(one),
    "crash loops": lambda one: one.is_of("crashes") or one.whole == "up",
    "CPU": lambda one: one.is_of("cpu"),
    "memory": lambda one: one.is_of("memory"),
    "descriptors": lambda one: (
        one.is_of("usage") and one.says("fds?|descriptors?|handles|open files")
    ),
    "new errors in logs": lambda one: one.whole == LOGGED_ERRORS,
}


@dataclass(frozen=True)
class Coverage:
    """Each entry is a few plain words, such as "crash loops"."""

    role: Role
    covered: tuple[str, ...]
    not_covered: tuple[str, ...]
    not_checked: tuple[str, ...] = ()
    """What only a rollout's own series can show, where none was looked at."""

    @property
    def gaps(self) -> str:
        """What it cannot see, as sentences to stand beside any advice to enforce."""
        said = [f"It cannot see: {', '.join(self.not_covered)}."] * bool(self.not_covered)
        said += [f"Not checked: {', '.join(self.not_checked)}."] * bool(self.not_checked)
        return " ".join(said)

    def as_json(self) -> dict[str, object]:
        return {"role": self.role, **{name: list(getattr(self, name)) for name in LISTS}}

    @classmethod
    def from_json(cls, row: Mapping[str, Any]) -> Self:
        return cls(row["role"], *(tuple(row[name]) for name in LISTS))

    def __str__(self) -> str:
        return f"Covered: {', '.join(self.covered) or 'nothing'}. {self.gaps}".strip()


def coverage(meanings: Mapping[str, Meaning], pods_checked: bool = True) -> Coverage:
    """`meanings` are those of the series that have values, by name.

    A history never holds pods. Unless series of a rollout are among them, unset `pods_checked`.
    """
    series = [
        _Series(whole_of(name), (part := slice_of(name)) and part.dimension, meaning)
        for name, meaning in meanings.items()
    ]
    serves = any(one.is_of("traffic") and not _of_jobs(one) for one in series)
    # An API has queues inside it too, so beside requests only jobs make it a worker.
    works = any(
        one.is_of("work", "traffic") and _of_jobs(one) if serves else one.is_of("work", "backlog")
        for one in series
    )
    judged = [one for one in series if one.can_stop]
    role: Role = "API" if serves else "worker" if works else "service"
    asked = [(OF_A_WORKER if works else OF_AN_API, judged), (OF_ANY, judged)]
    if serves and works:
        role = "API and worker"
        of_jobs = [one for one in judged if _of_jobs(one) or one.is_of("backlog", "age")]
        of_requests = [one for one in judged if not _of_jobs(one)]
        asked = [(OF_AN_API, of_requests), (OF_A_WORKER, of_jobs), (OF_ANY, judged)]
    seen = {name: any(map(test, own)) for tests, own in asked for name, test in tests.items()}
    unchecked = () if pods_checked or seen[PODS] else (PODS,)
    return Coverage(
        role,
        tuple(name for name in seen if seen[name]),
        tuple(name for name in seen if not seen[name] and name not in unchecked),
        unchecked,
    )


def coverage_in(
    history: ServiceFrame | None,
    own: Iterable[ServiceFrame] | None,
    decision: DecisionSettings,
    definitions: Mapping[str, str] = {},
) -> Coverage:
    """Of one service. `own` are `live` or `control` frames of it, or None if none was read."""
    frames: Sequence[ServiceFrame] = [*([history] if history else []), *(own or ())]
    rows: dict[str, Floats] = {}
    ignored = decision.policy_for(frames[0].service).ignore if frames else ()
    for frame in frames:
        for metric, values in zip(frame.metrics, frame.values, strict=True):
            is_wanted = metric not in rows and not is_listed(slice_of(metric), ignored)
            if is_wanted and np.isfinite(values).any():
                rows[metric] = values
    if not rows:
        return coverage({}, own is not None)
    names, steps = tuple(sorted(rows)), max(map(len, rows.values()))
    table = np.full((len(names), steps), np.nan)
    for row, name in zip(table, names, strict=True):
        row[steps - len(rows[name]) :] = rows[name]
    together = ServiceFrame(frames[0].service, names, 0, frames[0].step_seconds, table)
    return coverage(meanings_in(together, decision, definitions), own is not None)
