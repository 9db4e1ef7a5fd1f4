"""A challenger against the champion, on the same deployments."""

from rollwatch.evaluation.figures import Outcomes, counts_of
from rollwatch.evaluation.results import Comparison, Evaluation
from rollwatch.settings.root import Settings


def compare(challenger: Evaluation, champion: Evaluation, settings: Settings) -> Comparison:
    """Compares by paired bootstrap, on the cases that both evaluations hold.

    Each evaluation leaves out what its model was fitted or thresholded on, so these cases are
    new to both.
    """
    theirs = {(case.id, case.kind): case for case in champion.cases}
    shared = [case for case in challenger.cases if (case.id, case.kind) in theirs]
    per_week = challenger.deployments_per_week
    new = Outcomes(shared, per_week)
    old = Outcomes([theirs[case.id, case.kind] for case in shared], per_week)
    return Comparison(
        confidence=settings.evaluation.confidence,
        challenger=new.figures(),
        champion=old.figures(),
        differences=new.ahead_of(old, settings),
        **counts_of(shared),
    )
