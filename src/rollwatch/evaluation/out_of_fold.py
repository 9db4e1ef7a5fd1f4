"""Scores for checking labels: each deployment's comes from trees that were not fitted on it.

They never serve. Nothing of the test split is fitted, so whoever mends a training label by them
learns nothing from a test label.
"""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.features.pooling import Pooled, pool
from rollwatch.features.signals import KIND_GROUPS, Signals, Singles
from rollwatch.features.spec import FeatureSpec
from rollwatch.labels.consensus import consensus
from rollwatch.labels.votes import Votes
from rollwatch.models.methods.semiad.columns import Columns
from rollwatch.models.methods.semiad.model import SemiAd
from rollwatch.models.methods.semiad.prior import prior_odds
from rollwatch.models.training import Plan
from rollwatch.numerics.forest import grow
from rollwatch.settings import Settings
from rollwatch.store.label_scores import Scores
from rollwatch.training import batch

FOLDS = 5
# With fewer on either side, the built-in judge's odds stand in for trees.
FEWEST = 3
# The judge is surer than it is right, so its log-odds are cut off here, and halved.
SUREST = 6.0
# What people's "faulty" counts for at least, whatever the judge says.
LEAST_SAY = 0.5
# Chosen on the training and validation splits of the data in benchmarks/label_quality.py.
TREES: dict[str, Any] = {
    "members": 1,
    "trees": 100,
    "objective": "cross_entropy",
    "learning_rate": 0.08,
    "max_depth": 4,
    "num_leaves": 8,
    "min_data_in_leaf": 4,
    "feature_fraction": 0.2,
    "extra_trees": True,
    "max_bin": 31,
    "lambda_l2": 1,
    "max_delta_step": 2,
}


class Measured(NamedTuple):
    row: Pooled
    odds: float
    """The built-in judge's highest."""


def _measured(signals: Signals) -> Measured:
    """The row is the last one whose window still holds the worst step."""
    pooled = pool(signals)
    odds = prior_odds(pooled)
    last = min(int(odds.argmax()) + signals.window, len(odds)) - 1
    return Measured(pooled.rows([last]), float(odds.max()))


def measure(votes: Votes, settings: Settings) -> dict[str, Measured]:
    """By metrics alone. Labels and outcomes are on trial, so they do not choose the memory."""
    whole, wanted = votes.dataset, {one.id for one in votes.deployments}
    plain = tuple(replace(one, outcome=None) for one in whole.deployments)
    dataset = replace(whole, deployments=plain, labels=(), incidents=(), late_faults=())
    chosen = tuple(
        one
        for one in plain
        if one.id in wanted and one.start < one.end and not whole.is_coarser(one)
    )
    spec = FeatureSpec.of(settings, dataset.step_seconds, SemiAd.families)
    found = batch.featurize(dataset, Plan(spec, chosen, frozenset()), settings)
    return {id: _measured(one.real) for id, one in found.items() if one.real.values.size}


def _fold(table: Singles, targets: Floats, monotone: int, asked: Singles, seed: int) -> Floats:
    start = np.log(targets.mean() / (1 - targets.mean()))
    rising = (np.arange(table.shape[1]) < monotone).astype(int).tolist()
    starts = np.full(len(table), start)
    trees = grow(table, targets, seed=seed, start=starts, monotone_constraints=rising, **TREES)
    return np.asarray(start + trees.margins(asked)[:, 0])


def _targets(votes: Votes, judged: Mapping[str, float]) -> dict[str, float]:
    """The votes, weighed against the judge, so that the trees do not learn the careless ones."""
    cast = [one for one in votes.without_test().cast if one.deployment_id in judged]
    said = defaultdict(list)
    for one in cast:
        if not (one.by_bot or one.deployment_id in votes.settled):
            said[one.deployment_id].append(one.faulty)
    # A kind of fault that only people see would else be weighed away, and never learned.
    return {
        id: max(chance, LEAST_SAY * float(np.mean(said.get(id, 0))))
        for id, chance in consensus(cast, judged, votes.settled).items()
    }


def _odds(votes: Votes, measured: Mapping[str, Measured], seed: int) -> dict[str, float]:
    judged = {id: float(np.clip(one.odds, -SUREST, SUREST)) / 2 for id, one in measured.items()}
    chances, ids = _targets(votes, judged), [x.id for x in votes.deployments if x.id in measured]
    learned = np.array([id in chances for id in ids], bool)
    targets = np.array([chances.get(id, 0.0) for id in ids])
    if min(targets[learned].sum(), (1 - targets[learned]).sum()) < FEWEST:
        return judged
    columns = Columns.fit([measured[id].row for id in chances], range(len(KIND_GROUPS)), True)
    rows = np.vstack([columns.matrix(columns.shown(measured[id].row)) for id in ids])
    table = np.column_stack([[measured[id].odds for id in ids], rows]).astype(np.float32)
    folds, odds = np.cumsum(learned) % FOLDS, np.zeros(len(ids))
    for fold in range(FOLDS):
        taught = learned & (folds != fold)
        told = _fold(table[taught], targets[taught], 1 + columns.monotone, table, seed)
        odds += told * np.where(learned, folds == fold, 1 / FOLDS)
    return dict(zip(ids, odds.tolist(), strict=True))


def score(votes: Votes, measured: Mapping[str, Measured], seed: int) -> Scores:
    odds = _odds(votes, measured, seed)
    return Scores(
        {one.id: odds.get(one.id) for one in votes.deployments}, votes.digest, time.time()
    )
