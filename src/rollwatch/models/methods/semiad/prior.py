"""The built-in judge's log-odds, from which SemiAD starts, and which it may only lower so far."""

import math

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.features.pooling import Pooled, places_of
from rollwatch.features.signals import CALM, Singles
from rollwatch.models.methods.semiad.columns import column, groups_of, only
from rollwatch.models.top_means import TopMeans
from rollwatch.numerics.kernels import lean_kernel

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
READ = ("kind_now", "odds_now", "steady_now", "apart_now", "record_now")
KIND, ODDS, STEADY, APART, RECORD = range(len(READ))


@lean_kernel
def _by_series(values: Singles, places: Integers, oddities: Floats, out: Floats) -> None:
    for step in range(len(values)):
        for row in range(values.shape[1]):
            own = values[step, row]
            steady = math.expm1(own[places[STEADY]]) / np.float32(SPREADS)
            apart = math.expm1(own[places[APART]]) / np.float32(SHARE_OF_LINE)
            unlike = np.float32(IN_DOUBT) * min(min(steady, apart), np.float32(1))
            odds = max(own[places[ODDS]], unlike)
            out[step, row] = odds if own[places[KIND]] else ON_UNKNOWN * odds + oddities[step]


def by_series(pooled: Pooled, oddities: Floats) -> Floats:
    """Steps by series, above the odds of calm. Each unknown series gets its step's `oddities`."""
    out, places = np.empty(pooled.values.shape[:2]), places_of(READ, pooled.columns)
    _by_series(np.ascontiguousarray(pooled.values), places, oddities, out)
    return out


def _oddities(pooled: Pooled) -> tuple[Pooled, Floats]:
    """The series of unknown kind, and for each step what their features add to the odds."""
    own = only(pooled, groups_of(pooled) == 0)
    return own, ODDITY.matrix(own) * _ODDITY_WEIGHTS


def prior_odds(pooled: Pooled) -> Floats:
    odds = by_series(pooled, np.add.reduce(_oddities(pooled)[1], axis=1))
    return np.asarray(CALM + np.maximum.reduce(odds, axis=1))


def prior_shares(pooled: Pooled) -> Floats:
    """What each series adds to the odds of the first step."""
    own, parts = _oddities(pooled)
    return by_series(pooled, np.zeros(len(parts)))[0] + ODDITY.shares(own, 0, parts[0])


def firm_odds(pooled: Pooled) -> Floats:
    """Those on the series of which the built-in judge is sure."""
    return np.asarray(CALM + (column(pooled, "odds_now") * (groups_of(pooled) != 0)).max(axis=1))


@lean_kernel
def _floor(values: Singles, places: Integers, read: Flags, trust: float, out: Floats) -> None:
    for step in range(len(values)):
        highest = -math.inf
        for row in range(values.shape[1]):
            own = values[step, row]
            odds, reach = own[places[ODDS]], REACH * trust * read[row]
            if own[places[KIND]] == 0:
                odds, reach = odds * (own[places[RECORD]] > math.log(2)), REACH_ON_UNKNOWN
            highest = max(highest, odds - reach)
        out[step] = CALM + highest


def floor(pooled: Pooled, read: Flags, trust: float) -> Floats:
    """For each step: 0 or more where some harm is beyond the reach of a correction."""
    out, places = np.empty(len(pooled.values)), places_of(READ, pooled.columns)
    _floor(np.ascontiguousarray(pooled.values), places, read, float(trust), out)
    return out
