"""Trains SemiAD's SemiDOC networks, one for each fold, as one batched network."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from rollwatch.models.methods.semiad.examples import FOLDS, Rows
from rollwatch.models.methods.semiad.sets import LAYERS, SERIES, SLOPE, Networks
from rollwatch.numerics import training
from rollwatch.settings import Settings

MARGIN = 10.0
# Normal rollouts are by far the more common, so the pull counts for more than the push. It grows
# to this over the first steps, or everything would be pulled to the centre first.
PULL, WARM_UP_STEPS = 4.0, 200
HELD_OUT_BATCHES = 4


def _lots(rows: Rows, faulty: bool, member: int, held: bool) -> training.Lots:
    """A member learns from the other folds, and stops by its own. Too few rows serve twice."""
    own = rows.faulty == faulty
    side = own & ((rows.folds == member) == held)
    chosen = np.flatnonzero(side if side.any() else own)
    return training.Lots.of(chosen, rows.weights[chosen])


def _layer(inputs: int, outputs: int) -> nn.Parameter:
    """A weight matrix for each member, whose last row is its bias."""
    return nn.Parameter((2 * torch.rand(FOLDS, inputs + 1, outputs) - 1) / inputs**0.5)


def _linear(inputs: Tensor, layer: Tensor) -> Tensor:
    return torch.baddbmm(layer[:, -1:], inputs, layer[:, :-1])


class Network(nn.Module):
    """The same two layers read each series, and are pooled: no weight belongs to a metric."""

    def __init__(self, columns: int, width: int) -> None:
        super().__init__()
        self.first, self.second = _layer(columns, width), _layer(width, width)
        self.joint = _layer(2 * width, width)
        with torch.no_grad():
            # Near the centre from the start, or the first steps would go on getting there.
            self.joint[:, -1] -= 3

    def embed(self, sets: Tensor) -> Tensor:
        """From members by rows by series by columns, to members by rows by dimensions."""
        with training.half_precision(sets.device):
            hidden = nn.functional.leaky_relu(_linear(sets.flatten(1, 2), self.first), SLOPE)
            each = nn.functional.leaky_relu(_linear(hidden, self.second), SLOPE)
            each = each.unflatten(1, (-1, SERIES))
            logits = _linear(torch.cat([each.amax(dim=2), each.mean(dim=2)], dim=2), self.joint)
        return logits.float().sigmoid()

    def forward(self, sets: Tensor, pull: float = PULL) -> Tensor:
        """SemiDOC's loss on a batch whose first half is normal, with Hamming relaxed to L1."""
        normal, faulty = self.embed(sets).chunk(2, dim=1)
        apart = (normal - faulty).abs().sum(dim=2)
        return (pull * normal.sum(dim=2) + (MARGIN - apart).relu()).mean()


def batches(rows: Rows, size: int, device: torch.device) -> Callable[[bool], Tensor]:
    """Draws each member's batch on the device, from its own fold or from the others."""
    sets = torch.as_tensor(rows.sets, device=device)
    lots = {
        held: [
            _lots(rows, faulty, member, held).to(device)
            for member in range(FOLDS)
            for faulty in (False, True)
        ]
        for held in (False, True)
    }
    return lambda held: sets[torch.cat([one.draw(size // 2) for one in lots[held]]).view(FOLDS, -1)]


def trained_networks(rows: Rows, settings: Settings) -> Networks:
    how, device = settings.model.semiad, training.training_device(settings.model.device)
    with training.seeded(settings.seed, device):
        network, draw = (
            Network(rows.sets.shape[2], how.width),
            batches(rows, how.batch_size, device),
        )
        warm_up = min(WARM_UP_STEPS, how.steps)
        held_out = [draw(True) for _ in range(HELD_OUT_BATCHES)]
        training.train(
            network,
            lambda spent: network(draw(False), PULL * min(spent * how.steps / warm_up, 1)),
            lambda: torch.stack([network(batch) for batch in held_out]).mean(),
            training.Budget(how.steps, how.learning_rate, patience=6),
            device,
        )
    weights = network.state_dict()
    return Networks({name: weights[name].numpy() for name in LAYERS})
