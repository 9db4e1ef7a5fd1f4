import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rollwatch.numerics import ranges
from rollwatch.numerics.precision_recall import Curve, average_precision
from rollwatch.numerics.vus import vus_pr
from tests.support import naive_metrics


@st.composite
def scored_series(draw):
    """Real ranges, which may touch, and scores with ties."""
    scores = np.array(draw(st.lists(st.integers(0, 6), min_size=2, max_size=40)), dtype=float)
    cuts = sorted(draw(st.sets(st.integers(0, len(scores)), max_size=9)))
    return [(a, b) for a, b in itertools.pairwise(cuts) if draw(st.booleans())], scores


def rows_of(path):
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    assert rows
    return rows


def test_range_metrics_match_every_reference_row(shared):
    for row in rows_of(shared / "reference/range-metrics.jsonl"):
        found = ranges.range_quality(row["real"], row["predicted"])
        curves = ranges.range_curves(row["real"], ranges.flags_of(row["predicted"], row["length"]))
        for level in ranges.LEVELS:
            expected = pytest.approx((row[level]["precision"], row[level]["recall"]), abs=1e-9)
            assert found[level][:2] == expected
            if row["predicted"]:
                assert (curves[level].precision[0], curves[level].recall[0]) == expected


def test_vus_pr_and_auprc_match_every_reference_row(shared):
    for row in rows_of(shared / "reference/vus-pr.jsonl"):
        real, scores = row["real"], row["scores"]
        assert vus_pr(real, scores, row["buffer"]) == pytest.approx(row["vus_pr"], abs=1e-9)
        truth = ranges.flags_of(real, len(scores))
        assert average_precision(truth, scores) == pytest.approx(row["auprc"], abs=1e-9)


@given(scored_series())
def test_curves_equal_the_naive_twin_at_every_threshold(series):
    real, scores = series
    curves = ranges.range_curves(real, scores)
    assert list(curves["AD1"].thresholds) == sorted(set(scores), reverse=True)
    for at, threshold in enumerate(curves["AD1"].thresholds):
        predicted = ranges.ranges_of(scores >= threshold)
        expected = naive_metrics.range_quality(real, predicted)
        swept = [(curve.precision[at], curve.recall[at]) for curve in curves.values()]
        direct = [quality[:2] for quality in ranges.range_quality(real, predicted).values()]
        np.testing.assert_allclose(swept, expected, atol=1e-9)
        np.testing.assert_allclose(direct, expected, atol=1e-9)


@given(scored_series().filter(lambda series: series[0]), st.integers(0, 6))
def test_vus_pr_equals_the_naive_twin(series, buffer):
    assert vus_pr(*series, buffer) == pytest.approx(naive_metrics.vus_pr(*series, buffer))


def test_an_area_counts_only_new_highs_of_recall():
    curve = Curve(np.array([3.0, 2, 1]), np.array([1.0, 0.9, 0.5]), np.array([0.6, 0.2, 0.8]))
    assert curve.area == pytest.approx(0.6 + 0.5 * 0.2)


def test_recall_can_be_averaged_over_types():
    real, predicted, types = [(0, 2), (4, 6), (8, 10)], [(8, 10)], ["leak", "leak", "crash"]
    assert ranges.range_quality(real, predicted)["AD2"].recall == pytest.approx(1 / 3)
    assert ranges.range_quality(real, predicted, types)["AD2"].recall == 0.5
    assert ranges.range_curves(real, ranges.flags_of(predicted, 10), types)["AD2"].recall[0] == 0.5
    assert ranges.recall_by_type(real, predicted, types) == {"crash": 1.0, "leak": 0.0}


def test_delays_count_from_each_start():
    delays = ranges.detection_delays([(1, 5), (6, 8)], ranges.flags_of([(0, 1), (3, 6)], 8))
    np.testing.assert_array_equal(delays, [2, np.nan])


def test_the_aftermath_spares_the_next_incident():
    keep, real = ranges.without_aftermath([(1, 3), (4, 6)], 10, 2)
    assert np.flatnonzero(~keep).tolist() == [3, 6, 7]
    assert real.tolist() == [[1, 3], [3, 5]]


def test_alarms_of_joined_series_do_not_merge():
    real = ranges.joined([([(1, 2)], 2), ([(0, 1)], 2)])
    curve = ranges.range_curves(real, ranges.joined_scores([[0, 5], [5, 0]]))["AD4"]
    assert curve.peak == (5.0, (1.0, 1.0, 1.0))


@pytest.mark.parametrize("real", [[(3, 2)], [(0, 3), (2, 4)], [(-1, 2)], [(2, 9)], [(1, 1)]])
def test_bad_ranges_are_refused(real):
    with pytest.raises(ValueError, match="ranges must be"):
        ranges.range_curves(real, np.arange(5))


def test_a_missing_score_is_refused():
    with pytest.raises(ValueError, match="NaN"):
        vus_pr([(0, 1)], [1.0, np.nan])
