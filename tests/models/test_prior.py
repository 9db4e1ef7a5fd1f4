"""The kernels of SemiAD's prior against their slow twins."""

import numpy as np

from rollwatch.features.pooling import Pooled
from rollwatch.features.signals import CALM
from rollwatch.models.methods.semiad import prior

RNG = np.random.default_rng(0)
VALUES = RNG.exponential(1, (40, 6, len(prior.READ))).astype(np.float32)
VALUES[:, :, prior.KIND] = [0, 0, 1, 2, 5, -1]
VALUES[:, :, prior.ODDS] *= 4
POOLED = Pooled((), prior.READ, VALUES)
KIND, ODDS, STEADY, APART, RECORD = np.moveaxis(VALUES, 2, 0)


def test_the_odds_by_series_match_their_twin():
    oddities = RNG.random(len(VALUES))
    unlike = np.minimum(np.expm1(STEADY) / prior.SPREADS, np.expm1(APART) / prior.SHARE_OF_LINE)
    odds = np.maximum(ODDS, prior.IN_DOUBT * np.minimum(unlike, 1))
    expected = np.where(KIND == 0, prior.ON_UNKNOWN * odds + oddities[:, None], odds)
    np.testing.assert_allclose(prior.by_series(POOLED, oddities), expected, rtol=1e-5)


def test_the_floor_matches_its_twin():
    read = np.array([True, True, True, False, True, False])
    unknown = np.where(np.expm1(RECORD) > 1, ODDS, 0) - prior.REACH_ON_UNKNOWN
    expected = CALM + np.where(KIND == 0, unknown, ODDS - prior.REACH * 0.5 * read).max(axis=1)
    np.testing.assert_allclose(prior.floor(POOLED, read, 0.5), expected, atol=1e-5)
