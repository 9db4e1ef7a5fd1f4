"""The built-in judge's log-odds, from which SemiAD starts, and which it may only lower so far."""

from dataclasses import replace

import numpy as np

from rollwatch.core.records import Flags, Floats
from rollwatch.features.pooling import Pooled
from rollwatch.features.signals import CALM
from rollwatch.models.methods.semiad.columns import column, groups_of
from rollwatch.models.top_means import TopMeans

# Chosen: of a series of unknown kind the built-in judge knows little, and counts this much.
ON_UNKNOWN = 0.3
# Of those, it says more that several are odd at once. Chosen on the public data's training splits.
ODDITY = TopMeans(("rise_max", "recent_max", "fall_now", "bend_now", "silence_now"))
_ODDITY_WEIGHTS = 0.43 * np.isin(np.arange(ODDITY.width), ODDITY.places(ODDITY.columns, (4, 10)))
# The most that any amount of data can take off the odds on a known kind: a change of twice the
# line of harm is always stopped. On an unknown kind, that takes four times the line, and a record.
REACH, REACH_ON_UNKNOWN = 4.0, 6.0
# A change within the tolerance starts at this much above calm, just short of harm, where it lies so
# many spreads above the service's good releases and this far towards the line. Labels settle it.
IN_DOUBT, SPREADS, SHARE_OF_LINE = 4.5, 4.5, 0.5


def by_series(pooled: Pooled) -> Floats:
    """Steps by series, above the odds of calm."""
    weights: Floats = np.where(groups_of(pooled) == 0, ON_UNKNOWN, 1)
    steady, apart = (np.expm1(column(pooled, name)) for name in ("steady_now", "apart_now"))
    unlike = IN_DOUBT * np.minimum(np.minimum(steady / SPREADS, apart / SHARE_OF_LINE), 1)
    return weights * np.maximum(column(pooled, "odds_now"), unlike)


def _oddities(pooled: Pooled) -> tuple[Pooled, Floats]:
    """The series of unknown kind, and for each step what their features add to the odds."""
    own = replace(pooled, values=pooled.values * (groups_of(pooled) == 0)[:, None])
    return own, ODDITY.matrix(own) * _ODDITY_WEIGHTS


def prior_odds(pooled: Pooled) -> Floats:
    odds, unknown = by_series(pooled), groups_of(pooled) == 0
    if unknown.any():
        odds[:, unknown] += _oddities(pooled)[1].sum(axis=1)[:, None]
    return np.asarray(CALM + odds.max(axis=1))


def prior_shares(pooled: Pooled) -> Floats:
    """What each series adds to the odds of the first step."""
    own, parts = _oddities(pooled)
    return by_series(pooled)[0] + ODDITY.shares(own, 0, parts[0])


def firm_odds(pooled: Pooled) -> Floats:
    """Those on the series of which the built-in judge is sure."""
    return np.asarray(CALM + (column(pooled, "odds_now") * (groups_of(pooled) != 0)).max(axis=1))


def floor(pooled: Pooled, read: Flags, trust: float) -> Floats:
    """For each step: 0 or more where some harm is beyond the reach of a correction."""
    odds, unknown = column(pooled, "odds_now"), groups_of(pooled) == 0
    usual = unknown & (column(pooled, "record_now") <= np.log(2))
    reach = np.where(unknown, REACH_ON_UNKNOWN, REACH * trust * read)
    return np.asarray(CALM + (odds * ~usual - reach).max(axis=1))
