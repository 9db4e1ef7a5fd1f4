"""Chooses among trained candidates. A dearer one must be clearly better than the best so far."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from rollwatch.errors import TooLittleDataError
from rollwatch.evaluation.results import Candidate, Slate
from rollwatch.settings import Settings
from rollwatch.steps.slate.branch import Branch, measure_in
from rollwatch.steps.slate.candidate import error_of


def _basis(winner: Candidate, trained: Sequence[Candidate], measure: str | None) -> str:
    if len(trained) == 1:
        return f"{winner.name} goes on, as the only one that was trained."
    if measure is None:
        return f"{winner.name} goes on as the cheapest: validation has too few faults to compare."
    if winner.rival:
        return f"{winner.name} goes on: it is clearly better than {winner.rival}, which is cheaper."
    return f"{winner.name} goes on: it is the cheapest, and no other is clearly better."


def select(
    candidates: Sequence[Candidate], folders: Mapping[str, Path], branch: Branch, settings: Settings
) -> Slate:
    """`candidates` come cheapest first."""
    trained = [one for one in candidates if not one.problem]
    if not trained:
        # Too little data skips a branch, and must not hide another candidate's real fault.
        raise error_of(min(candidates, key=lambda one: one.error == TooLittleDataError.__name__))
    leader, measure = trained[0], measure_in(trained[0].figures)
    one_sided = settings.changed(evaluation={"confidence": 2 * settings.gates.confidence - 1})
    shown = {one.name: one for one in candidates}
    for one in trained[1:] if measure else ():
        gain = branch.gain(folders[one.name], folders[leader.name], str(measure), one_sided)
        shown[one.name] = one.model_copy(update={"gain": gain, "rival": leader.name})
        if gain.low > 0:
            leader = shown[one.name]
    basis = _basis(leader, trained, measure)
    return Slate(winner=leader.name, measure=measure, basis=basis, candidates=(*shown.values(),))
