"""How likely each deployment is to be faulty, given its votes and a score.

This is Dawid and Skene's model, with the score in place of one prior for all. Each labeler's two
error rates are learned with the answers, so a careless one's votes come to weigh nothing, even
where nobody else has labelled the same deployments. The bot is one more labeler, whose answers are
its rules.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.labels.votes import Vote

ROUNDS = 100
# Each labeler starts as if seen to be right and wrong so often on each side.
RIGHT, WRONG = 4.5, 0.5
# The bot on faulty releases, all of which it passes where no outcomes are recorded.
BOT_RIGHT = 0.5
# The score's slope, its intercept, and the log-odds with no score: their priors and precisions.
USUAL, FIRMNESS = np.array([1.0, 0.0, -1.5]), np.array([10.0, 0.1, 0.5])
SURE = 20.0


def _logistic(odds: Floats) -> Floats:
    return np.asarray(0.5 + 0.5 * np.tanh(odds / 2))


class _Answers:
    """Each vote as one of its labeler's possible answers."""

    def __init__(self, votes: Sequence[Vote], places: Mapping[str, int]) -> None:
        said = [(one.by_bot, one.source, one.faulty) for one in votes]
        answers = {each: at for at, each in enumerate(sorted(set(said)))}
        labelers = {name: at for at, name in enumerate({x[1]: 0 for x in answers if not x[0]}, 1)}
        self._item: Integers = np.array([places[one.deployment_id] for one in votes], np.int64)
        self._answer: Integers = np.array([answers[each] for each in said], np.int64)
        self._labeler = np.array([0 if bot else labelers[name] for bot, name, _ in answers], int)
        self._faulty = np.array([faulty for *_, faulty in answers], bool)
        side = 2 * self._labeler + self._faulty
        self._share = 1 / np.bincount(side)[side]

    def _likelihoods(self, weights: Floats, faulty: bool) -> Floats:
        seen = np.bincount(self._answer, weights[self._item], len(self._labeler))
        right = np.where((self._labeler == 0) & faulty, BOT_RIGHT, RIGHT)
        prior = np.where(self._faulty == faulty, right, WRONG) * self._share
        whole = np.bincount(self._labeler, seen)[self._labeler] + right + WRONG
        return np.asarray(np.log((seen + prior) / whole))

    def evidence(self, faulty: Floats, healthy: Floats) -> Floats:
        """The log-odds that its votes add to each deployment, if these weights are the truth."""
        ratios = self._likelihoods(faulty, True) - self._likelihoods(healthy, False)
        return np.asarray(np.bincount(self._item, ratios[self._answer], len(faulty)), float)


def consensus(
    votes: Sequence[Vote], odds: Mapping[str, float], settled: Mapping[str, bool]
) -> dict[str, float]:
    """For each deployment with a vote, its chance of being faulty.

    `odds` are log-odds that owe nothing to the deployment's own votes, and may lack some. What is
    `settled` is taken for the truth.
    """
    places = {id: at for at, id in enumerate(sorted({one.deployment_id for one in votes}))}
    if not places:
        return {}
    answers, nothing = _Answers(votes, places), np.zeros(len(places))
    known = np.array([SURE * (2 * settled[id] - 1) if id in settled else 0 for id in places])
    terms = np.array([(odds[id], 1, 0) if id in odds else (0, 0, 1) for id in places], float)
    weights, evidence = USUAL, answers.evidence(nothing, nothing)
    for _ in range(ROUNDS):
        prior = _logistic(terms @ weights)
        chance = _logistic(np.where(known, known, terms @ weights + evidence))
        evidence = answers.evidence(chance, 1 - chance)
        # A Newton step with the largest curvature that there can be, so it never overshoots.
        curvature = terms.T @ terms / 4 + np.diag(FIRMNESS)
        slope = terms.T @ (chance - prior) - FIRMNESS * (weights - USUAL)
        weights = weights + np.linalg.solve(curvature, slope)
    return dict(zip(places, chance.tolist(), strict=True))
