"""A line for every series, whatever the verdict, and the warnings among them."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NotRequired

import numpy as np
from typing_extensions import TypedDict

from rollwatch.core.expected import FORM, Expected
from rollwatch.core.records import Flags
from rollwatch.core.slices import LOGGED_ERRORS, Slice, whole_of
from rollwatch.decision.assessment import Assessment
from rollwatch.decision.findings import NAMED, STABLE_OFF, contrast, describe, subject
from rollwatch.decision.grades import Grade
from rollwatch.decision.grading import Grading
from rollwatch.decision.harm import FEWEST_SAMPLES, TOLERANCE
from rollwatch.decision.measure.evidence import Evidence
from rollwatch.decision.measure.metrics import in_own_unit
from rollwatch.decision.measure.tables import Settled
from rollwatch.decision.suspicions import Suspicions
from rollwatch.errors import shown
from rollwatch.meaning.roles import Roles

MIXED = "but other requests or a sick node explain it"
Result = Literal["pass", "warning", "waiting", "fail", "not_judged"]
Graded = tuple[Result, str]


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
    newest = values[:, step] if step >= 0 else np.full(len(values), np.nan)
    for earlier in range(step - 1, max(step - FEWEST_SAMPLES, -1), -1):
        if not np.count_nonzero(gaps := np.isnan(newest)):
            break
        newest = np.where(gaps, values[:, earlier], newest)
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


def _tolerances(evidence: Evidence, learned: Flags) -> list[float | None]:
    roles, metrics = evidence.roles, evidence.metrics
    by_size = np.isin(np.arange(len(learned)), metrics.row[metrics.judged & ~metrics.is_share])
    by_size &= ~learned & ~roles.of_kind("errors", "crashes", "throttling")
    found = []
    for row, meaning in enumerate(roles.meanings):
        tolerance = roles.tolerance_of(row)
        tolerance = TOLERANCE if tolerance is None and by_size[row] else tolerance
        found.append(max(tolerance or 0, abs(meaning.expected)) if meaning.expected else tolerance)
    return found


def _blank_checks(evidence: Evidence, learned: Flags) -> list[Check]:
    """What no step changes."""
    roles, checks = evidence.roles, list[Check]()
    series = roles.series, roles.meanings, roles.slicing.slices, _tolerances(evidence, learned)
    for row, (key, meaning, part, tolerance) in enumerate(zip(*series, strict=True)):
        check: Check = {
            "service": key.service,
            "metric": key.metric,
            "result": "not_judged" if meaning.bad == "never" or roles.ignored[row] else "pass",
            "new": None,
            "stable": None,
            "usual": None,
            "tolerance": tolerance,
            "kind": meaning.kind,
            "origin": meaning.basis,
            "bad": meaning.bad,
            "text": "",
        }
        if roles.dry[row]:
            check["dry"] = True
        if part:
            check["slice"] = _part(part)
        checks.append(check)
    return checks


def _without_value(roles: Roles, row: int, step: int, check: Check) -> Graded:
    if check["metric"] == LOGGED_ERRORS and step >= FEWEST_SAMPLES:
        return "warning", f"the logs of {check['service']} have not been read of late"
    if check["result"] == "not_judged" or "slice" in check:
        return "not_judged", ""
    when = "value yet" if step < FEWEST_SAMPLES else "recent value"
    return "not_judged", f"{subject(roles, row)} has no {when}"


def _without_reference(roles: Roles, row: int) -> Graded:
    why = "is new, and has nothing to be compared with"
    if part := roles.slicing.slices[row]:
        return "warning", f"{roles.series[row].service} {part} {why}"
    waits = roles.on_requests[row] and not roles.dry[row]
    return "waiting" if waits else "warning", f"{subject(roles, row)} {why}"


class Checks:
    """Those of one rollout. Nothing is worked out until they are read."""

    def __init__(self, grading: Grading, learned: Flags) -> None:
        self._grading, self._learned = grading, learned
        self._suspicions, self._at_rollback = Suspicions(grading), Settled[dict[int, Graded]]()

    def forget(self, since: int) -> None:
        """The steps from this one on have changed."""
        self._suspicions.forget(since)
        self._at_rollback.forget(since)

    @cached_property
    def _blank(self) -> list[Check]:
        return _blank_checks(self._grading.evidence, self._learned)

    def _graded(self, step: int, said: Assessment) -> dict[int, Graded]:
        """By series: what it shows at this step, or else what was once suspected of it."""
        grading, evidence = self._grading, self._grading.evidence
        roles, metrics, now = evidence.roles, evidence.metrics, grading.grades.grade[step]
        found: dict[int, Graded] = {
            row: ("warning", text) for row, text in self._suspicions.faded(step).items()
        }
        for index in evidence.departures.forgiven[step].nonzero()[0].tolist():
            row = metrics.row[index]
            if row not in found and not now[index] and metrics.whole[index] < 0:
                found[row] = "pass", f"{subject(roles, row)} {describe(grading, index, step)}"
        mix = evidence.deviations.mix[step]
        for index in (mix > metrics.tolerance).nonzero()[0].tolist():
            row, whole = metrics.row[index], evidence.deviations.whole[step, index] + mix[index]
            if whole > metrics.tolerance[index] and not metrics.is_slice[index]:
                text = f"{subject(roles, row)} {contrast(evidence, index, step)}, {MIXED}"
                found.setdefault(row, ("warning", text))
        named = {one.series for one in said.findings}
        for index in sorted(now.nonzero()[0].tolist(), key=now.__getitem__):
            row, pattern = metrics.row[index], grading.grades.pattern[step, index]
            text = f"{subject(roles, row, pattern)} {describe(grading, index, step)}"
            if row in named and said.verdict == "rollback":
                found[row] = "fail", text
            elif now[index] >= Grade.HARM and said.verdict == "healthy":
                found[row] = "warning", f"{text}, but its score stays under the threshold"
            else:
                waits = now[index] >= Grade.UNSETTLED and said.verdict != "healthy"
                found[row] = "waiting" if waits else "warning", text
        return found

    def _measured(self, step: int) -> list[Check]:
        """With their values, and as if none were graded."""
        evidence = self._grading.evidence
        roles, firsts, checks = evidence.roles, evidence.firsts, [x.copy() for x in self._blank]
        if step >= 0:
            usual = evidence.references(step)[0]
        else:
            requests = evidence.volumes.usual_requests
            usual = in_own_unit(evidence.baseline.level, requests, evidence.metrics)
        values = _newest(evidence.new, step), _rounded(usual[firsts])
        known = evidence.has_reference()[firsts].tolist()
        for row, (check, new, level) in enumerate(zip(checks, *values, strict=True)):
            check["new"], check["usual"] = new, level
            if new is None:
                check["result"], check["text"] = _without_value(roles, row, step, check)
            elif not known[row] and check["result"] == "pass":
                check["result"], check["text"] = _without_reference(roles, row)
        if evidence.readings.has_control:
            for check, stable in zip(checks, _newest(evidence.stable, step), strict=True):
                check["stable"] = stable
        return checks

    def _add_slices(self, checks: list[Check], step: int) -> None:
        grading, evidence, roles = (
            self._grading,
            self._grading.evidence,
            self._grading.evidence.roles,
        )
        if not len(rows := (roles.slicing.part >= 0).nonzero()[0]):
            return
        requests = sizes = np.zeros(len(checks))
        peers = np.full(len(checks), np.nan)
        if step >= 0:
            volumes = roles.families.volume_of
            own = roles.slicing.part[roles.volume_row[volumes]] == roles.slicing.part
            requests = np.rint(evidence.traffic.so_far[step, volumes]) * own
            sizes = grading.by_series(grading.grades.strength[step]).astype(float).round(2)
            peers = evidence.references(step)[1, evidence.firsts]
        for row, count, size in zip(
            rows.tolist(), requests[rows].tolist(), sizes[rows].tolist(), strict=True
        ):
            check = checks[row]
            check["requests"], check["size"] = count, size
            if check["stable"] is None and check["slice"]["dimension"] == "pod":
                (check["stable"],) = _rounded(peers[row : row + 1])

    def of(self, said: Assessment, blamed: int | None) -> list[Check]:
        """At the step of a rollback, or else at the newest.

        `blamed` is the series that a model's rollback rests on.
        """
        grades, evidence = self._grading.grades, self._grading.evidence
        if (step := said.decided_step) is not None:
            graded = self._at_rollback.at(step, lambda at: self._graded(at, said))
        else:
            step = evidence.steps - 1
            graded = self._graded(step, said) if step >= 0 else {}
        if blamed is not None:
            text = f"{subject(evidence.roles, blamed)} is what the model's score rests on most"
            graded = graded | {blamed: ("fail", text)}
        checks = self._measured(step)
        for row, (result, text) in graded.items():
            checks[row]["result"], checks[row]["text"] = result, text
            if result == "waiting" and grades.asks[step, evidence.metrics.row == row].any():
                checks[row]["asks"] = True
        self._add_slices(checks, step)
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
