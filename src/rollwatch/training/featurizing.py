"""A past deployment's features, for training. They include the judge's evidence."""

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment
from rollwatch.decision.memory import PastMemory
from rollwatch.decision.stages import Stages
from rollwatch.features.extractor import ExtraFeaturizer
from rollwatch.features.featurized import Featurized, Injected, generator_for
from rollwatch.features.spec import FeatureSpec
from rollwatch.settings import Settings
from rollwatch.training.injection import FAULTS, LAUNCHES, inject


def featurize_one(
    dataset: Dataset,
    deployment: Deployment,
    spec: FeatureSpec,
    settings: Settings,
    with_changes: bool = False,
    extra: ExtraFeaturizer | None = None,
    memory: PastMemory | None = None,
) -> Featurized:
    """Depends on its series and its memory, `spec`, `settings.decision` and `settings.seed`."""
    rollout = (memory or PastMemory(dataset, settings)).rollout(dataset, deployment)
    stages = Stages(spec, rollout, settings.decision, extra)
    extractor = stages.extractor
    real, faults, launches = extractor.signals.copy(), [], []
    rng = generator_for(deployment, settings.seed)
    for changes in (FAULTS, FAULTS, LAUNCHES) if with_changes else ():
        if change := inject(rollout, rng, extractor, changes):
            stages.update(change.rollout.live, rollout.control)
            if not (extractor.signals.steps >= change.onset).any():
                continue
            if changes is FAULTS:
                faults.append(Injected(extractor.signals.copy(), change.onset, change.kind))
            else:
                launches.append(extractor.signals.copy())
    return Featurized(real, tuple(faults), tuple(launches))
