"""What to do about one service: enforce, keep observing, or set a tolerance."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from rollwatch.core.slices import slice_of
from rollwatch.evaluation.backtest.releases import Release
from rollwatch.evaluation.backtest.sensitivity import Sensitivity
from rollwatch.meaning.coverage import Coverage

FEWEST_RELEASES = 10
MOST_STOPPED, MOST_WAITING, LEAST_CAUGHT = 0.02, 0.1, 0.5
TOLERANCES = (0.5, 0.75, 1.0, 1.5, 2.0, 3.0)
# A tolerance is a relative size, which says little of the other causes.
SIZED_CAUSES = ("shift", "spikes", "leak", "model")
MOST_METRICS = 3

Action = Literal["enforce", "keep observing", "set a tolerance"]
# Replays some releases with these tolerances, by metric.
Retry = Callable[[Sequence[Release], dict[str, float]], list[Release]]


class Advice(NamedTuple):
    action: Action
    why: str
    settings: str = ""
    """Lines for rollwatch.toml."""

    def as_json(self) -> dict[str, str]:
        return {"advice": self.action, "why": self.why, "settings": self.settings}


def _subject(release: Release) -> str:
    """A route may have a tolerance of its own. A pod's name is gone with its release."""
    part = slice_of(metric := str(release.metric))
    return part.whole if part and part.dimension == "pod" else metric


def _tolerances(releases: Sequence[Release], retry: Retry) -> dict[str, float]:
    """The smallest that lets every false rollback pass, and loses no harmful release."""
    false = [one for one in releases if one.stopped and one.wrong]
    caught = [one for one in releases if one.stopped and one.known == "harmful"]
    metrics: set[str] = set()
    for size in TOLERANCES:
        left = false
        # With one metric tolerated, its neighbour may be the next to stop the release.
        for _ in range(MOST_METRICS):
            if any(one.cause not in SIZED_CAUSES or not one.metric for one in left):
                return {}
            metrics.update(map(_subject, left))
            tolerances = dict.fromkeys(sorted(metrics), size)
            left = [one for one in retry(false, tolerances) if one.stopped]
            if not left:
                return tolerances if all(one.stopped for one in retry(caught, tolerances)) else {}
            if metrics.issuperset(map(_subject, left)):
                break
    return {}


def _as_toml(service: str, tolerances: dict[str, float]) -> str:
    table = f"decision.services.{json.dumps(service, ensure_ascii=False)}.metrics"
    return "\n".join(
        f"[{table}.{json.dumps(metric, ensure_ascii=False)}]\ntolerance = {size}"
        for metric, size in tolerances.items()
    )


def _to_settle(doubtful: Sequence[Release]) -> str:
    said = Counter(one.known_by for one in doubtful)
    unlabelled, disputed = said.pop("", 0), said.pop("disputed", 0)
    steps = {
        f"nobody has said whether {unlabelled} that it stops were harmful. Label them": unlabelled,
        f"people disagree on {disputed} that it stops. Settle those disputes": disputed,
        f"the labels of {said.total()} that it stops are unsure. Ask who knows": said.total(),
    }
    first, *others = (text for text, count in steps.items() if count)
    return ". ".join([first, *(text[0].upper() + text[1:] for text in others)])


def _to_forgive(false: Sequence[Release]) -> str:
    if unlabelled := sum(one.known_by != "label" for one in false):
        return f'Label the {unlabelled} with no label "normal", which forgives later ones like them'
    return "They are labelled normal already, which forgives only later ones. Read why they stopped"


def advise(
    service: str,
    releases: Sequence[Release],
    smallest: Sensitivity,
    seen: Coverage,
    retry: Retry | None,
) -> Advice:
    """With no `retry`, no tolerance can be tried."""
    sound = [one for one in releases if one.known != "harmful"]
    stopped = Counter(one.known for one in releases if one.stopped)
    harmful, waiting = (
        len(releases) - len(sound),
        [one for one in sound if one.verdict == "waiting"],
    )
    if stopped["harmless"] + stopped["unknown"] > MOST_STOPPED * len(sound):
        if stopped["harmless"] <= MOST_STOPPED * len(sound):
            doubtful = [one for one in sound if one.stopped and one.known == "unknown"]
            return Advice("keep observing", _to_settle(doubtful))
        why = f"it stops {stopped['harmless']} harmless, of {len(sound)} not known to be harmful"
        if retry is None:
            return Advice("keep observing", f"{why}. Run the backtest again, to try tolerances")
        if tolerances := _tolerances(releases, retry):
            why += ". With this setting it stops none of those, and catches as many harmful ones"
            return Advice("set a tolerance", why, _as_toml(service, tolerances))
        false = [one for one in sound if one.stopped and one.wrong]
        return Advice("keep observing", f"{why}. No tolerance mends that. {_to_forgive(false)}")
    if len(waiting) > MOST_WAITING * len(sound):
        why = f"it leaves {len(waiting)} of {len(sound)} waiting"
        return Advice("keep observing", f"{why}. The last: {waiting[-1].reason.rstrip('.')}")
    if stopped["harmful"] < LEAST_CAUGHT * harmful:
        why = f"it catches only {stopped['harmful']} of {harmful} harmful releases"
        return Advice("keep observing", f"{why}. Check that the metrics show what went wrong")
    if len(sound) < FEWEST_RELEASES:
        why = f"It takes {FEWEST_RELEASES} sound releases to tell, and it has had {len(sound)}"
        return Advice("keep observing", why)
    if not stopped["harmful"] and not any(size < float("inf") for size in smallest):
        why = "nothing shows that it would catch a fault. Add metrics of errors and latency"
        return Advice("keep observing", f"{why}, or declare their kinds")
    why = f"it stops {stopped['harmless'] + stopped['unknown']} of {len(sound)} sound releases"
    caught = f", and {stopped['harmful']} of {harmful} harmful ones" if harmful else ""
    # No harm in the past says nothing of the faults that no metric would show.
    return Advice("enforce", f"{why}{caught}. {seen.gaps}".rstrip(". "))
