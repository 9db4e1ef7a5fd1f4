"""A model against a rival on the same cases: the champion, the built-in judge or a z-score."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rollwatch.evaluation.figures import SOUND, Outcomes, counts_of
from rollwatch.evaluation.results import HARMFUL, REAL, Case, Comparison, Evaluation, Kind
from rollwatch.settings.root import Settings

Pairs = Sequence[tuple[Case, Case]]


def with_champion(challenger: Evaluation, champion: Evaluation) -> Pairs:
    """Each evaluation leaves out what its model has seen, so the shared cases are new to both."""
    theirs = {(case.id, case.kind): case for case in champion.cases}
    return [
        (case, other) for case in challenger.cases if (other := theirs.get((case.id, case.kind)))
    ]


def with_built_in(cases: Sequence[Case]) -> Pairs:
    return [
        (one, one.model_copy(update={"verdict": one.built_in})) for one in cases if one.built_in
    ]


def with_largest_z(cases: Sequence[Case]) -> Pairs:
    """It has no threshold of its own, so it may stop as many sound rollouts as the model does."""
    scored = [(one, one.largest_z) for one in cases if one.largest_z is not None]
    sound = sorted((z for one, z in scored if one.kind in SOUND), reverse=True)
    stopped = sum(one.verdict == "rollback" for one, _ in scored if one.kind in SOUND)
    line = [*sound, 0.0][stopped]
    changes = ({"score": z, "verdict": "rollback" if z > line else "healthy"} for _, z in scored)
    return [(one, one.model_copy(update=to)) for (one, _), to in zip(scored, changes, strict=True)]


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

    @property
    def loss(self) -> float:
        return (self.worse - self.better) / max(self.cases, 1)

    @property
    def chance(self) -> float:
        """Of losing this many of the disagreements or more, were the two as good (a sign test)."""
        from scipy.special import bdtr

        return float(bdtr(self.better, self.worse + self.better, 0.5))


def _duels(pairs: Pairs, groups_of: Callable[[Case], Sequence[str]]) -> dict[str, Duel]:
    groups = defaultdict(list)
    for pair in pairs:
        for name in groups_of(pair[0]):
            groups[name].append(pair)
    return {name: Duel.of(own) for name, own in sorted(groups.items())}


def duels_by_change(pairs: Pairs, kind: Kind) -> dict[str, Duel]:
    return _duels(pairs, lambda case: [case.change] if case.change and case.kind == kind else [])


def with_known_ending(pairs: Pairs) -> Pairs:
    """Stopping a rollout that has neither a label nor an outcome may be right or wrong."""
    return [pair for pair in pairs if pair[0].kind != "unlabelled" or pair[0].succeeded]


def duels_by_service(pairs: Pairs) -> dict[str, Duel]:
    """On real rollouts."""
    return _duels(
        with_known_ending(pairs),
        lambda case: sorted(set(case.services)) if case.kind in REAL else [],
    )
