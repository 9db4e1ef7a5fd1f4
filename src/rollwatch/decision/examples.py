"""A past deployment's features, for training. They include the rules' evidence."""

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment
from rollwatch.decision.evidence import open_stages
from rollwatch.features.examples import Featurized, Injected, generator_for
from rollwatch.features.extractor import ExtraFeaturizer
from rollwatch.features.injection import FAULTS, LAUNCHES, inject
from rollwatch.features.spec import FeatureSpec
from rollwatch.settings import Settings


def featurize_one(
    dataset: Dataset,
    deployment: Deployment,
    spec: FeatureSpec,
    settings: Settings,
    with_changes: bool = False,
    extra: ExtraFeaturizer | None = None,
) -> Featurized:
    """Depends on the deployment's series, `spec`, `settings.decision` and `settings.seed`."""
    rollout = dataset.rollout(deployment)
    extractor, grading = open_stages(spec, rollout, settings.decision, extra)
    real, faults, launches = extractor.signals, [], []
    rng = generator_for(deployment, settings.seed)
    for changes in (FAULTS, FAULTS, LAUNCHES) if with_changes else ():
        if change := inject(rollout, rng, extractor, changes):
            live = change.rollout.live
            extractor.update(live, rollout.control, changed=grading.update(live, rollout.control))
            if not (extractor.signals.steps >= change.onset).any():
                continue
            if changes is FAULTS:
                faults.append(Injected(extractor.signals, change.onset))
            else:
                launches.append(extractor.signals)
    return Featurized(real, tuple(faults), tuple(launches))
