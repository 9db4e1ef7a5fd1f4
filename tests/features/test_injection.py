import numpy as np

from rollwatch.features.examples import Featurized, featurize_one
from rollwatch.features.injection import KINDS, inject
from rollwatch.features.spec import FeatureSpec
from rollwatch.settings import Settings
from tests.support.rollouts import everyday, fleet, rollout_of


def test_a_fault_changes_only_its_series_from_its_onset_and_in_the_bad_direction():
    rollout, rng = rollout_of(**everyday()), np.random.default_rng(0)
    faults = [inject(rollout, rng) for _ in range(80)]
    assert {fault.kind for fault in faults} == set(KINDS)
    assert max(len(fault.series) for fault in faults) > 1
    for fault in faults:
        changed = fault.rollout.live != rollout.live
        assert not changed[:, : fault.onset].any()
        assert tuple(np.flatnonzero(changed.any(axis=1))) == fault.series
        assert rollout.series.index(("shop", "requests")) not in fault.series
        if fault.kind in ("shift", "ramp", "spikes"):
            assert (fault.rollout.live[0] >= rollout.live[0]).all()


def test_nothing_is_injected_where_nothing_could_be_judged():
    assert inject(rollout_of(cpu=([np.nan], [1, 2, 3])), np.random.default_rng(0)) is None


def test_featurizing_repeats_and_survives_its_stored_form():
    dataset, _ = fleet(days=2)
    spec = FeatureSpec(step_seconds=60, families=("melody", "relative"))
    first, second = (
        featurize_one(dataset, dataset.deployments[3], spec, Settings(), inject=True)
        for _ in range(2)
    )
    again = Featurized.from_arrays(second.to_arrays())
    assert again.real.series == first.real.series
    assert [one.onset for one in again.injected] == [one.onset for one in first.injected] != []
    np.testing.assert_array_equal(again.real.values, first.real.values)
    np.testing.assert_array_equal(
        again.injected[1].signals.values, first.injected[1].signals.values
    )
