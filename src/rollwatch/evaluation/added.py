"""What training added: the verdicts that a model changes against the built-in judge."""

from collections import Counter
from collections.abc import Sequence

from rollwatch.core import links
from rollwatch.evaluation.compare import Duel, with_built_in
from rollwatch.evaluation.cost import Costs, is_known_harmless
from rollwatch.evaluation.results import HARMFUL, REAL, Case, Kind
from rollwatch.settings import Settings

SEVERITY = ("healthy", "waiting", "rollback")
STAND_INS: dict[Kind, str] = {
    "injected": "injected faults",
    "window": "quiet windows",
    "launch": "injected harmless launches",
}
RIGHTLY, WRONGLY, UNKNOWN = "rightly", "wrongly", "with no label or outcome to tell"
LOCAL_SERVICE = "http://127.0.0.1:8000"


def is_faulty(case: Case) -> bool | None:
    return True if case.kind in HARMFUL else False if is_known_harmless(case) else None


def how_changed(faulty: bool | None, was: str | None, now: str) -> str:
    if faulty is None:
        return UNKNOWN
    return RIGHTLY if (SEVERITY.index(now) > SEVERITY.index(str(was))) == faulty else WRONGLY


def changed(cases: Sequence[Case]) -> list[Case]:
    """Of real rollouts. The wrong ones come first, and then the newest."""

    def place(one: Case) -> tuple[bool, int]:
        return how_changed(is_faulty(one), one.built_in, one.verdict) != WRONGLY, -one.start

    real = (one for one in cases if one.kind in REAL and one.built_in)
    return sorted((one for one in real if one.verdict != one.built_in), key=place)


def link_to(deployment_id: str, settings: Settings) -> str:
    return (settings.service.public_url or LOCAL_SERVICE) + links.deployment_path(deployment_id)


def _on_stand_ins(cases: Sequence[Case], settings: Settings) -> str:
    counted = Costs.of(with_built_in(cases), settings.gates).pairs
    said = [
        f"{duel.stopped:,} of {duel.cases:,} {words} (the built-in judge: {duel.rival_stopped:,})"
        for kind, words in STAND_INS.items()
        if (duel := Duel.of(counted, kind)).stopped != duel.rival_stopped
    ]
    return f" Of what stands in for real rollouts, it stops {', and '.join(said)}." * bool(said)


def in_words(cases: Sequence[Case], settings: Settings) -> str:
    real = sum(one.kind in REAL and one.built_in is not None for one in cases)
    ways = Counter(how_changed(is_faulty(one), one.built_in, one.verdict) for one in changed(cases))
    more = _on_stand_ins(cases, settings)
    if not real:
        return f"No real rollout was held out, so none shows what training added.{more}"
    if not ways:
        same = f"it gives the built-in judge's verdict on all {real:,} held-out rollouts"
        return f"Training added nothing{' on real rollouts' * bool(more)}: {same}.{more}"
    counts = [
        f"{ways[way]:,} {way}" for way in (RIGHTLY, WRONGLY, UNKNOWN) if ways[way] or way != UNKNOWN
    ]
    return (
        f"Training changed {ways.total():,} of the built-in judge's {real:,} verdicts on held-out "
        f"rollouts: {', '.join(counts)}.{more}"
    )
