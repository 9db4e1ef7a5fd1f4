from dataclasses import replace

import pytest

from rollwatch.evaluation import origins
from rollwatch.labels.truth import assign
from rollwatch.lake import splits
from rollwatch.settings import Settings
from tests.support.small_fleet import small_fleet

SETTINGS = Settings()


def learned(dataset):
    return [one for one in dataset.deployments if one.split != "test"]


@pytest.fixture(scope="module")
def fleet():
    whole = small_fleet(("a", "b"))
    free = tuple(replace(one, fixed_split=False) for one in whole.deployments)
    return replace(whole, deployments=free)


def test_each_fit_learns_from_all_that_lies_before_its_origin(fleet):
    found = origins.earlier(fleet, assign(fleet, SETTINGS), SETTINGS)
    fits = [*found.values(), origins.before(fleet, "test"), origins.for_serving(fleet)]
    for fit, count in zip(fits, (15, 24, 32, 40), strict=True):
        assert {one.id for one in learned(fit)} == {f"{x}-{n}" for x in "ab" for n in range(count)}


def test_no_fit_sees_a_test_split_that_the_user_fixed():
    fixed = small_fleet(("a",))
    assert origins.keeps_test(fixed)
    assert [one.id for one in learned(origins.for_serving(fixed))] == [f"a-{n}" for n in range(32)]


def test_an_origin_with_no_fault_to_judge_is_not_fitted(fleet):
    unlabelled = replace(fleet, labels=(), incidents=())
    assert origins.earlier(unlabelled, {}, SETTINGS) == {}
    ended = [replace(x, outcome="rolled_back") if x.id == "a-27" else x for x in fleet.deployments]
    suspected = replace(unlabelled, deployments=tuple(ended))
    assert [*origins.earlier(suspected, {}, SETTINGS)] == ["validation"]


@pytest.mark.parametrize("faults", [slice(15), slice(-15, None), slice(0, 75, 5)])
def test_fifteen_labelled_faults_are_enough_for_a_comparison_wherever_they_lie(fleet, faults):
    faulty = {one.id for one in sorted(fleet.deployments, key=lambda one: one.start)[faults]}
    labels = tuple(replace(one, score=3 * (one.deployment_id in faulty)) for one in fleet.labels)
    dataset = splits.assign(replace(fleet, labels=labels))
    earlier = origins.earlier(dataset, assign(dataset, SETTINGS), SETTINGS)
    first, *_ = *earlier.values(), origins.before(dataset, "test")
    assert len(faulty - {one.id for one in learned(first)}) >= SETTINGS.gates.min_faults
