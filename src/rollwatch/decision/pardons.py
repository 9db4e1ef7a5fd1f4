"""What a person's "normal" on a false rollback forgives: the same series, as far and as long."""

from collections.abc import Collection

import numpy as np

from rollwatch.core.records import Flags, Floats, Pardon, Rollout, SeriesKey
from rollwatch.core.time import DAY
from rollwatch.decision.comparison import Comparison
from rollwatch.decision.sides import Record

LASTS_SECONDS = 90 * DAY
WINDOW, HIGHEST, ENDED_STEPS = 12, 3, 3
# No pattern comes twice alike. Failures are counted, and vary the most.
SLACK, SHARE_SLACK, MOST_SLACK = 0.3, 0.5, np.log(1.2)
LONGER, SPARE_STEPS = 1.5, 2


def _heights(excess: Floats) -> Floats:
    """At each step, the mean of the highest few of late. It measures a shift and spikes alike."""
    padded = np.concatenate([np.zeros((WINDOW - 1, *excess.shape[1:])), np.fmax(excess, 0)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, WINDOW, axis=0)
    return np.asarray(np.sort(windows)[..., -HIGHEST:].mean(axis=-1))


def pardons_for(
    now: Comparison, rows: Collection[int], by_model: bool, deployment_id: str, since: int
) -> list[Pardon]:
    """For these rows. With `by_model`, also for unknown series that passed their recent worst."""
    if not now.steps:
        return []
    named = np.isin(now.sides["row"], list(rows))
    chosen = np.flatnonzero(named | (now.sides["modelled"] & by_model))
    excess = now.cells["excess"][: now.steps, chosen].astype(float)
    heights, found = _heights(excess).max(axis=0), []
    floors = np.where(named, 0, np.maximum(now.usual["rare"][:, -1], 0))[chosen]
    for at in np.flatnonzero(heights > floors):
        side, height, own = now.sides[chosen[at]], float(heights[at]), excess[:, at]
        over = own[~np.isnan(own)] > height / 2
        steps = None if over[-ENDED_STEPS:].any() else int(over.sum())
        key, sign = now.roles.series[side["row"]], int(side["sign"])
        found.append(Pardon(key.service, key.metric, sign, height, steps, deployment_id, since))
    return found


def _covers(pardon: Pardon, side: Record, excess: Floats) -> Flags:
    slack = pardon.height * (SHARE_SLACK if side["is_share"] else SLACK)
    within = _heights(excess) <= pardon.height + (
        slack if side["linear"] else min(slack, MOST_SLACK)
    )
    if pardon.steps is not None:
        within &= np.cumsum(excess > pardon.height / 2) <= LONGER * pardon.steps + SPARE_STEPS
    # A change the other way is another pattern.
    return np.asarray(within & ~(excess < -pardon.height / 2))


class Pardons:
    """Those that hold for one rollout: of its series, and from before it began."""

    def __init__(self, rollout: Rollout, now: Comparison) -> None:
        self._now, self._held = now, []
        for pardon in rollout.pardons:
            key = SeriesKey(pardon.service, pardon.metric)
            if 0 < rollout.time_of(0) - pardon.since <= LASTS_SECONDS and key in rollout.series:
                own = now.sides["row"] == rollout.series.index(key)
                sides = np.flatnonzero(own & (now.sides["sign"] == pardon.sign))
                self._held += [(index, pardon) for index in sides]

    def _covered(self) -> list[tuple[int, Flags, Pardon]]:
        now, excess = self._now, self._now.cells["excess"][: self._now.steps]
        return [
            (now.sides["row"][index], _covers(pardon, now.sides[index], excess[:, index]), pardon)
            for index, pardon in (self._held if now.steps else ())
        ]

    def excused(self, since: int) -> Flags:
        """The steps from `since` on, by series."""
        flags = np.zeros((self._now.steps - since, len(self._now.roles.series)), bool)
        for row, steps, _ in self._covered():
            flags[:, row] |= steps[since:]
        return flags

    def excusing(self, row: int, step: int) -> Pardon | None:
        return next((one for at, steps, one in self._covered() if at == row and steps[step]), None)
