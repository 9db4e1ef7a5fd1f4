"""Fits contenders and replays them, featurizing each deployment once for all of them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from rollwatch.benchmark.models import contenders
from rollwatch.benchmark.models.detector_rival import detector_scores
from rollwatch.benchmark.models.scenarios import Fold
from rollwatch.core.dataset import Dataset
from rollwatch.core.incidents import Incidents
from rollwatch.core.records import Deployment, Floats
from rollwatch.decision.assessment import Assessment
from rollwatch.decision.judge import Judge
from rollwatch.decision.memory import PastMemory
from rollwatch.decision.stages import Stages
from rollwatch.evaluation.replay import case_of
from rollwatch.evaluation.replay import replay as replay_afresh
from rollwatch.evaluation.results import Case
from rollwatch.evaluation.threshold import FALLBACK, choose, validation_set
from rollwatch.features.featurized import Featurized
from rollwatch.features.spec import FeatureSpec
from rollwatch.models import training
from rollwatch.models.base import Model
from rollwatch.models.bundle import Bundle
from rollwatch.models.catalog import MODELS
from rollwatch.models.methods.baselines import BASELINES
from rollwatch.settings import Settings
from rollwatch.training.batch import map_deployments
from rollwatch.training.featurizing import featurize_one
from rollwatch.training.stacking import train_model

WITH_PRIOR = ", with the prior"
Result = TypeVar("Result")
# Windows of different folds can share an id and differ in length.
Place = tuple[str, int]


class Contender(NamedTuple):
    """Ready to replay deployments at any threshold."""

    replay: Callable[[Sequence[Deployment], float], list[Assessment]]
    own_threshold: float | None = None
    model: Model | None = None


def _extract(
    spec: FeatureSpec,
    settings: Settings,
    memory: PastMemory,
    dataset: Dataset,
    deployment: Deployment,
) -> Stages:
    stages = Stages(spec, memory.rollout(dataset, deployment), settings.decision)
    stages.extractor.finish()
    return stages


def _baseline_scores(name: str, dataset: Dataset, deployment: Deployment) -> Floats:
    return BASELINES[name].scores(dataset.rollout(deployment))


def _by_threshold_alone(scores: Floats, threshold: float) -> Assessment:
    reached = np.flatnonzero(scores >= threshold)
    return Assessment(
        verdict="rollback" if len(reached) else "healthy",
        score=float(scores.max(initial=0.0)),
        threshold=threshold,
        steps=len(scores),
        reason="",
        decided_step=int(reached[0]) if len(reached) else None,
        scores=scores,
        findings=(),
        judged_by="rule",
    )


def _from_scores(
    scores_of: Callable[[Sequence[Deployment]], list[Floats]], own_threshold: float | None = None
) -> Contender:
    def replay(deployments: Sequence[Deployment], threshold: float) -> list[Assessment]:
        return [_by_threshold_alone(scores, threshold) for scores in scores_of(deployments)]

    return Contender(replay, own_threshold)


class Workbench:
    """Features read no labels and nothing after their deployment, so every fold can share them."""

    def __init__(self, dataset: Dataset, names: Iterable[str], settings: Settings) -> None:
        self._dataset, self._settings, self._onset = dataset, settings, Incidents(dataset).onset
        models = [contenders.settings_for(n, settings) for n in names if contenders.is_model(n)]
        classes = [MODELS.load(each.model.name) for each in models]
        # A model that corrects the prior is shown less than the others.
        self._specs = {
            corrects: FeatureSpec.of(
                settings,
                dataset.step_seconds,
                (x for one in classes if one.corrects_prior == corrects for x in one.families),
            )
            for corrects in (False, True)
        }
        self._memory = PastMemory(dataset, settings)
        self._kept: dict[str, dict[Place, object]] = {}
        self._last_hybrid: tuple[Fold, int, Bundle] | None = None

    def _once(
        self,
        what: str,
        work: Callable[[Dataset, Deployment], Result],
        deployments: Sequence[Deployment],
    ) -> list[Result]:
        kept: dict = self._kept.setdefault(what, {})
        new = [one for one in deployments if (one.id, one.end) not in kept]
        results = map_deployments(work, self._dataset, new, self._settings, what)
        kept.update(zip(((one.id, one.end) for one in new), results, strict=True))
        return [kept[one.id, one.end] for one in deployments]

    def _extractors(self, deployments: Sequence[Deployment], corrects: bool) -> list[Stages]:
        work = partial(_extract, self._specs[corrects], self._settings, self._memory)
        return self._once(f"extracting{WITH_PRIOR * corrects}", work, deployments)

    def _featurized(self, plan: training.Plan) -> dict[str, Featurized]:
        """Labelled deployments may be replayed, and keep their extractors. Others keep signals."""
        replayed = {label.deployment_id for label in self._dataset.labels}
        corrects = "prior" in plan.spec.families
        spec, ending = self._specs[corrects], WITH_PRIOR * corrects
        work = partial(featurize_one, spec=spec, settings=self._settings, memory=self._memory)
        hosts = [one for one in plan.deployments if one.id in plan.inject]
        others = [one for one in plan.deployments if one.id not in plan.inject]
        whole = [one for one in others if one.id in replayed]
        plain = [one for one in others if one.id not in replayed]
        features = [
            *self._once(f"injecting faults{ending}", partial(work, with_changes=True), hosts),
            *(Featurized(one.extractor.signals) for one in self._extractors(whole, corrects)),
            *self._once(f"featurizing{ending}", work, plain),
        ]
        return dict(zip((one.id for one in hosts + whole + plain), features, strict=True))

    def _train(self, fold: Fold, settings: Settings) -> Bundle:
        plan = training.plan(fold.dataset, fold.truths, settings)
        return train_model(fold.dataset, fold.truths, self._featurized(plan), settings)

    def _hybrid(self, name: str, fold: Fold, settings: Settings) -> Bundle:
        """The two hybrids are made of the same parts, which are trained once."""
        if self._last_hybrid is None or self._last_hybrid[:2] != (fold, settings.seed):
            self._last_hybrid = fold, settings.seed, self._train(fold, settings)
        bundle = self._last_hybrid[2]
        return replace(bundle, name=name, model=MODELS.load(name)(**vars(bundle.model)))

    def fit(self, name: str, fold: Fold, settings: Settings) -> Contender:
        if name in BASELINES:
            scores_of = partial(self._once, name, partial(_baseline_scores, name))
            return _from_scores(scores_of, BASELINES[name].threshold)
        if name == contenders.DETECTOR:
            return _from_scores(detector_scores(self._dataset, fold, settings))
        settings = contenders.settings_for(name, settings)
        hybrid = name in contenders.HYBRIDS
        bundle = self._hybrid(name, fold, settings) if hybrid else self._train(fold, settings)

        def replay(deployments: Sequence[Deployment], threshold: float) -> list[Assessment]:
            judge = Judge(replace(bundle, threshold=threshold), settings.decision)
            if bundle.detector is not None:
                # It depends on the fit, so no shared extraction can hold it.
                return list(replay_afresh(judge, self._dataset, deployments, settings).values())
            return [
                judge.resume(each).assessment
                for each in self._extractors(deployments, bundle.model.corrects_prior)
            ]

        return Contender(
            replay, bundle.threshold if bundle.model.corrects_prior else None, bundle.model
        )

    def measure(self, contender: Contender, fold: Fold, settings: Settings) -> list[Case]:
        """Chooses the threshold as the pipeline does, and replays the fold's tested deployments."""
        threshold = contender.own_threshold
        to_budget = settings.evaluation.false_rollback_budget is not None and not contender.model
        if threshold is None or to_budget:
            chosen = validation_set(fold.dataset, fold.truths, settings)
            replayed = contender.replay([one.deployment for one in chosen], FALLBACK)
            scores = np.array([assessment.score for assessment in replayed])
            kinds = [one.kind for one in chosen]
            threshold = choose(kinds, scores, settings.evaluation, contender.model).threshold
        assessments = contender.replay([one.deployment for one in fold.tested], threshold)
        return [
            case_of(one, kind, assessment, self._onset(one))
            for (one, kind), assessment in zip(fold.tested, assessments, strict=True)
        ]
