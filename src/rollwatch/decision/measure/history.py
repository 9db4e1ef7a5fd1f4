"""A rollout's history, which is only held while its session is opened."""

from typing import NamedTuple, Self

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers, Rollout
from rollwatch.decision.measure.cadence import (
    RECENT_SAMPLES,
    Cadence,
    cadence_of,
    new_samples,
    newest,
)
from rollwatch.features.conditioning import measure
from rollwatch.features.extractor import history_of
from rollwatch.meaning.roles import Roles
from rollwatch.numerics.quantiles import quantile

# A day at a step of a minute. More adds little to an estimate of noise.
NOISE_SAMPLES = 1440


def _lend(week: Floats, roles: Roles, new_pods: Flags) -> None:
    """Gives each new pod the past of its whole, or else that of a typical earlier pod."""
    slicing = roles.slicing
    for family in np.unique(slicing.family[new_pods]):
        own = slicing.family == family
        if (whole := slicing.whole[own][0]) >= 0:
            week[own & new_pods] = week[whole]
        else:
            week[own & new_pods] = quantile(week[own & ~new_pods], 0.5)


class History(NamedTuple):
    """Its newest steps. Only cycles need the whole week."""

    step_seconds: int
    sent: Floats
    measured: Floats
    """With counters as increases."""
    fresh: Flags
    """Where a value is a new sample, and no repeat of the last."""
    cadence: Cadence
    per_step: Floats
    volumes: Floats
    usual_requests: Floats
    launches: Integers
    """The columns at which earlier deployments began."""
    week: Floats
    week_volumes: Floats
    has_own: Flags
    """For each series, whether any of this is its own. A new pod is lent a past."""

    @classmethod
    def of(cls, rollout: Rollout, roles: Roles) -> Self:
        step, sent = rollout.step_seconds, history_of(rollout)
        week, per_step = measure(sent, roles), roles.per_step(step)
        has_own = np.asarray(np.isfinite(sent).any(axis=1))
        if (new_pods := roles.slicing.of("pod") & ~has_own).any():
            sent = sent.copy()
            _lend(week, roles, new_pods)
            sent[new_pods] = week[new_pods]
        cadence = cadence_of(week, roles.service, step)
        reported = np.flatnonzero(np.isfinite(week).any(axis=0))
        first = reported[-NOISE_SAMPLES * cadence.shortest.max(initial=1) :].min(
            initial=sent.shape[1] - 1
        )
        measured = week[:, first:].copy()
        volumes, owners = (
            roles.volumes_in(measured, step),
            np.where(roles.on_requests, roles.families.volume_of, -1),
        )
        launches = np.array(rollout.launches, np.int64) - rollout.first_slot + measured.shape[1]
        return cls(
            step,
            sent,
            measured,
            new_samples(measured, volumes, owners, cadence),
            cadence,
            per_step,
            volumes,
            quantile(newest(volumes, np.isfinite(volumes), RECENT_SAMPLES), 0.5, 1),
            np.unique(launches[(launches >= 0) & (launches < measured.shape[1])]),
            week,
            roles.volumes_in(week, step),
            has_own,
        )
