"""Features, or anything else, for many deployments at once."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Protocol

from rollwatch.core.dataset import Dataset
from rollwatch.core.progress import track
from rollwatch.core.records import Deployment
from rollwatch.decision.memory import PastMemory
from rollwatch.features.featurized import Featurized
from rollwatch.features.spec import FeatureSpec
from rollwatch.settings import Settings
from rollwatch.training.cache import FeatureCache
from rollwatch.training.featurizing import featurize_one
from rollwatch.training.fingerprints import Fingerprints
from rollwatch.training.parallel import BATCH_SIZE, Result, Work, each_deployment

WITH_FAULTS = "+faults"


class Plan(Protocol):
    """What to featurize. The deployments in `inject` also carry injected faults."""

    @property
    def spec(self) -> FeatureSpec: ...

    @property
    def deployments(self) -> Sequence[Deployment]: ...

    @property
    def inject(self) -> frozenset[str]: ...


def map_deployments(
    work: Work[Result],
    dataset: Dataset,
    deployments: Sequence[Deployment],
    settings: Settings,
    what: str,
) -> list[Result]:
    """`work(dataset, deployment)` for each deployment, in the order given.

    On a Dask cluster `work` travels to the workers, so it must be a module's function or a
    `functools.partial` of one.
    """
    pairs = each_deployment(work, dataset, deployments, settings)
    results = {one.id: result for one, result in track(pairs, what, len(deployments))}
    return [results[deployment.id] for deployment in deployments]


def _featurize(
    spec: FeatureSpec,
    inject: frozenset[str],
    settings: Settings,
    memory: PastMemory,
    dataset: Dataset,
    deployment: Deployment,
) -> Featurized:
    return featurize_one(dataset, deployment, spec, settings, deployment.id in inject, None, memory)


def _keys(dataset: Dataset, plan: Plan, cache: FeatureCache, settings: Settings) -> dict[str, str]:
    """Each deployment's key. An entry with injected faults also serves where none are wanted."""
    fingerprints, keys = Fingerprints(dataset, plan.deployments, PastMemory(dataset, settings)), {}
    for deployment in plan.deployments:
        key = fingerprints.of(deployment)
        with_faults = deployment.id in plan.inject or key + WITH_FAULTS in cache
        keys[deployment.id] = key + WITH_FAULTS if with_faults else key
    return keys


def _compute_missing(
    dataset: Dataset,
    plan: Plan,
    keys: Mapping[str, str],
    cache: FeatureCache,
    settings: Settings,
) -> Iterator[tuple[str, Featurized]]:
    """Yields keys and features, and stores them as it goes, so that a kill loses little."""
    missing = [each for each in plan.deployments if keys[each.id] not in cache]
    inject = frozenset(each.id for each in missing if keys[each.id].endswith(WITH_FAULTS))
    work = partial(_featurize, plan.spec, inject, settings, PastMemory(dataset, settings))
    pairs = track(each_deployment(work, dataset, missing, settings), "features", len(missing))
    pack = {}
    for done, (deployment, features) in enumerate(pairs, start=1):
        pack[keys[deployment.id]] = features
        if len(pack) == BATCH_SIZE or done == len(missing):
            cache.write(pack)
            pack = {}
        yield keys[deployment.id], features


def fill_cache(dataset: Dataset, plan: Plan, settings: Settings) -> int:
    """Computes what the cache lacks, holding little in memory, and says how many that was."""
    cache = FeatureCache(plan.spec, settings)
    keys = _keys(dataset, plan, cache, settings)
    cache.prune(keys.values())
    return sum(1 for _ in _compute_missing(dataset, plan, keys, cache, settings))


def featurize(dataset: Dataset, plan: Plan, settings: Settings) -> dict[str, Featurized]:
    """The features of every planned deployment, from the cache where its series are unchanged."""
    cache = FeatureCache(plan.spec, settings)
    keys = _keys(dataset, plan, cache, settings)
    found = cache.read(keys.values())
    found.update(_compute_missing(dataset, plan, keys, cache, settings))
    return {
        name: found[key] if name in plan.inject else Featurized(found[key].real)
        for name, key in keys.items()
    }
