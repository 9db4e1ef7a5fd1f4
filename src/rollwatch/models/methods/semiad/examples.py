"""What each example teaches SemiAD, how much it counts, and which of its steps are learned from."""

from itertools import product
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers, is_window
from rollwatch.features.pooling import Pooled, pool, pool_at_end
from rollwatch.features.signals import CALM, KIND_GROUPS, Singles
from rollwatch.models.base import Example, TrainingSet
from rollwatch.models.methods.semiad.columns import Columns, column, groups_of, without_memory
from rollwatch.models.methods.semiad.prior import prior_odds
from rollwatch.models.methods.semiad.sets import strangest

FOLDS = 3
# Runs of this many deployments take turns: neighbours in time often share one incident.
RUN = 20
# A window, or a deployment that the bot would not pass.
UNLABELLED_WEIGHT = 0.3
# A real launch with a harmless change laid over it. What a team calls harm outweighs it.
LAUNCH_WEIGHT = 0.1
# Real faults get half of their full say from this many.
HALF_TRUST_FAULTS = 12
FEWEST_FAULTS, FEWEST_HEALTHY = 5, 100
FAULTY_SHARE = 0.1
# The weight of a release from before its service had a memory, and of one that the bot passed and
# the built-in judge stops, since many harmful releases are recorded as successes.
EARLY, DOUBTED = 0.25, 0.3
FEWEST_REMEMBERED = 3.5
# A fault shows in a kind if one of these is as high there as in only so few normal releases.
TELLING, RARE = ("odds_max", "steady_max", "sigma_max"), (0.02, 0.15)
# This share of the examples has its names hidden, and this its memory, as a new service's are.
NAMELESS, FORGOTTEN = 0.1, 0.3


class Rows(NamedTuple):
    """Prefixes of rollouts."""

    table: Singles
    sets: Singles
    prior: Floats
    faulty: Flags
    weights: Floats
    folds: Integers


def _highest(last: list[Pooled], name: str) -> Floats:
    """Examples by groups of kinds."""
    found = np.zeros((len(last), len(KIND_GROUPS) + 1))
    for own, one in zip(found, last, strict=True):
        np.fmax.at(own, groups_of(one), column(one, name)[0])
    return found[:, :-1]


class Examples:
    """Flags and weights with an entry for each of `all`."""

    def __init__(self, data: TrainingSet) -> None:
        self.all = examples = data.train + data.validation + data.launches
        self.launch = np.arange(len(examples)) >= len(examples) - len(data.launches)
        self.faulty = np.array([one.faulty for one in examples])
        self.injected = np.array([one.injected for one in examples])
        self.real_fault = self.faulty & ~self.injected
        self.by_people = np.array([one.by_people for one in examples]) & ~self.launch
        self.window = np.array([is_window(one.deployment_id) for one in examples])
        self.weights = np.array(
            [one.truth.weight if one.truth else UNLABELLED_WEIGHT for one in examples]
        )
        vouched = np.array([bool(one.truth) for one in examples]) | self.window
        self.healthy = ~self.faulty & ~self.launch & vouched
        # What the bot would not pass is suspect, and serves as healthy only for want of better.
        if self.healthy.sum() < FEWEST_HEALTHY:
            self.healthy = ~self.faulty & ~self.launch
        self.last = [pool_at_end(one.signals) for one in examples]
        remembers = _highest(self.last, "remembered_max").max(axis=1) > np.log(FEWEST_REMEMBERED)
        self._stopped = _highest(self.last, "odds_max") >= -CALM
        doubted = self._stopped[:, 1:].any(axis=1) & self.healthy & ~self.by_people
        early = ~remembers & (remembers.mean() > 0.5)
        self.relevance = np.where(early, EARLY, np.where(doubted, DOUBTED, 1))
        names = dict.fromkeys(one.deployment_id for one in examples)
        order, run = {name: place for place, name in enumerate(names)}, len(names) // FOLDS**2
        places = np.array([order[one.deployment_id] for one in examples])
        self.folds = places // int(np.clip(run, 1, RUN)) % FOLDS
        seen = self.weights[self.real_fault].sum()
        self.trust = float(seen / (seen + HALF_TRUST_FAULTS))
        """Grows from 0 to 1 with the real faults."""
        self.has_faults = bool(self.real_fault.sum() >= FEWEST_FAULTS)

        self.groups = self._groups_with_lessons()
        self.elsewhere = np.delete(self._stopped, self.groups, axis=1).any(axis=1)
        """Stopped for a series that is not read, so that there is nothing to learn from them."""
        sizes = _highest(self.last, "sigma_max") + _highest(self.last, "silence_max")
        own = {one.deployment_id: at for at, one in enumerate(examples) if not one.change}
        hosts = [own.get(one.deployment_id, at) for at, one in enumerate(examples)]
        self.visible = (
            self.injected & ~self.elsewhere & (sizes != sizes[hosts])[:, self.groups].any(axis=1)
        )
        """The injected faults that lie in those groups."""

    @property
    def has_lessons(self) -> bool:
        is_read = any(np.isin(groups_of(one), self.groups).any() for one in self.last)
        return is_read and bool(self.visible.any() or (self.real_fault & ~self.elsewhere).any())

    def _groups_with_lessons(self) -> list[int]:
        """The unknown kinds, and those in which the built-in judge's mistakes show.

        Of any other kind, a model could only make a right verdict wrong.
        """
        taught = np.arange(len(KIND_GROUPS)) == 0
        passed = ~self._stopped[:, 1:].any(axis=1)
        if self.has_faults and (calm := self.healthy & passed).any():
            missed = self.real_fault & passed
            # Faults hide among the calm, so a wider tail is tried too.
            for name, share in product(TELLING, RARE):
                values, by_chance = _highest(self.last, name), share * missed.sum()
                rare = values[missed] > np.quantile(values[calm], 1 - share, axis=0)
                taught |= rare.sum(axis=0) >= max(by_chance + 4 * np.sqrt(by_chance), 2)
            wrongly = self._stopped[self.healthy & (self.relevance != EARLY)]
            taught |= wrongly.sum(axis=0) >= FEWEST_FAULTS
        return np.flatnonzero(taught).tolist()

    def _learning_weights(self) -> Floats:
        """Faults weigh a fixed share. Real ones take it over from injected ones as they come in."""
        weights = self.weights * self.healthy + LAUNCH_WEIGHT * (1 - self.trust) * self.launch
        weights *= self.relevance
        total = FAULTY_SHARE * weights.sum()
        shares = (self.real_fault & ~self.elsewhere, self.trust), (self.visible, 1 - self.trust)
        for own, share in shares:
            weights[own] = share * total * self.weights[own] / self.weights[own].sum()
        return np.asarray(weights)

    def rows(self, columns: Columns, seed: int) -> Rows:
        weights, rng = self._learning_weights(), np.random.default_rng(seed)
        forgotten = np.where(self.real_fault, FORGOTTEN, rng.random(len(weights)) < FORGOTTEN)
        parts = []
        for at in np.flatnonzero(weights).tolist():
            shown = columns.shown(pool(self.all[at].signals))
            # Real faults are few, so each is seen both with its memory and without.
            for forgets, share in enumerate((1 - forgotten[at], forgotten[at])):
                if share:
                    own = without_memory(shown) if forgets else shown
                    table, sets, prior = _prefixes(self.all[at], own, columns, rng)
                    known = self.faulty[at], 3 * weights[at] * share / len(prior), self.folds[at]
                    parts.append((table, sets, prior, *(np.full(len(prior), x) for x in known)))
        rows = Rows._make(map(np.concatenate, zip(*parts, strict=True)))
        hidden = rng.random(len(rows.table)) < NAMELESS
        rows.table[hidden] = columns.without_names(rows.table[hidden])
        return rows


def _prefixes(
    example: Example, shown: Pooled, columns: Columns, rng: np.random.Generator
) -> tuple[Singles, Singles, Floats]:
    """The whole, up to its strangest step and its worst, and one at random.

    Before the later of those two, a faulty rollout may still have been healthy.
    """
    prior, nameless, onset = prior_odds(shown), columns.nameless, example.onset or 0
    strangeness = nameless.matrix(shown)[onset:, nameless.now].sum(axis=1)
    peak = onset + int(strangeness.argmax())
    worst = onset + int(np.lexsort((strangeness, prior[onset:]))[-1])
    places = [max(peak, worst)] if example.faulty else [peak, worst]
    places += [int(rng.integers(places[0] * example.faulty, len(prior))), len(prior) - 1]
    shown = shown.rows(places)
    return columns.matrix(shown), strangest(shown.values, nameless.indices(shown)), prior[places]
