"""The supervised half of SemiAD: what LightGBM adds to the prior, after a linear start.

Trees alone learn little from a few faults, and say the same of every change beyond the largest that
they met. The linear part does neither.
"""

from typing import Any

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.features.signals import Singles
from rollwatch.models.methods.semiad.columns import Columns
from rollwatch.models.methods.semiad.examples import FOLDS, Rows
from rollwatch.numerics.forest import Forest, grow

# Chosen by cross-validation on the training splits of the public data, as are the trees' sizes.
RIDGE = 30.0
TREES: dict[str, Any] = {
    "members": 1,
    "trees": 150,
    "learning_rate": 0.08,
    "max_depth": 4,
    "num_leaves": 12,
    "min_data_in_leaf": 5,
    "min_sum_hessian_in_leaf": 1e-4,
    "feature_fraction": 0.2,
    "extra_trees": True,
    "max_bin": 63,
    "lambda_l2": 1,
    # Where the prior is sure and wrong, a Newton step has no bound.
    "max_delta_step": 2,
}


def linear_margins(table: Singles, slopes: Floats) -> Floats:
    """Rows by members. Unlike BLAS, this sums alike for one row and many.

    Each member's last slope is its intercept.
    """
    terms = table[:, None, : slopes.shape[1] - 1] * slopes[:, :-1]
    return np.asarray(np.add.reduce(terms, axis=2) + slopes[:, -1])


def _slopes(rows: Rows, width: int) -> Floats:
    """A logistic regression with no negative slope, which starts from the prior."""
    from scipy.optimize import minimize
    from scipy.special import expit

    means = np.average(rows.table[:, :width], axis=0, weights=rows.weights)
    table = np.column_stack([rows.table[:, :width] - means, np.ones(len(rows.prior))])
    ridge = np.append(np.full(width, RIDGE), 1.0)

    def loss(slopes: Floats) -> tuple[float, Floats]:
        odds = rows.prior + np.einsum("ij,j->i", table, slopes)
        value = (rows.weights * (np.logaddexp(0, odds) - rows.faulty * odds)).sum()
        errors = rows.weights * (expit(odds) - rows.faulty)
        return value + ridge @ slopes**2 / 2, np.einsum("i,ij->j", errors, table) + ridge * slopes

    bounds = [(0, None)] * width + [(None, None)]
    found = minimize(loss, np.zeros(width + 1), jac=True, bounds=bounds, options={"maxiter": 60}).x
    return np.append(found[:-1], found[-1] - means @ found[:-1])


def fit_correction(rows: Rows, columns: Columns, seed: int) -> tuple[Floats, Forest]:
    """Each member's slopes and trees, from the other folds than its own."""
    slopes, texts = [], list[str]()
    monotone = (np.arange(rows.table.shape[1]) < columns.monotone).astype(int).tolist()
    for member in range(FOLDS):
        others = rows.folds != member
        own = Rows._make(one[others | (len(set(rows.faulty[others])) < 2)] for one in rows)
        slopes.append(_slopes(own, columns.nameless.width))
        options: dict[str, Any] = TREES | {"monotone_constraints": monotone, "weights": own.weights}
        start = own.prior + linear_margins(own.table, slopes[-1][None])[:, 0]
        texts += grow(own.table, own.faulty, seed=seed + member, start=start, **options).texts
    return np.array(slopes), Forest(texts)
