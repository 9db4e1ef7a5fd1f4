"""A model against a rival on the same cases: the champion, or the built-in judge."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from rollwatch.evaluation.figures import SHARES, WEEKLY, Outcomes, counts_of
from rollwatch.evaluation.results import HARMFUL, Case, Comparison, Kind
from rollwatch.settings.root import Settings

Pairs = Sequence[tuple[Case, Case]]


def with_champion(challenger: Sequence[Case], champion: Sequence[Case]) -> Pairs:
    theirs = {(case.id, case.kind): case for case in champion}
    return [(case, other) for case in challenger if (other := theirs.get((case.id, case.kind)))]


def with_built_in(cases: Sequence[Case]) -> Pairs:
    return [
        (one, one.model_copy(update={"verdict": one.built_in})) for one in cases if one.built_in
    ]


def built_in_figures(cases: Sequence[Case]) -> dict[str, float]:
    """Those that need only its verdicts, since its scores and delays are not kept."""
    found = Outcomes([rival for _, rival in with_built_in(cases)]).figures()
    return {name: found[name] for name in (*SHARES, *WEEKLY, "precision", "f1") if name in found}


def compare(pairs: Pairs, settings: Settings) -> Comparison:
    """By paired bootstrap. The pairs are only some of a week's rollouts, so no figure is weekly."""
    new, old = (Outcomes([pair[side] for pair in pairs]) for side in (0, 1))
    new.per_week[:] = old.per_week[:] = 0
    return Comparison(
        confidence=settings.evaluation.confidence,
        challenger=new.figures(),
        champion=old.figures(),
        differences=new.ahead_of(old, settings),
        **counts_of([case for case, _ in pairs]),
    )


class Duel(NamedTuple):
    """The verdicts of a model and of its rival on one group of cases."""

    cases: int
    stopped: int
    rival_stopped: int
    worse: int
    """The cases that only the model got wrong."""
    better: int

    @classmethod
    def of(cls, pairs: Pairs, *kinds: Kind) -> "Duel":
        said = [
            (case.verdict == "rollback", rival.verdict == "rollback", case.kind in HARMFUL)
            for case, rival in pairs
            if case.kind in kinds or not kinds
        ]
        return cls(
            cases=len(said),
            stopped=sum(own for own, _, _ in said),
            rival_stopped=sum(rival for _, rival, _ in said),
            worse=sum(own != right == rival for own, rival, right in said),
            better=sum(own == right != rival for own, rival, right in said),
        )


def duels_by_change(pairs: Pairs, kind: Kind) -> dict[str, Duel]:
    groups = defaultdict(list)
    for case, rival in pairs:
        if case.change and case.kind == kind:
            groups[case.change].append((case, rival))
    return {name: Duel.of(own) for name, own in sorted(groups.items())}
