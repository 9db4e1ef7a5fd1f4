"""Measures a model by replaying deployments that it has never met."""

from collections.abc import Mapping

from rollwatch.core.dataset import Dataset
from rollwatch.core.incidents import Incidents
from rollwatch.core.records import Split, Truth
from rollwatch.decision.judge import Judge
from rollwatch.evaluation import held_out
from rollwatch.evaluation.compare import compare, with_largest_z
from rollwatch.evaluation.figures import Outcomes, by_service, counts_of
from rollwatch.evaluation.replay import Trial, replay_trials
from rollwatch.evaluation.results import HARMFUL, Evaluation
from rollwatch.models.bundle import Bundle
from rollwatch.numerics.reliability import reliability
from rollwatch.settings import Settings

# Unlabelled rollouts that the rivals also judge. More would only take longer.
MOST_COMPARED = 500


def evaluate(
    bundle: Bundle,
    dataset: Dataset,
    truths: Mapping[str, Truth],
    settings: Settings,
    split: Split = "test",
    exclude: frozenset[str] = frozenset(),
    with_rivals: bool = True,
) -> Evaluation:
    """Leaves out `exclude`, and whatever the bundle was fitted or thresholded on."""
    known = bundle.seen | exclude
    told = held_out.labelled(dataset, truths, split) + held_out.suspects(dataset, split, settings)
    chosen = [one for one in told if one.deployment.id not in known]
    rest = held_out.unlabelled(dataset, split, settings, known | {one.id for one, _ in told})
    sound = [one for one, kind in chosen + rest if kind not in HARMFUL]
    hosts = {one.id for one in held_out.sample(sound, settings.evaluation.max_injected)}
    compared = hosts | {one.id for one, _ in chosen}
    compared |= {one.id for one in held_out.sample((one for one, _ in rest), MOST_COMPARED)}
    judge, onset = Judge(bundle, settings.decision), Incidents(dataset).onset
    trials = {
        one.id: Trial(kind, onset(one), with_rivals and one.id in compared, one.id in hosts)
        for one, kind in chosen + rest
    }
    weights = held_out.weekly_weights(dataset, split, settings)
    cases = [
        case.model_copy(update={"per_week": weights.get(case.kind, 0.0)})
        for case in replay_trials(judge, dataset, trials, settings)
    ]
    counts = counts_of(cases)
    enough = min(counts["faulty"], counts["healthy"]) >= settings.evaluation.min_faults
    by_people = [case for case in cases if case.kind in ("faulty", "healthy")]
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
        provisional=bundle.provisional or not enough,
        deployments_per_week=held_out.deployments_per_week(dataset, split),
        confidence=settings.evaluation.confidence,
        figures=Outcomes(cases).with_intervals(settings),
        services=by_service(cases),
        reliability=tuple(reliability(truth, scores)) if by_people else (),
        cases=tuple(cases),
        largest_z=compare(with_largest_z(cases), settings) if with_rivals else None,
        **counts,
    )
