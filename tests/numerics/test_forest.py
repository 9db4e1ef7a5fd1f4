import subprocess
import sys

import lightgbm
import numpy as np
import pytest

from rollwatch.errors import FormatError
from rollwatch.numerics.forest import Forest, grow


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(400, 5))
    targets = rows[:, 0] + rows[:, 1] ** 2 + rng.normal(size=400) > 1.5
    rows[:, :2][rng.random((400, 2)) < 0.1] = np.nan
    rows[rng.random(rows.shape) < 0.1] = 0
    return rows, targets


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "parameters",
    [
        {"colsample_bytree": 0.6},
        {"zero_as_missing": True},
        {"use_missing": False, "sigmoid": 0.5},
        {"objective": "cross_entropy", "monotone_constraints": [1] * 5},
        {"boosting": "rf", "bagging_fraction": 0.6, "bagging_freq": 1},
        {"min_data_in_leaf": 1000},
    ],
)
def test_predictions_equal_lightgbm(table, parameters, dtype):
    forest = grow(*table, members=2, trees=15, **parameters)
    odd = np.repeat([[np.nan], [0], [1e-36], [np.inf], [-np.inf], [1e9]], 5, axis=1)
    rows = np.vstack([table[0], odd]).astype(dtype)
    expected = np.transpose([lightgbm.Booster(model_str=t).predict(rows) for t in forest.texts])
    np.testing.assert_allclose(forest.probabilities(rows), expected, rtol=1e-12)
    assert [forest.predict(row[None])[0] for row in rows[:20]] == list(forest.predict(rows)[:20])


def test_contributions_add_up_to_the_margin(table):
    forest = grow(*table, trees=15, colsample_bytree=0.6)
    assert len(set(forest.texts)) == 3
    bias = forest.margins(table[0]).mean(axis=1) - forest.contributions(table[0]).sum(axis=1)
    np.testing.assert_allclose(bias, bias[0])


def test_a_saved_forest_scores_the_same_without_lightgbm(table, tmp_path):
    forest = grow(*table, trees=5)
    forest.save(tmp_path, "trees")
    program = (
        "import sys, pathlib, numpy; from rollwatch.numerics.forest import Forest;"
        "print(Forest.load(pathlib.Path(sys.argv[1]), 'trees').predict(numpy.ones((1, 5)))[0]);"
        "assert 'lightgbm' not in sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path])
    assert float(printed) == forest.predict(np.ones((1, 5)))[0]


def test_damaged_text_and_wrong_rows_are_refused(table):
    forest = grow(*table, members=1, trees=3)
    text = forest.texts[0]
    for damaged in (text[: text.index("Tree=2")], text.replace("feature_idx=4", "feature_idx=0")):
        with pytest.raises(FormatError, match="LightGBM model"):
            Forest([damaged])
    with pytest.raises(ValueError, match="5 columns"):
        forest.predict(np.ones((1, 4)))
