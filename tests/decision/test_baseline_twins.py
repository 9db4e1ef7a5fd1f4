"""The kernels that measure a history, against slow and obvious twins, at a step of five minutes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rollwatch.decision.measure.cycles import cycles_of
from rollwatch.decision.measure.residuals import residuals_of
from rollwatch.decision.measure.samples import Samples

pytestmark = pytest.mark.filterwarnings("ignore:All-NaN", "ignore:Mean of empty")
STEP, HOUR, DAY = 300, 12, 288
LEVEL, CLEAR, TOLERANCE = 0.1, 0.3, 0.2


def both_ways(steps):
    """One series with an hourly job, a daily cycle and gaps, and its mirror image."""
    rng, at = np.random.default_rng(steps), np.arange(steps)
    week = rng.normal(0, 0.2, steps) + (at % HOUR == 3) + np.sin(at * 2 * np.pi / DAY)
    week[rng.random(steps) < 0.2] = np.nan
    known, rows = np.isfinite(week), np.zeros(2, np.int64)
    return Samples(week[None], known[None], week[known][None], rows, np.array([1.0, -1.0]))


def earlier(values, period, most):
    padded = np.pad(values, 1, constant_values=np.nan)
    peaks, found = np.nanmax([padded[:-2], values, padded[2:]], axis=0), []
    for start in range(len(values) - period, -period, -period)[:most]:
        anchor = start if start > 0 else start + period
        moved = np.nan_to_num(LEVEL - np.nanmedian(values[max(anchor - 30, 0) : anchor]))
        found.append([peaks[at] + moved if at >= 0 else np.nan for at in start + np.arange(period)])
    return np.array(found)


def twin_cycles(values):
    hours, days = earlier(values, HOUR, 24), earlier(values, DAY, 7)
    usual = np.where(np.isfinite(hours).sum(axis=0) >= 3, np.nanmedian(hours, axis=0), np.nan)
    highest, second, *_ = *-np.sort(-days, axis=0), np.nan
    recurring = np.fmax(np.tile(usual, 24), second)
    once = np.where(np.isnan(second), highest, days[6] if len(days) == 7 else np.nan)
    found = np.array([recurring, np.fmax(recurring, once), highest])
    return np.where(found > CLEAR, found, np.nan)


@pytest.mark.parametrize("steps", [200, 2 * DAY, 1000, 7 * DAY])
def test_cycles_match_their_twin(steps):
    samples = both_ways(steps)
    found = cycles_of(samples, np.full(2, LEVEL), np.full(2, CLEAR), np.ones(2, bool), STEP)
    for index, flip in enumerate(samples.flip):
        expected = twin_cycles(flip * samples.week[0])
        assert np.isfinite(expected).any()
        assert_allclose(np.array(found)[:, index], expected, rtol=1e-6)


def in_blocks(values, length):
    return np.pad(values, (-len(values) % length, 0), constant_values=np.nan).reshape(-1, length)


@pytest.mark.parametrize("steps", [4, 47, 1000])
def test_residuals_match_their_twin(steps):
    samples = both_ways(steps)
    count, rng = samples.values.shape[1], np.random.default_rng(0)
    recurring = np.where(rng.random((2, DAY)) < 0.3, 1, np.nan).astype(np.float32)
    sizes = np.full(2, LEVEL), np.full(2, TOLERANCE)
    found = residuals_of(samples, np.full(2, count), recurring, *sizes, np.zeros(2, bool))
    for index, flip in enumerate(samples.flip):
        values = flip * samples.values[0]
        cycle = recurring[index, np.arange(-steps, 0) % DAY][samples.fresh[0]].astype(float)
        own = np.nanmedian(in_blocks(values, 30), axis=1)
        before, typical = np.append(own[0], own[:-1]), np.median(own)
        before = np.where(own < before, np.maximum(own, np.minimum(before, typical)), before)
        plain = np.repeat(before, 30)[-count:]
        residuals = values - np.fmax(np.clip(typical, plain, plain + TOLERANCE), cycle)
        means = [np.nanmean(in_blocks(one, 5), axis=1) for one in (residuals, values - plain)]
        spread = min(*1.4826 * np.median(np.abs(means), axis=1), np.abs(residuals).max() / 2)
        capped = np.minimum(np.abs(residuals), np.sort(np.abs(residuals))[-5:][0])
        assert_allclose(found.ordered[index], np.sort(residuals), atol=1e-12)
        assert_allclose(found.excess[index], values - np.fmax(LEVEL, cycle))
        assert_allclose(found.spread[index], spread, atol=1e-12)
        assert_allclose(found.swings[index], np.sqrt(np.mean(capped**2)), atol=1e-12)
