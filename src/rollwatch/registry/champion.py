"""The champion's verdicts on a challenger's cases, none of them from a fit that knew the case."""

from collections.abc import Mapping, Sequence

from rollwatch.core.dataset import Dataset
from rollwatch.core.incidents import Incidents
from rollwatch.core.records import Truth
from rollwatch.decision.judge import Judge
from rollwatch.evaluation.evaluate import measured
from rollwatch.evaluation.gross import probe
from rollwatch.evaluation.replay import Trial, replay_trials
from rollwatch.evaluation.results import Case, Evaluation
from rollwatch.models.bundle import Bundle
from rollwatch.registry.learned import Learned
from rollwatch.settings import Settings


def _key(case: Case) -> tuple[str, int, str | None]:
    return case.id, case.start, case.change


def _with_verdict(case: Case, other: Case) -> Case:
    """The kind follows today's labels. A stored verdict keeps the built-in one that it met."""
    said = {"score": other.score, "verdict": other.verdict, "delay": other.delay}
    return case.model_copy(update=said | {"built_in": other.built_in or case.built_in})


def _replayed(
    bundle: Bundle, cases: Sequence[Case], dataset: Dataset, settings: Settings
) -> list[Case]:
    held, onset = {one.id: one for one in dataset.deployments}, Incidents(dataset).onset
    learned = Learned(bundle, settings)
    hosts = {one.deployment_id for one in cases if one.change}
    trials = {
        one.id: Trial(one.kind, onset(held[one.id]), False, one.id in hosts)
        for one in cases
        if one.id in held and held[one.id] not in learned and not one.change
    }
    return replay_trials(Judge(bundle, settings.decision), dataset, trials, settings)


def evaluate_champion(
    bundle: Bundle,
    stored: Evaluation | None,
    challenger: Evaluation,
    dataset: Dataset,
    truths: Mapping[str, Truth],
    settings: Settings,
) -> Evaluation:
    """What it has learned from is taken from its own evaluation, or else left out."""
    kept = (
        one for one in (stored.every_case if stored else ()) if one.deployment_id in bundle.seen
    )
    replayed = _replayed(bundle, challenger.every_case, dataset, settings)
    said = {_key(one): one for one in (*kept, *replayed)}

    def own(cases: Sequence[Case]) -> list[Case]:
        return [_with_verdict(one, said[_key(one)]) for one in cases if _key(one) in said]

    found = measured(bundle, dataset, settings, own(challenger.cases), own(challenger.earlier))
    return found.model_copy(update={"gross": probe(bundle, dataset, truths, settings)})
