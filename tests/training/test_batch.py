import os
import time
from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset, OwnSeries
from rollwatch.core.records import Deployment, Label, ServiceFrame
from rollwatch.core.time import WEEK
from rollwatch.features.spec import FeatureSpec
from rollwatch.models.training import Plan
from rollwatch.settings import Settings
from rollwatch.training.batch import featurize, fill_cache, map_deployments
from rollwatch.training.featurizing import featurize_one
from rollwatch.training.fingerprints import RunningHash

STEP = 3_600
FIRST = 480_000
SERVICES = ("cart", "search")


@pytest.fixture
def settings(tmp_path):
    return Settings(home=tmp_path)


def fleet(steps=600, change=lambda values: None, own=None):
    """A deployment of each service every 50 steps. More steps leave the first as they are."""
    frames = []
    for seed, service in enumerate(SERVICES):
        values = np.random.default_rng(seed).normal(100, 5, (steps, 3)).T.copy()
        if service == "cart":
            change(values)
        frames.append(ServiceFrame(service, ("cpu", "errors", "latency"), FIRST, STEP, values))
    deployments = [
        Deployment(f"{service}{at}", (service,), (FIRST + at) * STEP, (FIRST + at + 10) * STEP)
        for at in range(100, steps - 10, 50)
        for service in SERVICES
    ]
    return Dataset.of(frames, deployments=deployments, own=own or {})


def plan(dataset, settings, inject=("cart100",)):
    spec = FeatureSpec.of(settings, STEP, ["relative"])
    return Plan(spec, dataset.deployments, frozenset(inject))


def computed(dataset, settings, **options):
    return fill_cache(dataset, plan(dataset, settings, **options), settings)


def assert_as_without_a_cache(dataset, settings, **options):
    work = plan(dataset, settings, **options)
    found = featurize(dataset, work, settings)
    assert list(found) == [one.id for one in dataset.deployments]
    for one in dataset.deployments:
        expected = featurize_one(dataset, one, work.spec, settings, one.id in work.inject)
        np.testing.assert_equal(found[one.id].to_arrays(), expected.to_arrays())


def test_cached_features_equal_fresh_ones(settings):
    assert_as_without_a_cache(fleet(), settings)
    assert computed(fleet(), settings) == 0
    assert_as_without_a_cache(fleet(), settings)


def test_appended_rows_and_deployments_cost_only_the_new_deployments(settings):
    assert computed(fleet(600), settings) == 20
    assert computed(fleet(650), settings) == 2
    assert_as_without_a_cache(fleet(650), settings)


def test_a_release_that_is_listed_late_redoes_those_whose_history_it_lies_in(settings):
    dataset = fleet()
    computed(dataset, settings)
    last = dataset.deployments[-1]
    failed = replace(
        last, id="late", start=last.start - 900, end=last.start - 600, outcome="failed"
    )
    dataset = replace(dataset, deployments=(*dataset.deployments, failed))
    assert computed(dataset, settings) == 2
    assert_as_without_a_cache(dataset, settings)


@pytest.mark.parametrize("value", [100.0, np.nan])
def test_a_revised_point_redoes_just_the_deployments_that_read_or_remember_it(settings, value):
    def revise(values):
        values[1, 205] = value

    computed(fleet(), settings)
    since = [at for at in range(100, 590, 50) if at + 10 > 205]
    assert computed(fleet(change=revise), settings) == len(since) == 8
    assert_as_without_a_cache(fleet(change=revise), settings)


def test_whatever_features_depend_on_is_in_their_key(settings):
    dataset = fleet()
    computed(dataset, settings)
    rest, last = dataset.deployments[:-2] + dataset.deployments[-1:], dataset.deployments[-2]
    labelled = replace(dataset, labels=(Label("cart450", "ann", 3),))
    assert computed(labelled, settings) == 2
    pods = ServiceFrame("cart", ("cpu",), FIRST + 550, STEP, np.ones((1, 10)))
    for changed in (replace(last, metadata={"size": 2.0}), replace(last, end=last.end + STEP)):
        assert computed(replace(dataset, deployments=(changed, *rest)), settings) == 1
    for own in (OwnSeries(live={"cart": pods}), OwnSeries(control={"cart": pods})):
        assert computed(fleet(own={last.id: own}), settings) == 1
    assert computed(dataset, settings.changed(seed=1)) == 20
    assert computed(dataset, settings.changed(decision={"warmup_steps": 2})) == 20
    assert computed(dataset, settings, inject=["search150"]) == 1
    assert_as_without_a_cache(dataset, settings, inject=["search150"])


def test_a_range_hash_sees_order_in_time_and_among_metrics():
    values = np.arange(12.0).reshape(3, 4)

    def hashed(values, first=0):
        return RunningHash(ServiceFrame("s", ("a", "b", "c"), first, 60, values)).between(-9, 9)

    padded = np.hstack([np.full((3, 2), np.nan), values])
    assert hashed(padded, first=-2) == hashed(values)
    variants = [values, values[::-1], values[:, ::-1], -values]
    assert len({*map(hashed, variants), hashed(values, first=1)}) == 5


@pytest.mark.parametrize("pattern", ["*.safetensors", "*.json"])
def test_a_damaged_cache_is_computed_again(settings, pattern):
    computed(fleet(), settings)
    for file in (settings.home / "cache").rglob(pattern):
        file.write_bytes(file.read_bytes()[:-20] + b"x" * 20)
    assert_as_without_a_cache(fleet(), settings)
    assert computed(fleet(), settings) == 0


def test_old_packs_go_unless_they_are_in_use(settings):
    computed(fleet(), settings)
    computed(fleet(), settings.changed(seed=1))
    for file in (settings.home / "cache").rglob("*.*"):
        os.utime(file, (time.time() - 3 * WEEK,) * 2)
    assert computed(fleet(), settings) == 0
    assert len(list((settings.home / "cache").rglob("*.safetensors"))) == 1


def test_results_keep_the_order_given_and_errors_reach_the_caller(settings):
    dataset = fleet()
    backwards = dataset.deployments[::-1]
    ids = map_deployments(lambda _, one: one.id, dataset, backwards, settings, "naming")
    assert ids == [one.id for one in backwards]
    with pytest.raises(KeyError, match="absent"):
        map_deployments(lambda _, one: one.metadata["absent"], dataset, backwards, settings, "")


def test_a_dask_cluster_gives_the_same_features(settings):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster:
        on_dask = settings.changed(stores={"dask_scheduler": cluster.scheduler_address})
        assert_as_without_a_cache(fleet(), on_dask)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) == 2
