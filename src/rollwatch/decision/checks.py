"""A line for every series, whatever the verdict, and the warnings among them."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NotRequired

import numpy as np
from typing_extensions import TypedDict

from rollwatch.core.expected import FORM, Expected
from rollwatch.core.records import Flags
from rollwatch.core.slices import LOGGED_ERRORS, Slice, whole_of
from rollwatch.decision.assessment import Assessment
from rollwatch.decision.findings import NAMED, OF_A_PART, STABLE_OFF, contrast, describe, subject
from rollwatch.decision.grades import Grade, Pattern
from rollwatch.decision.grading import Grading
from rollwatch.decision.harm import FEWEST_SAMPLES, TOLERANCE
from rollwatch.decision.measure.evidence import Evidence
from rollwatch.decision.measure.metrics import in_own_unit
from rollwatch.decision.readiness import has_reference
from rollwatch.errors import shown
from rollwatch.meaning.roles import Roles

MIXED = "but other requests or a sick node explain it"
Result = Literal["pass", "warning", "waiting", "fail", "not_judged"]


class Part(TypedDict):
    """A route, a queue, a pod or another part of a service."""

    dimension: str
    value: str
    node: NotRequired[str]


class Culprit(Part):
    service: str
    metric: str
    """The series that shows it most."""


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
    dry: NotRequired[bool]
    """Whether it only warns."""
    slice: NotRequired[Part]
    """Only on a slice, as are the next two. A pod's `stable` is the level of its peers."""
    requests: NotRequired[float]
    """How many it has had so far."""
    size: NotRequired[float]
    """The strength of the evidence, where 1 is the line of harm."""
    text: str


class Notice(TypedDict):
    """Something that is real, and stops nothing."""

    service: str
    metric: str
    text: str


def _newest(values: np.ndarray, step: int) -> list[float | None]:
    newest = np.full(len(values), np.nan)
    for column in values.T[max(step + 1 - FEWEST_SAMPLES, 0) : step + 1]:
        np.copyto(newest, column, where=np.isfinite(column))
    return [one if math.isfinite(one) else None for one in newest.tolist()]


def _rounded(values: np.ndarray) -> list[float | None]:
    return [float(f"{one:.5g}") if math.isfinite(one) else None for one in values.tolist()]


def _part(one: Slice) -> Part:
    part: Part = {"dimension": one.dimension, "value": one.value}
    return part | {"node": one.node} if one.node else part


def culprits_in(roles: Roles, said: Assessment) -> list[Culprit]:
    found: dict[int, Culprit] = {}
    for row in said.culprits:
        if one := roles.slicing.slices[row]:
            service, metric = roles.series[row]
            found.setdefault(
                roles.slicing.part[row], {"service": service, "metric": metric, **_part(one)}
            )
    return list(found.values())


def _add_slices(checks: list[Check], grading: Grading, step: int) -> None:
    evidence, roles = grading.evidence, grading.evidence.roles
    if not len(rows := np.flatnonzero(roles.slicing.part >= 0)):
        return
    requests = sizes = np.zeros(len(checks))
    peers: list[float | None] = [None] * len(checks)
    if step >= 0:
        volumes = roles.families.volume_of
        own = roles.slicing.part[roles.volume_row[volumes]] == roles.slicing.part
        requests = np.rint(evidence.traffic.so_far[step, volumes]) * own
        sizes = grading.by_series(grading.grades.strength[step]).astype(float).round(2)
        if evidence.parts.is_pod.any():
            peers = _rounded(
                evidence.references(step)[
                    1, evidence.metrics.row.searchsorted(np.arange(len(checks)))
                ]
            )
    for row, count, size in zip(
        rows.tolist(), requests[rows].tolist(), sizes[rows].tolist(), strict=True
    ):
        if one := roles.slicing.slices[row]:
            check = checks[row]
            check["slice"], check["requests"], check["size"] = _part(one), count, size
            if one.dimension == "pod" and check["stable"] is None:
                check["stable"] = peers[row]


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
    suspected = np.maximum(grades.grade[:step], grades.dry_grade[:step]) >= Grade.UNSETTLED
    if suspected.any():
        suspected &= ~np.isin(
            grades.pattern[:step], (Pattern.VANISHED, Pattern.USUAL_START, *OF_A_PART)
        )
    roles, rows = evidence.roles, evidence.metrics.row
    # A single odd step is nothing to remember.
    for index in np.flatnonzero(suspected.sum(axis=0) > 1).tolist():
        worst = int(
            (np.nan_to_num(evidence.deviations.excess[:step, index]) * suspected[:, index]).argmax()
        )
        then = contrast(evidence, index, worst).replace("is", "was", 1)
        found[evidence.metrics.row[index]] = (
            "warning",
            f"{subject(roles, rows[index])} {then}, at step {worst + 1}, and that has faded",
        )
    forgiven = evidence.forgiven(step)[0] & (grades.grade[step] == 0) & (evidence.metrics.whole < 0)
    for index in np.flatnonzero(forgiven).tolist():
        text = f"{subject(roles, rows[index])} {describe(grading, index, step)}"
        found.setdefault(rows[index], ("pass", text))
    mix, tolerance = evidence.deviations.mix[step], evidence.metrics.tolerance
    mixed = (mix > tolerance) & (evidence.deviations.whole[step] + mix > tolerance)
    for index in np.flatnonzero(mixed & ~evidence.metrics.is_slice).tolist():
        text = f"{subject(roles, rows[index])} {contrast(evidence, index, step)}, {MIXED}"
        found.setdefault(rows[index], ("warning", text))
    named, now = {one.series for one in said.findings}, grades.grade[step]
    for index in sorted(np.flatnonzero(now).tolist(), key=now.__getitem__):
        row = rows[index]
        text = (
            f"{subject(roles, row, grades.pattern[step, index])} {describe(grading, index, step)}"
        )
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
        graded[blamed] = "fail", f"{subject(roles, blamed)} is what the model's score rests on most"
    firsts = evidence.metrics.row.searchsorted(np.arange(len(roles.series)))
    usual = _rounded(in_own_unit(scaled, requests, evidence.metrics)[firsts])
    is_slice = (roles.slicing.part >= 0).tolist()
    values = _newest(evidence.new, step), _newest(evidence.stable, step), usual
    checks: list[Check] = []
    known = has_reference(evidence)[firsts].tolist()
    for row, (key, meaning, new, stable, level, tolerance) in enumerate(
        zip(roles.series, roles.meanings, *values, tolerances, strict=True)
    ):
        result: Result
        if row in graded:
            result, text = graded[row]
        elif key.metric == LOGGED_ERRORS and new is None and step >= FEWEST_SAMPLES:
            result, text = "warning", f"the logs of {key.service} have not been read of late"
        elif meaning.bad == "never" or roles.ignored[row] or (new is None and is_slice[row]):
            result, text = "not_judged", ""
        elif new is None:
            when = "value yet" if step < FEWEST_SAMPLES else "recent value"
            result, text = "not_judged", f"{subject(roles, row)} has no {when}"
        elif not known[row] and (part := roles.slicing.slices[row]):
            result = "warning"
            text = f"{key.service} {part} is new, and has nothing to be compared with"
        elif not known[row]:
            result = "waiting" if roles.on_requests[row] and not roles.dry[row] else "warning"
            text = f"{subject(roles, row)} is new, and has nothing to be compared with"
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
                "text": text,
            }
        )
        if (
            row in graded
            and result == "waiting"
            and grading.grades.asks[step, evidence.metrics.row == row].any()
        ):
            checks[-1]["asks"] = True
    for row in np.flatnonzero(roles.dry).tolist():
        checks[row]["dry"] = True
    _add_slices(checks, grading, step)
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
    for index in np.flatnonzero(habits.creep * metrics.judged * (metrics.whole < 0)).tolist():
        service, metric = evidence.roles.series[metrics.row[index]]
        much = "" if metrics.linear[index] else f", {np.exp(habits.creep[index]):.1f} times in all"
        text = f"has got worse with each of the last {habits.releases[index]} releases{much}"
        found.append({"service": service, "metric": metric, "text": f"{service} {metric} {text}"})
    return found


def warnings_in(checks: list[Check], notices: Sequence[Notice] = ()) -> list[Notice]:
    """A notice is left out where the check of its series says the same with figures.

    Of one metric's slices only the worst few are named, since a warm-up shows in them all.
    """
    warned = [one for one in checks if one["result"] == "warning"]
    found: list[Notice] = []
    counts = Counter[tuple[str, str]]()
    for one in sorted(warned, key=lambda one: ("slice" in one, -one.get("size", 0))):
        counts[key := (one["service"], whole_of(one["metric"]))] += "slice" in one
        if counts[key] <= NAMED and one["text"] not in (said["text"] for said in found):
            found.append({"service": one["service"], "metric": one["metric"], "text": one["text"]})
    told = {(one["service"], one["metric"]) for one in found if one["text"].endswith(STABLE_OFF)}
    return found + [one for one in notices if (one["service"], one["metric"]) not in told]
