"""A review in a minute: what to do, why, what the version is, and what changed.

Airflow, the console, `rollwatch models show` and notifications all use these words.
"""

from dataclasses import dataclass
from typing import Literal

from rollwatch.core.time import minute
from rollwatch.core.wording import numbers
from rollwatch.registry import trial
from rollwatch.registry.data_changes import DataChanges
from rollwatch.registry.differences import differences
from rollwatch.registry.figures import value_of
from rollwatch.registry.gate_names import COST
from rollwatch.registry.kinds import KINDS
from rollwatch.registry.methods import LABEL_SETS, METHODS
from rollwatch.registry.promotion import UNDER_REVIEW
from rollwatch.registry.records import BUILT_IN_NAME, Review, Tally, Version
from rollwatch.registry.registry import Registry
from rollwatch.store import questions

SORTS = {
    "faults": ("catches", "fault"),
    "injected": ("catches", "injected fault"),
    "healthy": ("stops", "healthy release"),
    "unknown": ("stops", "presumably healthy release"),
    "windows": ("stops", "quiet window"),
}
# Each with whether more is better.
DETECTOR_FIGURES = {
    "ad2_recall": ("finds {} of the incidents' time", True),
    "ad2_precision": ("is right in {} of its alarms", True),
    "alarm_rate": ("alarms {} of the time", False),
}
Choice = Literal["approve", "reject", "review", "challenger", "built-in"] | None


@dataclass(frozen=True)
class Brief:
    added: str
    """What training added. Empty for a detector."""
    recommendation: str
    sentence: str
    remarks: list[str]
    """The gate that decided and the next step, how the champion fared, and how a trial is going."""
    facts: list[tuple[str, str]]
    changes: list[tuple[str, str]]
    data_changes: DataChanges | None
    recommended: Choice
    """What the recommendation comes to. None leaves it to the reader."""

    @property
    def text(self) -> str:
        return " ".join(
            filter(None, [self.added, self.recommendation, self.sentence, *self.remarks])
        )


def _compared(tally: Tally) -> str:
    (verb, noun), more = SORTS[tally.sort], tally.stopped - tally.rival_stopped
    if not more:
        return f"{verb} as many {noun}s ({tally.stopped:,} of {tally.cases:,})"
    how = f"{abs(more):,} {'more' if more > 0 else 'fewer'} {noun}{'s' * (abs(more) > 1)}"
    return f"{verb} {how} of {tally.cases:,} ({tally.stopped:,} against {tally.rival_stopped:,})"


def _detector_figures(review: Review) -> list[tuple[str, float]]:
    """Each in words, with its gain over the champion."""
    own, theirs = review.challenger_metrics, review.champion_metrics
    found: list[tuple[str, float]] = []
    for name, (words, more_is_better) in DETECTOR_FIGURES.items():
        if name in own and not (name == "alarm_rate" and found):
            rival = f" (version {review.champion}: {value_of(name, theirs.get(name))})"
            gain = round(own[name] - theirs.get(name, own[name]), 3)
            said = words.format(value_of(name, own[name])) + rival * (name in theirs)
            found.append((said, gain if more_is_better else -gain))
    return found


def _evidence(version: Version, review: Review) -> tuple[str, list[float]]:
    """The sentence, and the gain in each thing that it names."""
    if not KINDS[version.kind].judges_rollouts:
        figures = _detector_figures(review)
        said = " and ".join(words for words, _ in figures)
        return said and f"On held-out time it {said}.", [gain for _, gain in figures]
    if not review.tallies:
        return "", []
    rival = f"version {review.champion}" if review.champion_metrics else "the built-in judge"
    gains: list[float] = [
        (one.stopped - one.rival_stopped) * (1 if SORTS[one.sort][0] == "catches" else -1)
        for one in review.tallies
    ]
    differs, weighed = any(gains), ""
    # The last is against what serves now. A review of release 0.2.0 has none.
    if costs := [one for one in review.gates if one.name.startswith(f"{COST}_against_")]:
        own, theirs = costs[-1].value or 0, costs[-1].limit or 0
        if min(gains) < 0 and own <= theirs and costs[-1].value is not None:
            weighed = " With each mistake weighed, it costs {}, against {}.".format(
                *numbers(own, theirs)
            )
        gains = [theirs - own]
    if review.added and not (review.champion_metrics or differs):
        return "", gains
    *first, last = map(_compared, review.tallies)
    listed = ", ".join([*first, "and " * bool(first) + last])
    return f"Beside {rival}, it {listed}.{weighed}", gains


def _on_its_merits(review: Review, gains: list[float]) -> tuple[Choice, str]:
    better, worse = any(x > 0 for x in gains), any(x < 0 for x in gains)
    if review.outcome == "undecided":
        doubt = "may be worse than what serves now" if worse else "cannot settle every gate"
        return None, f"Your call: {'it' if worse else 'the data'} {doubt}."
    if worse and not better:
        return "reject", "Reject it: it is no better than what serves now, and in part worse."
    if worse:
        return None, "Your call: it trades catching faults against false alarms."
    if better:
        return "approve", "Approve it: it passed every gate, and does better."
    as_well = "it passed every gate, and does as well as what serves now"
    return "approve", f"Approve it if you wish: {as_well}."


def _recommendation(registry: Registry, version: Version, gains: list[float]) -> tuple[Choice, str]:
    review, champion = version.review, registry.champion(version.kind)
    if version.status == "champion":
        return None, "This version is the champion."
    if version.status not in UNDER_REVIEW:
        return None, f"This version was {version.status}."
    if review is None:
        return "review", "Review it first: it has not been through the gates."
    if review.outcome == "failed":
        serves = _what_serves(registry, version)
        return None, f"Do not promote it: the gates refused it, so {serves}."
    if version.status == "superseded" and (challenger := registry.challenger(version.kind)):
        return "challenger", f"Look at version {challenger.number} first: it is the challenger."
    if review.champion != (champion and champion.number):
        return "review", "Review it again: the champion has changed since the two were compared."
    if version.reverted:
        return "reject", "Reject it, unless the cause is mended: the same bundle was reverted once."
    if champion and version.is_older_than(champion):
        return None, f"Your call: the champion, version {champion.number}, is from a later run."
    return _on_its_merits(review, gains)


def _cause_and_step(review: Review) -> str:
    """Why a version did not pass, and what to do about that."""
    gate = review.deciding
    return f"{gate}. {gate.advice}".strip() if gate else ""


def _what_serves(registry: Registry, version: Version) -> str:
    traits, champion = KINDS[version.kind], registry.champion(version.kind)
    if champion or traits.judges_rollouts:
        return f"{champion or traits.built_in} goes on serving"
    return f"there is still no champion {version.kind}"


def refusal(registry: Registry, version: Version) -> str:
    """The result, what goes on serving, the gate that decided, and the next step."""
    refused = f"{str(version).capitalize()} was refused by the gates"
    cause = _cause_and_step(version.review) if version.review else ""
    return f"{refused}, so {_what_serves(registry, version)}. {cause}"


def open_question(registry: Registry, version: Version) -> questions.Question | None:
    """The one in Airflow that is about the version as it stands."""
    asked = questions.find(registry.database, version.kind, version.number)
    return asked if asked and asked.seen == registry.view(version.number, version.kind)[1] else None


def why_superseded(registry: Registry, version: Version) -> str:
    events = registry.history(version.number, version.kind)
    return next(one.why for one in reversed(events) if one.action == "supersede")


def waivers(version: Version) -> list[str]:
    gates = version.review.gates if version.review else ()
    return [f"Waived: {gate}." for gate in gates if gate.result == "waived"]


def champion_warning(registry: Registry, version: Version) -> str:
    """What the newest review found wrong with the champion, for it and for its challengers."""
    champion = registry.champion(version.kind)
    if champion is None or version.status not in (*UNDER_REVIEW, "champion"):
        return ""
    reviews = (one.review for one in reversed(registry.versions(version.kind)))
    newest = next((one for one in reviews if one and one.champion == champion.number), None)
    if not (newest and (gate := newest.champion_failure)):
        return ""
    # A predecessor may be no better than the built-in judge either.
    revert = champion.command("revert").replace("revert", f"revert --to {BUILT_IN_NAME}")
    fails = f"The champion, {champion}, fails a gate on the newest data."
    return f"{fails} {gate}. Take it back: {revert}."


def _facts(registry: Registry, version: Version, rival: Version | None) -> list[tuple[str, str]]:
    def method(one: Version) -> str:
        meaning = METHODS[one.kind].get(one.name)
        return f"{one.name}: {meaning}" if meaning else one.name

    lineage = version.lineage
    facts = [("Method", method(version))]
    if KINDS[version.kind].judges_rollouts:
        if (label_set := lineage.get("label_set")) in LABEL_SETS:
            facts.append(("Label set", f"{label_set}: {LABEL_SETS[label_set]}"))
        if "budget" in lineage:
            budget = lineage["budget"]
            most = budget and f"at most {100 * budget:g} % of healthy releases stopped"
            facts.append(("Budget", most or "none set"))
    data = str(version.data_version)[:10]
    facts.append(("Trained", f"{minute(version.created_at)}, on data version {data}"))
    if "refitted" in lineage:
        whole = "all of that data. Fits that had not seen the held-out rollouts judged those"
        facts.append(("Learned from", whole if lineage["refitted"] else "none of the test split"))
    if rival:
        trained = f"{rival.name}, trained {minute(rival.created_at)}"
        facts.append(("Compared with", f"version {rival.number} ({trained})"))
    if not version.on_trial and (asked := open_question(registry, version)):
        facts.append(("Deadline", f"{minute(asked.expires_at)}. With no answer it is rejected"))
    if version.trial:
        facts.append(("Trial", f"it {'judges' if version.on_trial else 'judged'} {version.trial}"))
    return facts


def brief(registry: Registry, version: Version) -> Brief:
    review = version.review
    rival = registry.find(review.champion, version.kind) if review and review.champion else None
    sentence, gains = _evidence(version, review) if review else ("", [])
    cause = _cause_and_step(review) if review and version.status in UNDER_REVIEW else ""
    warning = champion_warning(registry, version)
    remarks = [one for one in (cause, warning) if one]
    remarks += waivers(version)
    remarks += review.notes if review else ()
    choice, recommendation = _recommendation(registry, version, gains)
    if warning and version.status == "champion":
        choice = "built-in"
    if arms := trial.arms(registry, version):
        remarks.insert(0, trial.in_words(arms))
        if choice == "approve" and trial.looks_worse(arms):
            doubt = "it passed every gate, but makes more mistakes in its trial"
            choice, recommendation = None, f"Your call: {doubt}."
    changes = differences(rival, version, registry.settings) if rival else ([], None)
    added, facts = review.added if review else "", _facts(registry, version, rival)
    return Brief(added, recommendation, sentence, remarks, facts, *changes, choice)
