"""The default model's three members, and their sum. They read rows that the model prepares."""

from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from rollwatch.core.records import Floats, Integers
from rollwatch.features.signals import Singles
from rollwatch.numerics.forest import Forest


@dataclass(frozen=True)
class Weights:
    """How the members are summed. A bundle keeps its own, so these can be tuned."""

    injected: float = 1 / 6
    certainty: float = 8.0
    """A forest that is sure counts for more than its log-odds alone would say."""
    edge: float = 0.01
    yielded: float = 0.6
    """The share of their say that the other two members give up to a fully trusted forest."""

    def opinion(self, share: Floats | float) -> Floats:
        return np.log((share + self.edge) / (1 + self.edge - share)) + self.certainty * share


# Bundles of release 0.1.0 hold no weights, and were scored with these.
FIRST_WEIGHTS = {"injected": 1 / 6, "certainty": 8.0, "edge": 0.01, "yielded": 0.6}


@dataclass(frozen=True, eq=False)
class Members:
    """A fixed rule, monotone trees on injected faults, and two forests on real ones.

    `rule` has a weight for each column. `trust` grows from 0 to 1 with the real faults seen.
    """

    rule: Floats
    injected: Forest | None
    injected_columns: Integers
    labelled: Forest | None
    base_rate: float
    trust: float
    weights: Weights = Weights()

    @cached_property
    def _tree_counts(self) -> Floats:
        texts = self.labelled.texts if self.labelled else ()
        return np.array([text.count("\nTree=") for text in texts], float)

    @cached_property
    def _explainer(self) -> Forest | None:
        """The first forest alone: exact contributions of the deep one cost several times more."""
        return Forest(self.labelled.texts[:1]) if self.labelled else None

    def _labelled_margins(self, forest: Forest, rows: Singles) -> Floats:
        # In a LightGBM forest a leaf is one Newton step from the base rate; this undoes it.
        leaf, rate = (forest.margins(rows) / self._tree_counts).mean(axis=1), self.base_rate
        share = rate + (leaf - np.log(rate / (1 - rate))) * rate * (1 - rate)
        return self.trust * (
            self.weights.opinion(np.clip(share, 0, 1)) - self.weights.opinion(rate)
        )

    def margins(self, rows: Singles) -> Floats:
        margins = (rows * self.rule).sum(axis=1)
        if self.injected:
            margins += (
                self.weights.injected * self.injected.margins(rows[:, self.injected_columns])[:, 0]
            )
        margins *= 1 - self.weights.yielded * self.trust
        if self.labelled:
            margins += self._labelled_margins(self.labelled, rows)
        return margins

    def contributions(self, row: Singles) -> Floats:
        """What each column adds to the margin of one row, which is given as a matrix."""
        parts = row[0] * self.rule
        if self.injected:
            own = self.injected.contributions(row[:, self.injected_columns])[0]
            parts[self.injected_columns] += self.weights.injected * own
        parts *= 1 - self.weights.yielded * self.trust
        if self.labelled and self._explainer:
            raised = np.maximum(self._explainer.contributions(row)[0], 0)
            margin = max(self._labelled_margins(self.labelled, row)[0], 0)
            parts += raised / (raised.sum() or 1) * margin
        return parts

    def save(self, folder: Path) -> dict[str, Any]:
        """Writes the trees, and returns the rest for the model's own file."""
        forests = {"injected": self.injected, "labelled": self.labelled}
        for name, forest in forests.items():
            if forest:
                forest.save(folder, name)
        return {
            "rule": self.rule.tolist(),
            "forests": [name for name, forest in forests.items() if forest],
            "injected_columns": self.injected_columns.tolist(),
            "base_rate": self.base_rate,
            "trust": self.trust,
            "weights": asdict(self.weights),
        }

    @classmethod
    def load(cls, folder: Path, content: dict[str, Any]) -> Self:
        forests = {name: Forest.load(folder, name) for name in content["forests"]}
        return cls(
            rule=np.array(content["rule"]),
            injected=forests.get("injected"),
            injected_columns=np.array(content["injected_columns"], np.int64),
            labelled=forests.get("labelled"),
            base_rate=content["base_rate"],
            trust=content["trust"],
            weights=Weights(**content.get("weights", FIRST_WEIGHTS)),
        )
