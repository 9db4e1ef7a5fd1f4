"""Boosted trees: grown by LightGBM, stored as its text, and walked by a compiled kernel.

Loading and predicting need no LightGBM, and one row costs microseconds.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.openmp import load_lightgbm
from rollwatch.core.records import Floats
from rollwatch.errors import FormatError
from rollwatch.numerics.kernels import lean_kernel

# The bits of LightGBM's `decision_type`.
CATEGORICAL, DEFAULT_LEFT, ZERO_IS_MISSING, NAN_IS_MISSING = 1, 2, 4, 8
ZERO = float(np.float32(1e-35))
# Below this, the exponential overflows.
LOWEST_LOG_ODDS = -700

NODE = np.dtype(
    [("value", "f8"), ("column", "i4"), ("left", "i4"), ("right", "i4"), ("kind", "i4")]
)
"""A split at `value`, or, where `column` is -1, a leaf that is worth `value`."""


class _Member(NamedTuple):
    columns: int
    steepness: float
    averaged: bool
    trees: list[NDArray]


def _fields(block: str) -> dict[str, str]:
    return dict(line.partition("=")[::2] for line in block.splitlines())


def _tree(fields: dict[str, str], columns: int) -> NDArray:
    """One tree's splits and then its leaves. Children are counted from their parent."""
    leaves = np.array(fields["leaf_value"].split(), dtype=float)
    splits = len(leaves) - 1
    nodes = np.zeros(splits + len(leaves), NODE)
    nodes["value"] = np.append(np.array(fields["threshold"].split(), dtype=float), leaves)
    nodes["column"][splits:] = -1
    inner = nodes[:splits]
    inner["column"] = np.array(fields["split_feature"].split(), dtype=int)
    inner["kind"] = np.array(fields["decision_type"].split(), dtype=int)
    if (inner["kind"] & CATEGORICAL).any() or fields.get("is_linear", "0") != "0":
        raise ValueError("categorical splits and linear leaves are not supported")
    # The kernel checks no bounds, so a tree must not lead outside itself or the row.
    if ((inner["column"] < 0) | (inner["column"] >= columns)).any():
        raise ValueError("a split reads a column that does not exist")
    for side in ("left", "right"):
        child = np.array(fields[f"{side}_child"].split(), dtype=int)
        child = np.where(child < 0, splits + ~child, child)
        inner[side] = child - np.arange(splits)
        if (inner[side] <= 0).any() or (child >= len(nodes)).any():
            raise ValueError("a split leads outside its tree")
    return nodes


def _parse(text: str) -> _Member:
    body, ending, _ = text.partition("end of trees")
    head, *blocks = body.split("\nTree=")
    try:
        header = _fields(head)
        objective, *options = header["objective"].split()
        if objective not in ("binary", "cross_entropy") or not (ending and blocks):
            raise ValueError("it is not a whole binary classifier")
        steepness = float(dict(option.partition(":")[::2] for option in options).get("sigmoid", 1))
        columns = int(header["max_feature_idx"]) + 1
        trees = [_tree(_fields(block), columns) for block in blocks]
    except (KeyError, ValueError) as error:
        raise FormatError(f"cannot read a LightGBM model: {error}") from error
    return _Member(columns, steepness, "average_output" in header, trees)


@lean_kernel
def _margins(nodes: NDArray, roots: NDArray, owners: NDArray, rows: NDArray, out: Floats) -> None:
    for i in range(len(rows)):
        for tree in range(len(roots)):
            at = roots[tree]
            while nodes[at].column >= 0:
                node = nodes[at]
                value: float = np.float64(rows[i, node.column])
                if abs(value) <= ZERO or (math.isnan(value) and not node.kind & NAN_IS_MISSING):
                    value = np.nan if node.kind & ZERO_IS_MISSING else 0.0
                left = node.kind & DEFAULT_LEFT != 0 if math.isnan(value) else value <= node.value
                at += node.left if left else node.right
            out[i, owners[tree]] += nodes[at].value


class Forest:
    """One or more LightGBM classifiers over the same columns."""

    def __init__(self, texts: Sequence[str]) -> None:
        self.texts = tuple(texts)
        members = [_parse(text) for text in self.texts]
        if len({member.columns for member in members}) != 1:
            raise FormatError("a forest needs LightGBM models that read the same columns")
        self.columns = members[0].columns
        trees = [tree for member in members for tree in member.trees]
        self._nodes = np.concatenate(trees)
        self._roots = np.cumsum([0] + [len(tree) for tree in trees[:-1]])
        self._owners = np.repeat(np.arange(len(members)), [len(each.trees) for each in members])
        self._steepness = np.array(
            [each.steepness / (len(each.trees) if each.averaged else 1) for each in members]
        )

    def _checked(self, rows: NDArray) -> NDArray:
        if rows.ndim != 2 or rows.shape[1] != self.columns:
            raise ValueError(f"expected rows of {self.columns} columns, not shape {rows.shape}")
        return np.ascontiguousarray(rows, np.float32 if rows.dtype == np.float32 else np.float64)

    def margins(self, rows: NDArray) -> Floats:
        """The sum of each member's leaves, as (rows, members)."""
        out = np.zeros((len(rows), len(self.texts)))
        _margins(self._nodes, self._roots, self._owners, self._checked(rows), out)
        return out

    def probabilities(self, rows: NDArray) -> Floats:
        """Each member's probability of a fault, as (rows, members)."""
        odds = np.maximum(self.margins(rows) * self._steepness, LOWEST_LOG_ODDS)
        return 1 / (1 + np.exp(-odds))

    def predict(self, rows: NDArray) -> Floats:
        """The members' mean probability of a fault."""
        return self.probabilities(rows).sum(axis=1) / len(self.texts)

    @cached_property
    def _boosters(self) -> list[Any]:
        return [load_lightgbm().Booster(model_str=text) for text in self.texts]

    def contributions(self, rows: NDArray) -> Floats:
        """What each column adds to each row's margin (exact SHAP values), as the members' mean."""
        rows = self._checked(rows)
        each = [one.predict(rows, pred_contrib=True, num_threads=1) for one in self._boosters]
        return np.mean(each, axis=0)[:, :-1]

    def __reduce__(self) -> tuple[type, tuple[tuple[str, ...]]]:
        """Travels to Dask workers as its text."""
        return type(self), (self.texts,)

    def save(self, folder: Path, name: str) -> None:
        for number, text in enumerate(self.texts):
            (folder / f"{name}-{number}.txt").write_text(text, encoding="utf-8", newline="\n")

    @classmethod
    def load(cls, folder: Path, name: str) -> Self:
        texts: list[str] = []
        while (path := folder / f"{name}-{len(texts)}.txt").is_file():
            texts.append(path.read_text(encoding="utf-8"))
        if not texts:
            raise FormatError(f"{path} is missing")
        return cls(texts)


def grow(
    rows: NDArray,
    targets: NDArray,
    *,
    members: int = 3,
    trees: int = 100,
    seed: int = 0,
    weights: NDArray | None = None,
    start: NDArray | None = None,
    **parameters: Any,
) -> Forest:
    """Trains classifiers that differ by their seeds, which matters only if they subsample.

    With `start`, their margins are what is to be added to those log-odds.
    """
    lightgbm = load_lightgbm()
    chosen = {
        "objective": "binary",
        "verbosity": -1,
        "deterministic": True,
        "force_col_wise": True,
        "data_random_seed": seed,
        # Unfiltered, data too small to split gives constant trees rather than an error.
        "feature_pre_filter": False,
        **parameters,
    }
    data = lightgbm.Dataset(
        rows, np.asarray(targets, dtype=float), weight=weights, init_score=start, params=chosen
    )
    seeds = np.random.default_rng(seed).integers(2**31 - 1, size=members).tolist()
    boosters = (lightgbm.train({**chosen, "seed": each}, data, trees) for each in seeds)
    return Forest([booster.model_to_string() for booster in boosters])
