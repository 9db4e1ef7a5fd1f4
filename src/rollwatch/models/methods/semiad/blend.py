"""How much each half of SemiAD counts, and where its threshold lies.

Both are chosen on whole rollouts, by their highest score as it would be served, from members that
never met them.
"""

from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.models.methods.semiad.examples import FEWEST_HEALTHY, Examples
from rollwatch.settings import Settings

HEALTHY_PER_FAULT = 10
# With no real faults to count, a score is a probability if one rollout in twenty is faulty.
ASSUMED_FAULT_RATE = 0.05
# The weights of the correction, of SemiDOC and of the intercept, before any rollout speaks.
EXPECTED, STIFFNESS = np.array([0.8, 0.1, 0.0]), np.array([8.0, 8.0, 0.5])
# Chosen: more weight than this on what injected faults teach finds fewer real ones.
ON_INJECTED = ((0, 0.1), (0, 0.05))
# Up to this share of unlabelled deployments may be faults.
MOST_HIDDEN = 0.15
# With no real faults to go by, a score under that share is never a rollback.
UNLIKELY = float(np.log(ASSUMED_FAULT_RATE / (1 - ASSUMED_FAULT_RATE)))
# Log-odds: how far labels may move the threshold, and how much a score differs from fit to fit.
FARTHEST, BLUR = 3.0, 0.2


class Replay(NamedTuple):
    """One rollout, step by step."""

    prior: Floats
    halves: Floats
    """Steps by two: the correction, and SemiDOC's log-distance above the normal one."""
    floor: Floats
    firm: Floats
    """The built-in judge's odds on the kinds that it knows."""


def blending_weights(examples: Examples) -> Floats:
    healthy, people, injected = examples.healthy, examples.by_people, examples.visible
    if not examples.has_faults:
        odds = np.exp(UNLIKELY)
        return np.where(injected, odds * healthy.sum() / max(injected.sum(), 1), healthy)
    # People tend to label what went wrong, so their labels alone may overstate the odds.
    faults = (people & examples.faulty).sum()
    if faults >= examples.real_fault.sum() / 2 and (
        (people & healthy).sum() >= max(HEALTHY_PER_FAULT * faults / 2, FEWEST_HEALTHY)
    ):
        return people * 1.0
    real = healthy & ~examples.window
    return (examples.real_fault | (real if real.any() else healthy)) * 1.0


def highest(replays: list[Replay], blend: Floats) -> tuple[Floats, Floats]:
    """Each rollout's highest log-odds, and what its halves said at that step."""
    halves = np.concatenate([one.halves for one in replays])
    odds = np.concatenate([one.prior for one in replays]) + halves @ blend[:2] + blend[2]
    lengths = [len(one.prior) for one in replays]
    owners = np.repeat(np.arange(len(replays)), lengths)
    peaks = np.lexsort((odds, owners))[np.cumsum(lengths) - 1]
    return odds[peaks], halves[peaks]


def fit_blend(replays: list[Replay], faulty: Flags, weights: Floats, are_real: bool) -> Floats:
    from scipy.optimize import minimize
    from scipy.special import expit

    def loss(blend: Floats) -> tuple[float, Floats]:
        odds, halves = highest(replays, blend)
        errors, off = weights * (expit(odds) - faulty), blend - EXPECTED
        value = weights @ (np.logaddexp(0, odds) - faulty * odds) + STIFFNESS @ off**2 / 2
        return value, np.append(errors @ halves, errors.sum()) + STIFFNESS * off

    bounds = [(0, None), (0, None), (None, None)] if are_real else [*ON_INJECTED, (None, None)]
    return np.asarray(minimize(loss, EXPECTED, jac=True, bounds=bounds, options={"maxiter": 30}).x)


def _cheapest(odds: Floats, costs: Floats, by_odds: float) -> float:
    """`costs` is what stopping each rollout adds. Few of them say little, and leave `by_odds`."""
    from scipy.special import expit

    lines = by_odds + np.linspace(-FARTHEST, FARTHEST, 61)
    total = expit((odds - lines[:, None]) / BLUR) @ costs + (lines - by_odds) ** 2 / 2
    return float(lines[total.argmin()])


def _capped(normal: Floats, cap: float) -> float:
    """The lowest line that stops no more of these than the cap allows."""
    ranked = np.sort(normal[np.isfinite(normal)])[::-1]
    allowed = max(int(cap * len(normal)) - (len(normal) - len(ranked)), 0)
    return float(ranked[allowed]) + 1e-6 if allowed < len(ranked) else -np.inf


def _by_tail(unlabelled: Floats, cap: float) -> float:
    """Faults hide among the highest of these, so the line is drawn from those below them."""
    low, high = np.quantile(unlabelled, [1 - 2 * MOST_HIDDEN, 1 - MOST_HIDDEN], method="lower")
    return float(high + (high - low) * np.log2(MOST_HIDDEN / cap)) if high < np.inf else np.inf


def choose_threshold(
    replays: list[Replay], blend: Floats, examples: Examples, used: Integers, settings: Settings
) -> tuple[float, str]:
    """Where mistakes cost least, unless that would break the cap on false rollbacks.

    What the built-in judge stops anyway is not held against the model.
    """
    cost, rules, faulty = (
        settings.gates.missed_fault_cost,
        settings.evaluation,
        examples.faulty[used],
    )
    odds = np.where([one.floor.max() >= 0 for one in replays], np.inf, highest(replays, blend)[0])
    own = ~faulty & [one.firm.max() < 0 for one in replays]
    cap = rules.false_rollback_budget or rules.unlabelled_budget
    capped, by_cap = _capped(odds[own], cap), f"It keeps false rollbacks near {cap * 100:g}%"
    if examples.has_faults:
        line = _cheapest(odds, np.where(faulty, -cost, examples.relevance[used]), -np.log(cost))
        basis = f"It is where mistakes cost least, at {cost:g} false rollbacks for a missed fault"
    else:
        line, basis = UNLIKELY, "It is the lowest that is allowed with so few known faults"
    if not (examples.by_people[used][own].all() or rules.false_rollback_budget):
        capped = min(capped, _by_tail(odds[own], cap))
    if capped > line:
        line, basis = capped, by_cap
    stopped = f"{(odds[~faulty] >= line).sum():,} of {(~faulty).sum():,}"
    return line, f"{basis}. Out of fold, {stopped} deployments that were taken for normal reach it."
