"""Measures a model by replaying deployments that it has never met."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from rollwatch.core.dataset import Dataset
from rollwatch.core.incidents import Incidents
from rollwatch.core.records import Split, Truth, is_window
from rollwatch.decision.judge import Judge
from rollwatch.evaluation import held_out
from rollwatch.evaluation.figures import Outcomes, by_service, counts_of
from rollwatch.evaluation.gross import probe
from rollwatch.evaluation.origins import Fits
from rollwatch.evaluation.replay import Trial, replay_trials
from rollwatch.evaluation.results import HARMFUL, Case, Evaluation
from rollwatch.models.bundle import Bundle
from rollwatch.numerics.reliability import reliability
from rollwatch.settings import Settings


def _cases(
    bundle: Bundle,
    dataset: Dataset,
    truths: Mapping[str, Truth],
    settings: Settings,
    split: Split,
    known: Collection[str],
    most_injected: int,
) -> list[Case]:
    told = held_out.labelled(dataset, truths, split) + held_out.suspects(dataset, split, settings)
    chosen = [one for one in told if one.deployment.id not in known]
    without = {*known, *(one.id for one, _ in told)}
    chosen += held_out.unlabelled(dataset, split, settings, without)
    sound = [one for one, kind in chosen if kind not in HARMFUL]
    hosts, onset = (
        {one.id for one in held_out.sample(sound, most_injected)},
        Incidents(dataset).onset,
    )
    trials = {one.id: Trial(kind, onset(one), True, one.id in hosts) for one, kind in chosen}
    weekly = held_out.weekly_weights(dataset, split, settings)
    weights = {"unlabelled": held_out.unlabelled_weight(dataset, split, settings, without)}
    return [
        one.model_copy(
            update={"per_week": weekly.get(one.kind, 0.0), "weight": weights.get(one.kind, 1.0)}
        )
        for one in replay_trials(Judge(bundle, settings.decision), dataset, trials, settings)
    ]


def _earlier_cases(
    fits: Fits, dataset: Dataset, truths: Mapping[str, Truth], settings: Settings
) -> list[Case]:
    """Only real rollouts: the test split has all the stand-ins that a gate needs."""
    cases = []
    for split, fit in fits.items():
        if split != "test":
            since = fit.known_until if split == "train" else 0
            early = {
                one.id for one in dataset.deployments if is_window(one.id) or one.start < since
            }
            cases += _cases(fit, dataset, truths, settings, split, fit.seen | early, 0)
    return cases


def measured(
    bundle: Bundle,
    dataset: Dataset,
    settings: Settings,
    cases: Sequence[Case],
    earlier: Sequence[Case] = (),
    split: Split = "test",
) -> Evaluation:
    """The figures of cases that have been replayed."""
    kinds = Counter(one.kind for one in (*cases, *earlier))
    enough = min(kinds["faulty"], kinds["healthy"]) >= settings.evaluation.min_faults
    by_people = [case for case in cases if case.kind in ("faulty", "healthy")]
    truth, scores = [c.kind == "faulty" for c in by_people], [c.score for c in by_people]
    return Evaluation(
        model=bundle.name,
        split=split,
        threshold=Judge(bundle, settings.decision).threshold,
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
        earlier=tuple(earlier),
        **counts_of(cases),
    )


def evaluate(
    bundle: Bundle,
    dataset: Dataset,
    truths: Mapping[str, Truth],
    settings: Settings,
    split: Split = "test",
) -> Evaluation:
    """One split, less whatever the bundle was fitted or thresholded on."""
    most = settings.evaluation.max_injected
    cases = _cases(bundle, dataset, truths, settings, split, bundle.seen, most)
    return measured(bundle, dataset, settings, cases, split=split)


def evaluate_version(
    bundle: Bundle, fits: Fits, dataset: Dataset, truths: Mapping[str, Truth], settings: Settings
) -> Evaluation:
    """All that the gates ask of a bundle that is to serve. `fits` are its rolling origins."""
    tested, most = fits.get("test", bundle), settings.evaluation.max_injected
    cases = _cases(tested, dataset, truths, settings, "test", tested.seen, most)
    earlier = _earlier_cases(fits, dataset, truths, settings)
    more = {"refitted": "test" in fits, "gross": probe(bundle, dataset, truths, settings)}
    return measured(bundle, dataset, settings, cases, earlier).model_copy(update=more)
