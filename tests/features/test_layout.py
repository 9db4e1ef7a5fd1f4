import numpy as np

from rollwatch.core.records import SeriesKey
from rollwatch.features.layout import Layout
from rollwatch.features.pooling import Pooled


def pooled(values, **metadata):
    series = tuple(SeriesKey(*name.split("/")) for name in values)
    return Pooled(series, ("x",), np.array([[[v] for v in values.values()]], np.float32), metadata)


def fitted():
    past = [
        pooled({"a/cpu": 1, "a/disk": 10}, hosts=2, kind="canary", commit=f"c{i}") for i in range(5)
    ]
    return Layout.fit([*past, pooled({"b/cpu": 7}, hosts=8, kind="rare")], ["x"])


def test_services_meet_by_maximum_and_absent_values_get_the_training_mean():
    layout = Layout.from_json(fitted().to_json())
    assert layout.names == ["cpu:x", "disk:x", "hosts", "kind=canary"]
    new = pooled({"a/cpu": 2, "b/cpu": 5, "c/cpu": np.nan, "a/unheard": 99}, kind="blue")
    assert layout.matrix(new).tolist() == [[5, 10, 3, 0]]


def test_a_number_in_metadata_may_come_as_text():
    assert fitted().matrix(pooled({"a/cpu": 1}, hosts="4"))[0, 2] == 4


def test_a_contribution_goes_to_the_series_that_supplied_the_value():
    new = pooled({"a/cpu": 2, "b/cpu": 5, "a/disk": 1})
    assert fitted().shares(new, 0, np.array([3.0, -1, 9, 9])).tolist() == [0, 3, 0]
