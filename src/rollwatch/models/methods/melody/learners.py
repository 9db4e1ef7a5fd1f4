"""What MELODY's hybrids and their rivals share: features at a deployment's end, and learners."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rollwatch.core.files import read_json, write_json
from rollwatch.core.records import Floats
from rollwatch.errors import TooLittleDataError
from rollwatch.features.layout import Layout
from rollwatch.features.melody import ALGORITHM_COLUMNS, RULE_COLUMNS
from rollwatch.features.pooling import pool, pool_at_end
from rollwatch.features.signals import Singles
from rollwatch.models.base import Example, TrainingSet
from rollwatch.models.methods.melody.one_class import Networks, fit_scaling, scaled
from rollwatch.numerics.forest import Forest, grow
from rollwatch.numerics.precision_recall import average_precision
from rollwatch.settings import Settings
from rollwatch.settings.melody import OneClassMethod

COLUMNS = {"rules": RULE_COLUMNS, "algorithms": ALGORITHM_COLUMNS}
LAYOUT_FILE = "layout.json"
SUBSAMPLED = 0.8


def save_layout(layout: Layout, folder: Path) -> None:
    write_json(folder / LAYOUT_FILE, layout.to_json())


def load_layout(folder: Path) -> Layout:
    return Layout.from_json(read_json(folder / LAYOUT_FILE))


@dataclass(frozen=True, eq=False)
class Replays:
    """Every step of some labelled deployments, end to end."""

    rows: Singles
    starts: np.ndarray
    faulty: np.ndarray

    def highest(self, step_scores: Floats) -> Floats:
        """Each deployment's score as a replay gives it."""
        return np.maximum.reduceat(step_scores, self.starts)


class Table:
    """One row for each training deployment: its pooled features when it ended."""

    def __init__(self, data: TrainingSet, settings: Settings) -> None:
        self._data, self._settings = data, settings
        real = [example for example in data.train if not example.injected]
        ends = [pool_at_end(example.signals) for example in real]
        columns = [column for group in settings.melody.featurizers for column in COLUMNS[group]]
        self.layout = Layout.fit(ends, columns, settings.melody.metadata)
        self.rows = np.concatenate([self.layout.matrix(end) for end in ends])
        self.faulty = np.array([example.faulty for example in real])
        self.by_people = np.array([example.by_people for example in real])
        cleared = np.array([example.truth is not None for example in real]) & ~self.faulty
        # Where nobody cleared anything, not even the bot, unlabelled deployments stand in.
        self.normal = cleared if cleared.any() else ~self.faulty

    def _require(self, present: np.ndarray, kind: str) -> None:
        if not present.any():
            raise TooLittleDataError(
                f"model {self._settings.model.name} needs a {kind} deployment in the train "
                "split, and there is none. Label some, or use the default model, which needs "
                "no labels"
            )

    @cached_property
    def validation(self) -> Replays:
        """What settings are chosen on. Without a fault there, labelled training data stands in."""
        examples: Sequence[Example] = self._data.validation
        if not any(example.faulty for example in examples):
            examples = [example for example in self._data.train if example.by_people]
        blocks = [self.layout.matrix(pool(example.signals)) for example in examples]
        starts = np.cumsum([0] + [len(block) for block in blocks[:-1]])
        return Replays(np.concatenate(blocks), starts, np.array([one.faulty for one in examples]))

    def forest(self, **parameters: Any) -> Forest:
        """Trees learn from people's labels, and from the bot's only if people named no normal."""
        self._require(self.faulty, "labelled faulty")
        self._require(self.normal, "normal")
        chosen = self.by_people if (self.by_people & self.normal).any() else self.normal
        chosen = chosen | self.faulty
        melody = self._settings.melody
        return grow(
            self.rows[chosen],
            self.faulty[chosen],
            members=melody.members,
            trees=melody.trees,
            seed=self._settings.seed,
            **parameters,
        )

    def boosted_trees(self) -> Forest:
        """Rows and columns are subsampled, or the members would be copies of each other."""
        melody = self._settings.melody
        return self.forest(
            max_depth=melody.tree_depth,
            learning_rate=melody.tree_rate,
            bagging_fraction=SUBSAMPLED,
            bagging_freq=1,
            feature_fraction=SUBSAMPLED,
        )

    def networks(self, method: OneClassMethod) -> Networks:
        """SemiDOC's first member is trained at each margin, and validation picks one for all."""
        self._require(self.normal, "normal")
        if method != "deep-svdd":
            self._require(self.faulty, "labelled faulty")
        melody, normal, scaling = (
            self._settings.melody,
            self.rows[self.normal],
            fit_scaling(self.rows),
        )
        hamming = method == "semidoc" and melody.distance == "hamming"
        train = self._trainer(method, hamming, scaled(self.rows, scaling))

        def served(members: list[dict[str, Singles]]) -> Networks:
            return Networks.of(members, scaling, hamming, normal, melody.radius_quantile)

        def quality(margin: float) -> float:
            steps = served([firsts[margin]]).score(self.validation.rows)
            return average_precision(self.validation.faulty, self.validation.highest(steps))

        margins = melody.margins if method == "semidoc" else melody.margins[:1]
        firsts = {margin: train(margin, 0) for margin in margins}
        margin = max(margins, key=quality) if len(margins) > 1 else margins[0]
        return served([firsts[margin], *(train(margin, n) for n in range(1, melody.members))])

    def _trainer(
        self, method: OneClassMethod, hamming: bool, inputs: Singles
    ) -> Callable[[float, int], dict[str, Singles]]:
        import torch

        from rollwatch.models.methods.melody.semidoc import Objective, train_encoder, weights_of
        from rollwatch.numerics.training import training_device

        melody, device = self._settings.melody, training_device(self._settings.model.device)
        normal, faulty = (
            torch.as_tensor(inputs[which], device=device) for which in (self.normal, self.faulty)
        )
        seeds = np.random.default_rng(self._settings.seed).integers(2**31, size=melody.members)

        def train(margin: float, member: int) -> dict[str, Singles]:
            objective = Objective(method, hamming, margin)
            return weights_of(train_encoder(normal, faulty, objective, melody, int(seeds[member])))

        return train
