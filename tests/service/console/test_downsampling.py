import json

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rollwatch.service.console.downsampling import BUCKETS, line, thinned

series = arrays(float, st.integers(0, 200), elements=st.just(np.nan) | st.floats(-1e9, 1e9))


@given(series, st.integers(1, 20))
def test_each_bucket_keeps_its_extremes_or_its_gap(values, buckets):
    places = thinned(values, buckets)

    assert places == sorted(set(places)) and len(places) <= 2 * buckets
    size = max(-(-len(values) // buckets), 1)
    for start in range(0, len(values), size):
        present = [value for value in values[start : start + size] if not np.isnan(value)]
        kept = [values[place] for place in places if start <= place < start + size]
        assert {min(present), max(present)} <= set(kept) if present else np.isnan(kept[0])


@given(st.integers(0, 44_639), st.sampled_from([-9.0, 9.0]))
def test_a_one_step_spike_in_a_month_keeps_its_time_and_value(step, spike):
    values = np.sin(np.arange(44_640) / 200)
    values[step] = spike

    drawn = line(values, 1000, 60, 0, 10**10)

    assert len(drawn["time"]) <= 2 * BUCKETS
    assert drawn["time"][drawn["value"].index(spike)] == (1000 + step) * 60


def test_a_close_view_has_every_step_as_strict_json():
    values = np.array([0, 1, 2, np.nan, np.inf, 5, 6, 7.0])

    drawn = json.loads(json.dumps(line(values, 10, 60, 720, 840), allow_nan=False))

    assert drawn == {"time": [660, 720, 780, 840, 900], "value": [1, 2, None, None, 5]}
    assert (
        line(values, 10, 60, 0, 60) == line(values, 10, 60, 9000, 9060) == {"time": [], "value": []}
    )
