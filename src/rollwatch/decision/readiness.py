"""Whether there is enough to call a rollout healthy. Missing data is never health."""

import numpy as np

from rollwatch.core.records import Flags
from rollwatch.decision.comparison import Comparison
from rollwatch.decision.yardstick import FEWEST_POINTS

# One lost scrape is no reason to withdraw a verdict.
EMPTY_STEPS_TO_WAIT = 3
POOLED_STEPS = 30


def has_yardstick(now: Comparison) -> Flags:
    """For each side, whether it has enough history, or stable pods."""
    known = now.usual["count"] >= FEWEST_POINTS
    return np.asarray(
        known if known.all() else known | np.isfinite(now.stable[now.sides["row"]]).any(axis=1)
    )


def _too_thin(now: Comparison, owner: int) -> str | None:
    loads, least = (
        now.loads[max(now.steps - POOLED_STEPS, 0) : now.steps, owner],
        now.thin_below[owner],
    )
    requests = loads["requests"][np.isfinite(loads["requests"])]
    if len(requests) == 0 or least == 0:
        return None
    if not requests[-EMPTY_STEPS_TO_WAIT:].any():
        return "too little traffic: no requests"
    if loads["thin"][-1]:
        return f"too little traffic, under {least:g} requests a step"
    needed = least * now.roles.policies[owner].min_steps
    return (
        f"too little traffic, under {needed:.0f} requests of late"
        if requests.sum() < needed
        else None
    )


def _of_service(now: Comparison, owner: int, compared: Flags) -> str | None:
    roles, sides = now.roles, now.sides
    service, policy = roles.services[owner], roles.policies[owner]
    own, loads = sides["service"] == owner, now.loads[: now.steps, owner]
    if not own.any():
        return f"{service} has no metric that can show harm"
    if not (compared & own).any():
        some = "too little" if now.usual["count"][own].any() else "no"
        return f"{service} has {some} history to compare with, and no stable pods"
    heard = np.flatnonzero(loads["heard"])
    if len(heard) == 0:
        return f"no live values have arrived for {service}"
    if (empty := now.steps - 1 - heard[-1]) >= EMPTY_STEPS_TO_WAIT:
        return f"{service} has had no values for the last {empty} steps"
    if loads["skipped"][heard[-1]]:
        return f"{service} is in its {policy.warmup_steps} steps of warm-up"
    if now.traffic[owner] >= 0 and (thin := _too_thin(now, owner)):
        return f"{service} has {thin}"
    if not compared.all():
        reports = np.isfinite(now.new[sides["row"]]).any(axis=1)
        for row in sides["row"][own & ~compared & sides["on_requests"] & reports]:
            return f"{service} {roles.series[row].metric} has nothing to be compared with"
    needed = max(policy.min_steps, policy.steps_in_a_row)
    # The newest steps nearly always suffice, and a long rollout has many.
    for first in (max(now.steps - POOLED_STEPS, 0), 0):
        measured = np.isfinite(now.cells["excess"][first : now.steps]) @ own
        if (judged := np.count_nonzero(measured & ~loads["thin"][first:])) >= needed:
            return None
    return f"{service} has {judged} of the {needed} steps that are needed"


def what_is_missing(now: Comparison) -> str | None:
    if not len(now.roles.series):
        return "there are no series, and no history"
    compared = has_yardstick(now)
    missing = (_of_service(now, owner, compared) for owner in range(len(now.roles.services)))
    return next(filter(None, missing), None)
