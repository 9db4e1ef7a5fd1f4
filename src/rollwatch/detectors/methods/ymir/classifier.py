"""Supervised and semi-supervised Ymir: two Transformers read the metrics and the bank's scores."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from rollwatch.detectors.base import NORMAL, Array, Fleet, Steps, Trace
from rollwatch.detectors.methods.ymir import esd
from rollwatch.detectors.methods.ymir.bank import Bank, chosen_weights
from rollwatch.detectors.methods.ymir.ensemble import BankDetector, reference_of
from rollwatch.detectors.neural import loop
from rollwatch.detectors.neural.detector import Network, NeuralDetector
from rollwatch.detectors.neural.layers import positions
from rollwatch.detectors.neural.windows import Batch, Windows
from rollwatch.settings.root import Settings

WINDOW, WIDTH, HEADS = 8, 16, 2
STRETCH_STEPS, TRAINING_STEPS = 600, 120_000
ANOMALOUS_SHARE = 0.25
MOST_SMOOTHING = 0.2
PSEUDO_LABEL = -2
"""The kind of a step that only the unsupervised mode calls anomalous."""


class _Reader(nn.Module):
    places: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.embedding = nn.Linear(columns, WIDTH)
        self.register_buffer("places", positions(WINDOW, WIDTH))
        self.layer = nn.TransformerEncoderLayer(WIDTH, HEADS, 2 * WIDTH, 0.0, batch_first=True)

    def forward(self, windows: Tensor) -> Tensor:
        return self.layer(self.embedding(windows.transpose(1, 2)) + self.places)


class ClassifierNetwork(Network):
    """Gives log-odds. A batch's columns are the metrics, followed by the bank's members."""

    window = WINDOW

    def __init__(self, metrics: int, members: int, smoothing: float) -> None:
        super().__init__()
        self.metrics, self.smoothing = metrics, smoothing
        self.readers = nn.ModuleList([_Reader(metrics), _Reader(members)])
        self.head = nn.Sequential(
            nn.Conv1d(2 * WIDTH, WIDTH, 3), nn.ReLU(), nn.Conv1d(WIDTH, 1, WINDOW - 2)
        )

    def forward(self, batch: Batch) -> Tensor:
        metrics, scores = batch.values.tensor_split([self.metrics], dim=1)
        embeddings = [self.readers[0](metrics.asinh()), self.readers[1](4 * scores - 1)]
        return self.head(torch.cat(embeddings, dim=2).transpose(1, 2)).flatten()

    def loss(self, batch: Batch) -> Tensor:
        log_odds = self(batch)
        targets = torch.full_like(log_odds, self.smoothing / 2)
        targets[len(targets) - batch.anomalies :] = 1 - self.smoothing / 2
        return nn.functional.binary_cross_entropy_with_logits(log_odds, targets)


def _beside_scores(steps: Steps, scores: Array) -> Steps:
    """The last steps, with the bank's scores for them as further columns."""
    own = steps.last(len(scores))
    return replace(own, values=np.hstack([own.values, scores.astype(np.float32)]))


class _Classifier(NeuralDetector):
    """Fitted on a fleet whose traces have the bank's scores beside their metrics."""

    network_type = ClassifierNetwork

    @classmethod
    def shape_for(cls, fleet: Fleet, settings: Settings) -> dict[str, Any]:
        members = len(chosen_weights(settings))
        anomalous = np.concatenate([trace.kinds[trace.anomalous] for trace in fleet.traces])
        # The fewer of the labels people gave, the less each is trusted.
        guessed = np.count_nonzero(anomalous == PSEUDO_LABEL) / max(len(anomalous), 1)
        smoothing = float(MOST_SMOOTHING * guessed)
        return {"metrics": fleet.width - members, "members": members, "smoothing": smoothing}

    def teach(self, fleet: Fleet, settings: Settings) -> None:
        windows = Windows(fleet, WINDOW, settings.seed, by_last_step=True)
        windows.require_anomalies(settings.detector.name)
        lesson = loop.Lesson(ClassifierNetwork.loss, ANOMALOUS_SHARE)
        loop.train(self.network, lesson, windows, settings)


def _stretches(trace: Trace, count: int, rng: np.random.Generator) -> Iterator[tuple[int, int]]:
    """Up to `count` stretches with data, those that hold an incident first."""
    observed, anomalous = trace.steps.observed, trace.anomalous
    firsts = rng.permutation(np.arange(0, len(observed), STRETCH_STEPS)).tolist()
    firsts = [first for first in firsts if observed[first : first + STRETCH_STEPS].any()]
    firsts.sort(key=lambda first: not anomalous[first : first + STRETCH_STEPS].any())
    for first in sorted(firsts[:count]):
        yield first, min(first + STRETCH_STEPS, len(observed))


def labelled_stretches(bank: Bank, fleet: Fleet, settings: Settings, pseudo_labels: bool) -> Fleet:
    """The classifier's examples. The bank is slow, so it scores only so many steps."""
    each = max(TRAINING_STEPS // (STRETCH_STEPS * len(fleet.traces)), 2)
    rng, confidence = np.random.default_rng(settings.seed), settings.detector.ymir.confidence
    stretches = []
    for trace in fleet.traces:
        adapted = bank.adapt(trace.steps)
        mean, deviation = reference_of(bank, trace.steps, adapted, confidence)
        unlabelled = (trace.kinds == NORMAL) & (True if trace.cleared is None else ~trace.cleared)
        for first, end in _stretches(trace, each, rng):
            steps = trace.steps.between(first - bank.window + 1, end)
            scores, kinds = bank.scores(steps, adapted), trace.kinds[first:end]
            if pseudo_labels:
                statistics = (bank.weighted(scores) - mean) / deviation
                outlying = statistics > esd.critical_values(confidence)[-1]
                kinds = np.where(unlabelled[first:end] & outlying, PSEUDO_LABEL, kinds)
            own = _beside_scores(steps, scores)
            stretches.append(replace(trace, steps=own, kinds=kinds, cleared=None))
    return Fleet(tuple(stretches))


class SupervisedYmir(BankDetector):
    """Takes the incidents for full labels: every other step is normal."""

    learns_from_incidents = True
    pseudo_labels: ClassVar[bool] = False

    def __init__(self, bank: Bank, classifier: NeuralDetector) -> None:
        self.bank, self.classifier = bank, classifier
        self.window = bank.window + classifier.window - 1

    @classmethod
    def fit(cls, fleet: Fleet, settings: Settings) -> Self:
        bank = Bank.fit(fleet, settings)
        examples = labelled_stretches(bank, fleet, settings, cls.pseudo_labels)
        return cls(bank, _Classifier.fit(examples, settings))

    def score(self, steps: Steps, adapted: dict[str, Any]) -> Array:
        return self.classifier.score(_beside_scores(steps, self.bank.scores(steps, adapted)), None)

    def save(self, folder: Path) -> None:
        self.bank.save(folder)
        self.classifier.save(folder)

    @classmethod
    def load(cls, folder: Path) -> Self:
        return cls(Bank.load(folder), _Classifier.load(folder))


class SemiSupervisedYmir(SupervisedYmir):
    """The unsupervised mode labels every step, and whatever people said overrules it."""

    pseudo_labels = True
