import numpy as np
import pytest

from rollwatch.numerics.medians import median


@pytest.mark.filterwarnings("ignore:All-NaN")
@pytest.mark.parametrize("count", [1, 30, 287, 288])
def test_the_median_is_numpys(count):
    values = np.random.default_rng(count).normal(size=(2, 4, count)).round(2)
    values[0, 1, ::3] = values[1, 2] = np.nan
    np.testing.assert_allclose(median(values), np.nanmedian(values, -1), atol=1e-15)
