"""A line for every series, whatever the verdict, and the warnings among them."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from typing_extensions import TypedDict

from rollwatch.core.expected import FORM, Expected
from rollwatch.decision.grading import Grading
from rollwatch.decision.readiness import has_yardstick
from rollwatch.decision.rules.notices import STABLE_OFF
from rollwatch.decision.sides import TOLERANCE, in_own_unit
from rollwatch.errors import shown
from rollwatch.features.roles import Roles

Result = Literal["pass", "warning", "waiting", "fail", "not_judged"]
RESULTS: tuple[Result, ...] = ("pass", "warning", "warning", "waiting", "fail")
NEWEST_STEPS = 3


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
    """Where the kind is from: settings, preset, bundle or guess."""
    text: str


class Notice(TypedDict):
    """Something that is real, and stops nothing."""

    service: str
    metric: str
    text: str


def _newest(values: np.ndarray, step: int) -> np.ndarray:
    newest = np.full(len(values), np.nan)
    for column in values[:, max(step + 1 - NEWEST_STEPS, 0) : step + 1].T:
        np.copyto(newest, column, where=np.isfinite(column))
    return newest


def _known(values: np.ndarray) -> list[float | None]:
    return list(np.where(np.isfinite(values), values, None).tolist())  # type: ignore[call-overload]


def _rounded(values: np.ndarray) -> np.ndarray:
    """To five digits. Dividing by a whole power of ten leaves no stray ones."""
    with np.errstate(all="ignore"):
        places = np.clip(4 - np.floor(np.log10(np.abs(values))), -300, 300)
        up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
        return np.asarray(np.rint(values * up / down) / up * down)


def tolerances_of(grading: Grading) -> list[float | None]:
    roles, sides = grading.now.roles, grading.now.sides
    usual = set(sides["row"][~sides["modelled"] & ~sides["is_share"]].tolist())
    found = []
    for row, (meaning, owner) in enumerate(
        zip(roles.meanings, roles.service.tolist(), strict=True)
    ):
        by_size = row in usual and meaning.kind not in ("errors", "crashes", "throttling")
        of_kind = roles.policies[owner].tolerances.get(meaning.kind, TOLERANCE if by_size else None)
        tolerance = of_kind if meaning.rule.tolerance is None else meaning.rule.tolerance
        found.append(max(tolerance or 0, abs(meaning.expected)) if meaning.expected else tolerance)
    return found


def checks_at(
    grading: Grading, step: int, tolerances: Sequence[float | None], blamed: int | None = None
) -> list[Check]:
    """`step` is -1 before the first. `blamed` is the series that a model's rollback rests on."""
    now, roles = grading.now, grading.now.roles
    rows, usual = now.sides["row"], np.full(len(roles.series), np.nan)
    levels, compared = [0] * len(usual), np.zeros(len(usual), bool)
    compared[rows] = has_yardstick(now)
    scaled, requests = now.usual["level"], now.usual_requests
    if step >= 0:
        scaled, requests = now.cells["usual"][step].astype(float), now.loads["requests"][step]
        levels = grading.marks["level"][step].tolist()
    usual[rows[::-1]] = in_own_unit(scaled, requests, now.sides)[::-1]
    counted = now.traffic[now.traffic >= 0]
    usual[counted] = now.usual_requests[now.traffic >= 0] / now.per_step[counted]
    values = (
        _known(_newest(now.new, step)),
        _known(_newest(now.stable, step)),
        _known(_rounded(usual)),
    )
    checks: list[Check] = []
    known = compared.tolist()
    for row, (key, meaning, new, stable, level, tolerance) in enumerate(
        zip(roles.series, roles.meanings, *values, tolerances, strict=True)
    ):
        result, text = RESULTS[levels[row]], ""
        if levels[row]:
            text = grading.describe(row, step)
        elif meaning.bad == "never":
            result = "not_judged"
        elif new is None:
            result, text = (
                "not_judged",
                "has no value yet" if step < NEWEST_STEPS else "has no recent value",
            )
        elif not known[row]:
            result = "waiting" if roles.on_requests[row] else "warning"
            text = "is new, and has nothing to be compared with"
        if row == blamed:
            result, text = "fail", "is what the model's score rests on most"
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
                "origin": meaning.origin,
                "text": text and f"{key.service} {key.metric} {text}",
            }
        )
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


def warnings_in(checks: list[Check], notices: Sequence[Notice] = ()) -> list[Notice]:
    """A notice is left out where the check of its series says the same with figures."""
    found: list[Notice] = [
        {"service": one["service"], "metric": one["metric"], "text": one["text"]}
        for one in checks
        if one["result"] == "warning"
    ]
    told = {(one["service"], one["metric"]) for one in found if one["text"].endswith(STABLE_OFF)}
    return found + [one for one in notices if (one["service"], one["metric"]) not in told]
