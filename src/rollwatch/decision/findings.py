"""What a grade was given for, in words."""

import numpy as np

from rollwatch.core.slices import in_words
from rollwatch.core.wording import amount, numbers
from rollwatch.decision.assessment import Finding
from rollwatch.decision.culprits import culprits_at, only_pod
from rollwatch.decision.grades import Grade, Pattern
from rollwatch.decision.grading import Grading
from rollwatch.decision.harm import NOTICEABLE
from rollwatch.decision.measure.events import LOOP_SECONDS
from rollwatch.decision.measure.evidence import Evidence
from rollwatch.meaning.roles import Roles

ASKS = "nobody has said which way is bad"
STABLE_OFF = "the stable pods are in trouble"
ENDINGS = {
    (Pattern.ERRORS, Grade.UNSETTLED): ", which may not last",
    (Pattern.ERRORS, Grade.DOUBTFUL): ", which is tolerated",
    (Pattern.ERRORS, Grade.TOLERATED): ", which is tolerated",
    (Pattern.CRASHES, Grade.GUARDED): ": a crash loop",
    (Pattern.CRASHES, Grade.UNSETTLED): ", which may be a loop",
    (Pattern.LEAK, Grade.HARM): ", and is growing without slowing: a leak",
    (Pattern.LEAK, Grade.UNSETTLED): ", and is growing without slowing: it may be a leak",
    (Pattern.SHIFT, Grade.HARM): ", and it has lasted",
    (Pattern.SHIFT, Grade.UNSETTLED): ", which may not last",
    (Pattern.SHIFT, Grade.DOUBTFUL): ", which is past its tolerance, but not plainly harm",
    (Pattern.SHIFT, Grade.TOLERATED): ", which is tolerated",
    (Pattern.DEPARTURE, Grade.HARM): ", which none of this service's good releases comes near",
    (Pattern.SPIKES, Grade.HARM): ", and swings out again and again",
    (Pattern.SPIKES, Grade.UNSETTLED): ", and has swung out three times",
    (Pattern.STABLE_TROUBLE, Grade.TOLERATED): f": {STABLE_OFF}",
    (Pattern.SILENT, Grade.UNSETTLED): ", which may be a hang",
    (Pattern.SILENT, Grade.HARM): ": it hangs",
    (Pattern.SILENT, Grade.TOLERATED): ", though the work may have gone elsewhere",
    (Pattern.NEW_ERROR, Grade.HARM): ", and it keeps coming",
    (Pattern.NEW_ERROR, Grade.UNSETTLED): ", which may not last",
    (Pattern.COLLAPSE, Grade.TOLERATED): ": check that requests do not fail early",
}


# Patterns that are about a slice itself, and not about one of its metrics.
OF_A_PART = (Pattern.SILENT, Pattern.NEW_ERROR, Pattern.BAD_NODE)
CAUSES = {
    Pattern.DEPARTURE: Pattern.SHIFT,
    Pattern.USUAL_START: Pattern.SHIFT,
    Pattern.SILENT: Pattern.HANG,
    Pattern.NEW_ERROR: Pattern.ERRORS,
}
# More slices than this make a reason too long to read.
NAMED = 3


def subject(roles: Roles, row: int, pattern: int | None = None) -> str:
    """Such as "shop error_rate on route /cart"."""
    (service, metric), part = roles.series[row], roles.slicing.slices[row]
    if part is None or (pattern not in OF_A_PART and not roles.slicing.covered[row]):
        return f"{service} {metric}"
    if pattern == Pattern.NEW_ERROR:
        return service
    return f"{service} {part}" if pattern in OF_A_PART else f"{service} {in_words(metric)}"


def _silence(evidence: Evidence, row: int, step: int) -> str:
    place, silences = int((evidence.parts.row == row).argmax()), evidence.silences
    steps, missed = int(silences.steps[step, place]), silences.missed[step, place]
    if evidence.parts.is_pod[place]:
        return f"has answered nothing for {steps} steps, while its peers carry on"
    beside = ", and the stable pods carry on" * bool(silences.stable[step, place])
    return f"has finished nothing for {steps} steps, where about {missed:,.0f} were due{beside}"


def contrast(evidence: Evidence, index: int, step: int) -> str:
    """Such as "is 240, against 120 on the stable pods and usually 118"."""
    row = evidence.metrics.row[index]
    step = int(np.flatnonzero(np.isfinite(evidence.new[row, : step + 1])).max(initial=0))
    usual, peers = evidence.references(step)[:, index].tolist()
    others = {"{} on the stable pods": evidence.stable[row, step], "usually {}": usual}
    if (part := evidence.roles.slicing.slices[row]) and part.dimension == "pod":
        others = {"{} on its peers": peers, "usually {}": usual}
    known = {words: value for words, value in others.items() if np.isfinite(value)}
    unit = evidence.roles.meanings[row].shown_unit
    new, *texts = numbers(evidence.new[row, step], *known.values(), unit=unit)
    against = " and ".join(words.format(text) for words, text in zip(known, texts, strict=True))
    return f"is {new}, against {against}" if known else f"is {new}"


def _failures(evidence: Evidence, index: int, step: int) -> str:
    failures, place = evidence.failures, evidence.tests.metric.searchsorted(index)
    text = contrast(evidence, index, step - int(failures.going_on[step, place] == 0.5))
    if evidence.metrics.counted[index]:
        text += f": about {max(failures.extra[step, place], 0):,.0f} more failures than expected"
        if evidence.metrics.is_share[index]:
            text += f" in {failures.requests[step, place]:,.0f} requests"
    return text


def _breach(evidence: Evidence, index: int, step: int) -> str:
    bounds, row = evidence.bounds, evidence.metrics.row[index]
    value = (evidence.sent if bounds.as_sent[index] else evidence.new)[row, step]
    above = value > bounds.highest[index]
    unit = evidence.roles.meanings[row].shown_unit
    shown, limit = numbers(value, (bounds.highest if above else bounds.lowest)[index], unit=unit)
    return f"is {shown}, {'above' if above else 'below'} its hard limit of {limit}"


def _seen(evidence: Evidence, pattern: Pattern, index: int, step: int) -> str:
    row, owner = evidence.metrics.row[index], evidence.metrics.service[index]
    unit = evidence.roles.meanings[row].shown_unit
    match pattern:
        case Pattern.LIMIT:
            return _breach(evidence, index, step)
        case Pattern.ERRORS:
            return _failures(evidence, index, step)
        case Pattern.CRASHES:
            lately = evidence.new[row, : step + 1][-max(LOOP_SECONDS // evidence.step_seconds, 1) :]
            count = max(round(np.nansum(lately) * evidence.per_step[row]), 1)
            return f"shows {count} restart{'s' * (count > 1)} in {len(lately)} steps"
        case Pattern.HANG if evidence.traffic.stable_heard[step, owner]:
            return "shows that the new pods are not answering, while the stable pods carry on"
        case Pattern.HANG if evidence.volumes.volume_row[owner] < 0:
            return "has stopped, and so has the work, while the pods are there"
        case Pattern.HANG:
            usual = amount(evidence.volumes.usual_requests[owner] / evidence.per_step[row], unit)
            return f"shows that the pods are there and answer nothing, where {usual} is usual"
        case Pattern.SILENT:
            return _silence(evidence, row, step)
        case Pattern.NEW_ERROR if part := evidence.roles.slicing.slices[row]:
            lines = np.nansum(evidence.new[row, : step + 1])
            times = "once" if lines == 1 else f"{lines:,.0f} times"
            return f"has logged a new kind of error {times}: {part.value}"
        case Pattern.BAD_NODE if part := evidence.roles.slicing.slices[row]:
            return f"is in trouble, but so are the stable pods on its node, {part.node}"
        case Pattern.NO_TRAFFIC:
            return f"is {amount(evidence.new[row, step], unit)}: too little traffic for 3 steps"
        case Pattern.VANISHED:
            silent = step - np.flatnonzero(np.isfinite(evidence.new[row, : step + 1])).max(
                initial=-1
            )
            return f"has sent nothing for {silent} steps, while other series go on"
    return contrast(evidence, index, step)


def describe(grading: Grading, index: int, step: int) -> str:
    """What was seen of a metric, to follow its name."""
    evidence, grades = grading.evidence, grading.grades
    pattern, grade = Pattern(grades.pattern[step, index]), Grade(grades.grade[step, index])
    if would := grades.dry_grade[step, index]:
        grade = Grade(would)
    verb = "stop" if would >= Grade.HARM else "hold"
    dry = f". This metric runs dry: otherwise it would {verb} the rollout"
    dry *= int(would >= Grade.UNSETTLED)
    if pattern in OF_A_PART:
        return _seen(evidence, pattern, index, step) + ENDINGS.get((pattern, grade), "") + dry
    starts = pattern == Pattern.USUAL_START
    if starts or (grade <= Grade.TOLERATED and evidence.departures.forgiven[step, index]):
        like = "as in this service's good releases at this age"
        if not evidence.habits.releases[index]:
            like = "as at its earlier starts"
        elif earlier := evidence.called_normal.get(index):
            like = f"as in {earlier}, which was called normal"
        return f"{contrast(evidence, index, step)}, {like}{', and is yet to settle' * starts}"
    ending = ENDINGS.get((pattern, grade), "")
    if (pattern, grade) == (Pattern.SHIFT, Grade.UNSETTLED):
        if evidence.deviations.seen_once[step, index]:
            ending = ", as on one earlier day at this time"
        elif grades.starting[step, index] and evidence.shapes.launch[step, index] <= 2:
            ending = ", which may be a warm-up"
    deviations = evidence.deviations
    if Grade.DOUBTFUL <= grade < Grade.GUARDED and (
        deviations.whole[step, index] > deviations.excess[step, index] + NOTICEABLE
    ):
        ending = f", more than this service's good releases show at this age{ending}"
    if grades.asks[step, index]:
        ending = f", and {ASKS}"
    elif evidence.deviations.pinned[step, index]:
        ending = f", at its ceiling{ending}"
    elif (
        grade >= Grade.HARM
        and evidence.metrics.sign[index] < 0
        and evidence.roles.meanings[evidence.metrics.row[index]].is_answer_size
    ):
        ending = ": the answers are empty"
    return _seen(evidence, pattern, index, step) + ending + dry


def findings_at(
    grading: Grading, step: int, chosen: np.ndarray, culprits: list[int] | None = None
) -> list[Finding]:
    """One for each series among the chosen metrics: by grade, by pattern, then strongest first.

    But a slice that is to blame comes before its whole, and one that only shares its trouble after.
    `culprits` are those of the chosen metrics, where the caller has them.
    """
    grades, evidence = grading.grades, grading.evidence
    roles = evidence.roles
    culprits = culprits_at(grading, step, chosen) if culprits is None else culprits
    rank = len(culprits) + (evidence.metrics.whole >= 0)
    rank[culprits] = np.arange(len(culprits))
    order = np.lexsort((-grades.strength[step], grades.pattern[step], -grades.grade[step], rank))
    parts = [roles.slicing.slices[row] for row in evidence.metrics.row[culprits]]
    names = list(dict.fromkeys(str(one) for one in parts if one and one.dimension != "message"))
    found: dict[int, Finding] = {}
    for index in order[chosen[order]].tolist():
        row = int(evidence.metrics.row[index])
        pattern = Pattern(grades.pattern[step, index])
        text = f"{subject(roles, row, pattern)} {describe(grading, index, step)}"
        elsewhere = ""
        if not found and (more := [one for one in names if one != str(roles.slicing.slices[row])]):
            lead = "It is also in" if index in culprits else "It lies in"
            elsewhere = f" {lead} {', '.join(more[:NAMED])}{' and more' * (len(more) > NAMED)}."
        elif not (found or culprits) and (pod := only_pod(grading, step, index)):
            elsewhere = f" Most of the new pods' requests so far went to {pod}."
        kind = CAUSES.get(pattern, pattern).name.lower()
        found.setdefault(row, Finding(row, kind, text, elsewhere))
    return list(found.values())
