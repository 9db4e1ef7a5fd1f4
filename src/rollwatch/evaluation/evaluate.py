"""Measures a model by replaying deployments that it has never met."""

from collections.abc import Mapping

from rollwatch.core.dataset import Dataset
from rollwatch.core.incidents import Incidents
from rollwatch.core.records import Split, Truth
from rollwatch.decision.judge import Judge
from rollwatch.evaluation import held_out
from rollwatch.evaluation.figures import Outcomes, by_service, counts_of
from rollwatch.evaluation.replay import case_of, replay, replay_injected
from rollwatch.evaluation.results import Evaluation
from rollwatch.models.bundle import Bundle
from rollwatch.models.windows import is_window
from rollwatch.numerics.reliability import reliability
from rollwatch.settings import Settings


def evaluate(
    bundle: Bundle,
    dataset: Dataset,
    truths: Mapping[str, Truth],
    settings: Settings,
    split: Split = "test",
    exclude: frozenset[str] = frozenset(),
    inject: bool = False,
) -> Evaluation:
    """Leaves out `exclude`, and whatever the bundle was fitted or thresholded on.

    A provisional model, or one with too few labelled faults to be measured on, also meets
    injected faults. `inject` asks for those regardless, to compare with such a model.
    """
    known = bundle.seen | exclude
    labelled = [
        one for one in held_out.labelled(dataset, truths, split) if one.deployment.id not in known
    ]
    faults = sum(one.kind == "faulty" for one in labelled)
    provisional = (
        bundle.provisional or min(faults, len(labelled) - faults) < settings.evaluation.min_faults
    )
    inject = inject or provisional
    taken = known | {one.deployment.id for one in labelled}
    chosen = labelled + [
        one
        for one in held_out.unlabelled(dataset, split, settings, without=taken)
        if inject or not is_window(one.deployment.id)
    ]
    judge, onset = Judge(bundle, settings.decision), Incidents(dataset).onset
    assessments = replay(judge, dataset, [one.deployment for one in chosen], settings)
    cases = [case_of(one, kind, assessments[one.id], onset(one)) for one, kind in chosen]
    by_people = cases[: len(labelled)]
    if inject:
        sound = (one for one, kind in chosen if kind != "faulty")
        hosts = held_out.sample(sound, settings.evaluation.max_injected)
        cases += replay_injected(judge, dataset, hosts, settings)
    per_week = held_out.deployments_per_week(dataset, split)
    truth, scores = [c.kind == "faulty" for c in by_people], [c.score for c in by_people]
    return Evaluation(
        model=bundle.name,
        split=split,
        threshold=judge.threshold,
        threshold_basis=(
            "It is set by decision.threshold."
            if settings.decision.threshold
            else bundle.threshold_basis
        ),
        data_version=dataset.version,
        provisional=provisional,
        deployments_per_week=per_week,
        confidence=settings.evaluation.confidence,
        figures=Outcomes(cases, per_week).with_intervals(settings),
        services=by_service(cases),
        reliability=tuple(reliability(truth, scores)) if by_people else (),
        cases=tuple(cases),
        **counts_of(cases),
    )
