"""A line for every series, whatever the verdict, and the warnings among them."""

import math
from collections.abc import Sequence
from typing import Literal, NotRequired

import numpy as np
from typing_extensions import TypedDict

from rollwatch.core.expected import FORM, Expected
from rollwatch.core.records import Flags
from rollwatch.decision.assessment import Assessment
from rollwatch.decision.findings import STABLE_OFF, contrast, describe
from rollwatch.decision.grades import Grade, Pattern
from rollwatch.decision.grading import Grading
from rollwatch.decision.harm import FEWEST_SAMPLES, TOLERANCE
from rollwatch.decision.measure.evidence import Evidence
from rollwatch.decision.measure.metrics import in_own_unit
from rollwatch.decision.readiness import has_reference
from rollwatch.errors import shown
from rollwatch.meaning.roles import Roles

Result = Literal["pass", "warning", "waiting", "fail", "not_judged"]


class Check(TypedDict):
    """One series at the step of the decision, or else the newest. Values are in its own unit."""

    service: str
    metric: str
    result: Result
    new: float | None
    stable: float | None
    usual: float | None
    tolerance: float | None
    """The relative change that is never a rollback. Null where a test or a model decides."""
    kind: str
    origin: str
    """Where the kind is from: settings, answer, preset, query, catalogue or guess."""
    bad: NotRequired[str]
    """The way in which a change is harm: up, down, both or never."""
    asks: NotRequired[bool]
    """Whether the rollout waits for someone to say which way it is bad."""
    text: str


class Notice(TypedDict):
    """Something that is real, and stops nothing."""

    service: str
    metric: str
    text: str


def _newest(values: np.ndarray, step: int) -> list[float | None]:
    lately = values[:, max(step + 1 - FEWEST_SAMPLES, 0) : step + 1].tolist()
    return [next(filter(math.isfinite, reversed(row)), None) for row in lately]


def tolerances_of(evidence: Evidence, learned: Flags) -> list[float | None]:
    roles, metrics = evidence.roles, evidence.metrics
    by_size = np.isin(np.arange(len(learned)), metrics.row[metrics.judged & ~metrics.is_share])
    by_size &= ~learned & ~roles.of_kind("errors", "crashes", "throttling")
    found = []
    for row, meaning in enumerate(roles.meanings):
        tolerance = roles.tolerance_of(row)
        tolerance = TOLERANCE if tolerance is None and by_size[row] else tolerance
        found.append(max(tolerance or 0, abs(meaning.expected)) if meaning.expected else tolerance)
    return found


def _graded(grading: Grading, step: int, said: Assessment) -> dict[int, tuple[Result, str]]:
    """By series: what it shows at this step, or else what was once suspected of it."""
    evidence, grades, found = grading.evidence, grading.grades, dict[int, tuple[Result, str]]()
    suspected = (grades.grade[:step] >= Grade.UNSETTLED) & ~np.isin(
        grades.pattern[:step], (Pattern.VANISHED, Pattern.USUAL_START)
    )
    # A single odd step is nothing to remember.
    for index in np.flatnonzero(suspected.sum(axis=0) > 1).tolist():
        worst = int(
            (np.nan_to_num(evidence.deviations.excess[:step, index]) * suspected[:, index]).argmax()
        )
        then = contrast(evidence, index, worst).replace("is", "was", 1)
        found[evidence.metrics.row[index]] = (
            "warning",
            f"{then}, at step {worst + 1}, and that has faded",
        )
    for index in np.flatnonzero(evidence.forgiven(step)[0] & (grades.grade[step] == 0)).tolist():
        found.setdefault(evidence.metrics.row[index], ("pass", describe(grading, index, step)))
    named, now = {one.series for one in said.findings}, grades.grade[step]
    for index in sorted(np.flatnonzero(now).tolist(), key=now.__getitem__):
        row, text = evidence.metrics.row[index], describe(grading, index, step)
        if row in named and said.verdict == "rollback":
            found[row] = "fail", text
        elif now[index] >= Grade.HARM and said.verdict == "healthy":
            found[row] = "warning", f"{text}, but its score stays under the threshold"
        else:
            waits = now[index] >= Grade.UNSETTLED and said.verdict != "healthy"
            found[row] = "waiting" if waits else "warning", text
    return found


def checks_at(
    grading: Grading,
    step: int,
    tolerances: Sequence[float | None],
    said: Assessment,
    blamed: int | None,
) -> list[Check]:
    """`step` is -1 before the first. `blamed` is the series that a model's rollback rests on."""
    evidence, roles = grading.evidence, grading.evidence.roles
    scaled, requests, graded = evidence.baseline.level, evidence.volumes.usual_requests, {}
    if step >= 0:
        scaled, requests = (
            evidence.deviations.usual[step].astype(float),
            evidence.traffic.requests[step],
        )
        graded = _graded(grading, step, said)
    if blamed is not None:
        graded[blamed] = "fail", "is what the model's score rests on most"
    firsts = evidence.metrics.row.searchsorted(np.arange(len(roles.series)))
    usual = in_own_unit(scaled, requests, evidence.metrics)[firsts].tolist()
    usual = [float(f"{one:.5g}") if math.isfinite(one) else None for one in usual]
    values = _newest(evidence.new, step), _newest(evidence.stable, step), usual
    checks: list[Check] = []
    known = has_reference(evidence)[firsts].tolist()
    for row, (key, meaning, new, stable, level, tolerance) in enumerate(
        zip(roles.series, roles.meanings, *values, tolerances, strict=True)
    ):
        result: Result
        if row in graded:
            result, text = graded[row]
        elif meaning.bad == "never":
            result, text = "not_judged", ""
        elif new is None:
            result, text = (
                "not_judged",
                f"has no {'value yet' if step < FEWEST_SAMPLES else 'recent value'}",
            )
        elif not known[row]:
            result = "waiting" if roles.on_requests[row] else "warning"
            text = "is new, and has nothing to be compared with"
        else:
            result, text = "pass", ""
        checks.append(
            {
                "service": key.service,
                "metric": key.metric,
                "result": result,
                "new": new,
                "stable": stable,
                "usual": level,
                "tolerance": tolerance,
                "kind": meaning.kind,
                "origin": meaning.basis,
                "bad": meaning.bad,
                "text": text and f"{key.service} {key.metric} {text}",
            }
        )
        if (
            row in graded
            and result == "waiting"
            and grading.grades.asks[step, evidence.metrics.row == row].any()
        ):
            checks[-1]["asks"] = True
    return checks


def unmet(expected: Expected, roles: Roles) -> list[Notice]:
    """Parts of an expected change that have no effect."""
    series = [(key.metric, one.kind) for key, one in zip(roles.series, roles.meanings, strict=True)]
    names = [name for name, _ in expected.sizes] + list(expected.old_names.values())
    unknown = [name for name in names if not any(expected.names(name, *one) for one in series)]
    texts = [
        f"the expected change {shown(part)} cannot be read: {FORM}" for part in expected.unread
    ]
    texts += [f"the expected change names {shown(name)}, which is no metric" for name in unknown]
    return [{"service": "", "metric": "", "text": text} for text in texts if series]


def creeping(evidence: Evidence) -> list[Notice]:
    """Series to which each release has added a little."""
    found: list[Notice] = []
    habits, metrics = evidence.habits, evidence.metrics
    for index in np.flatnonzero(habits.creep * metrics.judged).tolist():
        service, metric = evidence.roles.series[metrics.row[index]]
        much = "" if metrics.linear[index] else f", {np.exp(habits.creep[index]):.1f} times in all"
        text = f"has got worse with each of the last {habits.releases[index]} releases{much}"
        found.append({"service": service, "metric": metric, "text": f"{service} {metric} {text}"})
    return found


def warnings_in(checks: list[Check], notices: Sequence[Notice] = ()) -> list[Notice]:
    """A notice is left out where the check of its series says the same with figures."""
    found: list[Notice] = [
        {"service": one["service"], "metric": one["metric"], "text": one["text"]}
        for one in checks
        if one["result"] == "warning"
    ]
    told = {(one["service"], one["metric"]) for one in found if one["text"].endswith(STABLE_OFF)}
    return found + [one for one in notices if (one["service"], one["metric"]) not in told]
