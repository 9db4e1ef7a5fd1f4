"""Trains the generalist: DIVAD's two codes, and CEADAL's loss on the invariant one."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from rollwatch.detectors.base import Array
from rollwatch.detectors.methods.generalist.examples import Examples
from rollwatch.detectors.methods.generalist.tokens import METRICS, PER_METRIC, SHARED
from rollwatch.detectors.neural.layers import as_normal, dense, divergence, drawn
from rollwatch.numerics import training
from rollwatch.settings.detector import GeneralistSettings
from rollwatch.settings.root import Settings

DIMENSIONS, MARGIN = 8, 10.0
LEARNING_RATE = 3e-3
DOMAIN_WEIGHT = 10.0
# Pairs are mined among this few, since the hardest of a whole batch are mostly wrong labels.
RIVALS = 2
# Normal steps are by far the more common, so the pull counts for more than the push.
PULL = 4.0
HELD_OUT_BATCHES = 8


class Encoder(nn.Module):
    """The same layers read each metric, and are pooled: no weight belongs to a metric."""

    centre: Tensor
    spread: Tensor

    def __init__(self, width: int, centre: Array, spread: Array) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(PER_METRIC, width), nn.Linear(width, width)
        self.joint = nn.Linear(2 * width + SHARED, 2 * width)
        self.code = nn.Linear(2 * width, 2 * DIMENSIONS)
        self.register_buffer("centre", torch.tensor(centre, dtype=torch.float32))
        self.register_buffer("spread", torch.tensor(spread, dtype=torch.float32))

    def inputs(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        own, shared = ((rows - self.centre) / self.spread).split(METRICS * PER_METRIC, dim=1)
        return own.unflatten(1, (METRICS, PER_METRIC)), shared

    def forward(self, rows: Tensor) -> Tensor:
        own, shared = self.inputs(rows)
        with training.half_precision(rows.device):
            each = self.second(self.first(own).relu()).relu()
            pooled = torch.cat([each.amax(dim=1), each.mean(dim=1), shared], dim=1)
            return self.code(self.joint(pooled).relu()).float()


def _contrast(normal: Tensor, faulty: Tensor) -> Tensor:
    """Each normal code against its farthest normal rival, and its nearest faulty one."""

    def distances(others: Tensor) -> Tensor:
        rivals = torch.stack([others.roll(shift, 0) for shift in range(1, RIVALS + 1)])
        return (normal - rivals).square().sum(dim=2)

    together, apart = distances(normal).amax(dim=0), distances(faulty).amin(dim=0)
    return (PULL * together + (MARGIN - (apart + 1e-9).sqrt()).relu().square()).mean() / 2


class Network(nn.Module):
    """Only the encoder is kept. The rest gives what is peculiar to a service somewhere to go."""

    def __init__(self, examples: Examples, how: GeneralistSettings) -> None:
        super().__init__()
        summary, domains = PER_METRIC + SHARED, int(examples.domains.max()) + 1
        self.how, self.encoder = how, Encoder(how.width, *examples.scaling())
        self.specific = dense(summary, 2 * DIMENSIONS, how.width)
        self.decoder = dense(2 * DIMENSIONS, summary, 2 * how.width)
        self.domain_prior = nn.Embedding(domains, 2 * DIMENSIONS)
        self.classifier = nn.Sequential(nn.ReLU(), nn.Linear(DIMENSIONS, domains))

    def _invariance(self, rows: Tensor, outputs: Tensor, domains: Tensor) -> Tensor:
        own, shared = self.encoder.inputs(rows)
        summary = torch.cat([own.mean(dim=1), shared], dim=1)
        invariant, specific = as_normal(outputs), as_normal(self.specific(summary))
        codes = drawn(specific, self.training), drawn(invariant, self.training)
        misfit = (self.decoder(torch.cat(codes, dim=1)) - summary).square().sum(dim=1) / 2
        kl = divergence(invariant) + divergence(specific, as_normal(self.domain_prior(domains)))
        confusion = nn.functional.cross_entropy(self.classifier(codes[0]), domains)
        return (misfit + kl).mean() + DOMAIN_WEIGHT * confusion

    def forward(self, rows: Tensor, domains: Tensor) -> Tensor:
        """The loss of a batch, whose first half is normal and whose second is faulty."""
        normal, faulty = self.encoder(rows).chunk(2)
        count, how = len(normal), self.how
        loss = how.contrast * _contrast(normal[:, :DIMENSIONS], faulty[:, :DIMENSIONS])
        if how.invariance:
            loss = loss + how.invariance * self._invariance(rows[:count], normal, domains[:count])
        return loss


def batches(
    examples: Examples, size: int, device: torch.device
) -> Callable[[bool], tuple[Tensor, Tensor]]:
    """Draws rows and their domains on the device, from the held-out time or from the rest."""
    rows, domains = (torch.as_tensor(one, device=device) for one in examples[:2])
    lots = {
        held: [
            training.Lots.of(*examples.lots(faulty, held)).to(device) for faulty in (False, True)
        ]
        for held in (False, True)
    }

    def draw(held: bool) -> tuple[Tensor, Tensor]:
        chosen = torch.cat([one.draw(size // 2) for one in lots[held]])
        return rows[chosen], domains[chosen]

    return draw


def trained_weights(examples: Examples, settings: Settings) -> dict[str, Array]:
    how, loop = settings.detector.generalist, settings.detector.training
    device = training.training_device(settings.model.device)
    budget = training.Budget(
        steps=min(how.steps, loop.steps),
        learning_rate=loop.learning_rate or LEARNING_RATE,
        minutes=loop.minutes,
        check_every=loop.check_every,
        patience=loop.patience,
    )
    with training.seeded(settings.seed, device):
        network, draw = Network(examples, how), batches(examples, how.batch_size, device)
        held_out = [draw(True) for _ in range(HELD_OUT_BATCHES)]
        training.train(
            network,
            lambda _: network(*draw(False)),
            lambda: torch.stack([network(*batch) for batch in held_out]).mean(),
            budget,
            device,
        )
    return {name: np.array(one.numpy()) for name, one in network.encoder.state_dict().items()}
