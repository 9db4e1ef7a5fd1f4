"""What is happening to a release, and what to do next, for someone who was just paged."""

from typing import NamedTuple

from rollwatch.service.console.rendering import when
from rollwatch.service.deployments.verdicts import Verdict
from rollwatch.store.deployments import SAMPLE, Record

CONTROLLERS = {"argo": "Argo Rollouts", "flagger": "Flagger"}
LABEL = "Say below whether it was faulty, so that the judge learns."


class Situation(NamedTuple):
    now: str
    next: str
    command: str = ""


FAILED_LATE = Situation(
    "Harm was found after this rollout had finished. rollwatch has rolled nothing back.",
    "If the evidence holds, roll it back or fix it. Then say below whether it was faulty.",
)


def of_replay(verdict: str) -> Situation:
    would = {"rollback": "rolled it back", "healthy": "passed it"}.get(verdict, "kept it waiting")
    return Situation(f"This is a replay, which affects no release. It would have {would}.", LABEL)


def _argo(record: Record, verb: str) -> str:
    if record.origin != "argo":
        return ""
    place = f"{record.scope['workload']} -n {record.scope['namespace']}"
    return f"kubectl argo rollouts {verb} {place}"


def _overridden(record: Record, said: Verdict, controller: str) -> Situation:
    assert record.override is not None
    by, reason, until = (record.override[key] for key in ("by", "reason", "expires_at"))
    now = f"{by} said to ship this revision anyway, until {when(until)} UTC: “{reason}”"
    if record.acted and record.outcome != "succeeded":
        retry = f"This attempt was stopped. Retry it in {controller}, and it will pass."
        return Situation(now, retry, _argo(record, "retry rollout"))
    if said.state == "open":
        return Situation(now, "Nothing stops it now, so watch its checks yourself.")
    return Situation(now, LABEL)


def _rolled_back(record: Record, said: Verdict, controller: str) -> Situation:
    is_open = said.state == "open"
    # Older records do not have the mode of the time.
    then = record.explanation.get("mode", "enforce" if record.acted else "observe")
    if (said.mode if is_open else then) == "observe":
        if is_open:
            now = "It should be rolled back, but it is only observed, so it goes on."
            advice = "If the evidence holds, roll it back yourself."
            return Situation(now, advice, _argo(record, "abort"))
        return Situation("It would have been rolled back, but it was only observed.", LABEL)
    if not (is_open or record.acted):
        return Situation("It would have been rolled back, but it was shipped anyway.", LABEL)
    now = f"rollwatch {'is telling' if is_open else 'told'} {controller} to roll this release back."
    advice = "If the evidence holds, fix the release. If it does not, ship it anyway and retry."
    return Situation(now, advice)


def _waiting(record: Record, said: Verdict) -> Situation:
    now = {
        "wait": "The rollout is held until there is a verdict.",
        "pause": "The rollout is paused, and a person has to decide.",
        "pass": "There is no verdict yet, and the rollout goes on.",
        "rollback": "It has waited too long, and is being rolled back.",
    }[said.action]
    if said.suspect:
        culprit = said.suspect["deployment_id"] or said.suspect["service"]
        advice = f"Look at {culprit} first. This release is judged afresh when that clears."
    elif said.outage:
        advice = (
            f"Restore {record.source.title()}. Judging goes on by itself, and no deadline runs."
        )
    elif any(one.get("asks") for one in record.explanation.get("checks", ())):
        advice = "Say which way the metric is bad. You are asked only once."
    elif said.overdue:
        advice = "Mend what is missing, or ship it anyway, or abort the rollout."
    else:
        advice = "Nothing yet. The reason below says what it is waiting for."
    return Situation(now, advice)


def of_record(record: Record, said: Verdict) -> Situation:
    controller = CONTROLLERS.get(record.origin, "your pipeline")
    if record.origin == SAMPLE:
        now = "This is a made-up sample: a canary that fails 6 % of its requests."
        return Situation(now, "Read its checks and charts, then connect a real rollout.")
    if said.override:
        return _overridden(record, said, controller)
    if said.verdict == "rollback":
        return _rolled_back(record, said, controller)
    if said.state != "open":
        ended = "with no harm found" if said.verdict == "healthy" else "without a verdict"
        return Situation(f"This release has {said.state} {ended}.", LABEL)
    if said.verdict == "waiting":
        return _waiting(record, said)
    if said.warnings:
        return Situation("The rollout goes on, with warnings.", "Read them: they stop nothing.")
    return Situation("The rollout goes on: no harm has been found.", "Nothing.")
