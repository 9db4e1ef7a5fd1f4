"""DIVAD (Jacob's thesis, 5.2): a VAE with one code for the domain and one that ignores it."""

import math
import warnings
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from rollwatch.detectors.base import Fleet
from rollwatch.detectors.neural import loop
from rollwatch.detectors.neural.detector import Network, NeuralDetector, normal_sample
from rollwatch.detectors.neural.layers import as_normal, dense, divergence, drawn, surprise
from rollwatch.detectors.neural.windows import Batch, Windows
from rollwatch.settings.root import Settings

KERNEL = 5


class _RecurrentEncoder(nn.Module):
    def __init__(self, metrics: int, width: int, outputs: int) -> None:
        super().__init__()
        self.convolution = nn.Conv1d(metrics, width, KERNEL)
        self.recurrence = nn.GRU(width, width)
        self.output = nn.Linear(width, outputs)

    def forward(self, windows: Tensor) -> Tensor:
        maps = self.convolution(windows).relu().permute(2, 0, 1)
        return self.output(self.recurrence(maps)[1][0])


class _RecurrentDecoder(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int, window: int) -> None:
        super().__init__()
        self.length = window - KERNEL + 1
        self.recurrence = nn.GRU(inputs, width)
        self.convolution = nn.ConvTranspose1d(width, outputs, KERNEL)

    def forward(self, codes: Tensor) -> Tensor:
        maps = self.recurrence(codes.expand(self.length, -1, -1))[0]
        return self.convolution(maps.permute(1, 2, 0))


class _MixturePrior(nn.Module):
    def __init__(self, components: int, dimensions: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(components))
        self.normals = nn.Parameter(torch.randn(components, 2 * dimensions) / 2)

    def forward(self, codes: Tensor) -> Tensor:
        """The negative log density of each code."""
        each = surprise(codes[:, None], as_normal(self.normals)).sum(dim=2)
        return -(self.logits.log_softmax(dim=0) - each).logsumexp(dim=1)


class _FittedPosterior(nn.Module):
    """Gaussians with full covariances, fitted to the training codes."""

    log_scales: Tensor
    means: Tensor
    whitening: Tensor

    def __init__(self, components: int, dimensions: int) -> None:
        super().__init__()
        self.register_buffer("log_scales", torch.zeros(components))
        self.register_buffer("means", torch.zeros(components, dimensions))
        self.register_buffer("whitening", torch.eye(dimensions).repeat(components, 1, 1))

    def fit(self, codes: Tensor, seed: int) -> None:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.mixture import GaussianMixture

        rows = codes.double().numpy()
        ridge = 1e-3 * rows.var(axis=0).mean() + 1e-6
        mixture = GaussianMixture(len(self.means), reg_covar=ridge, tol=1e-2, random_state=seed)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            mixture.fit(rows)
        whitening = torch.from_numpy(mixture.precisions_cholesky_)
        volumes = (whitening.diagonal(dim1=1, dim2=2) / math.sqrt(2 * math.pi)).log().sum(dim=1)
        self.log_scales.copy_(torch.from_numpy(mixture.weights_).log() + volumes)
        self.means.copy_(torch.from_numpy(mixture.means_))
        self.whitening.copy_(whitening)

    def forward(self, codes: Tensor) -> Tensor:
        distances = ((codes - self.means[:, None]) @ self.whitening).square().sum(dim=2)
        return -(self.log_scales[:, None] - distances / 2).logsumexp(dim=0)


class DivadNetwork(Network):
    """Dense for a window of 1 and recurrent otherwise. No `components` is the Gaussian prior."""

    def __init__(
        self,
        metrics: int,
        domains: int,
        window: int,
        width: int,
        dimensions: int,
        components: int,
        kl_weight: float,
        domain_weight: float,
        scoring: str,
    ) -> None:
        super().__init__()
        self.window, self.kl_weight, self.domain_weight = window, kl_weight, domain_weight

        def encoder() -> nn.Module:
            if window > 1:
                return _RecurrentEncoder(metrics, width, 2 * dimensions)
            return nn.Sequential(nn.Flatten(), dense(metrics, 2 * dimensions))

        self.invariant, self.specific = encoder(), encoder()
        self.decoder: nn.Module = (
            _RecurrentDecoder(2 * dimensions, width, 2 * metrics, window)
            if window > 1
            else nn.Sequential(dense(2 * dimensions, 2 * metrics), nn.Unflatten(1, (-1, 1)))
        )
        # An embedding is a dense layer on the domain's one-hot vector.
        self.domain_prior = nn.Sequential(
            nn.Embedding(domains, width), nn.ReLU(), nn.Linear(width, 2 * dimensions)
        )
        self.classifier = nn.Sequential(nn.ReLU(), nn.Linear(dimensions, domains))
        self.prior = _MixturePrior(components, dimensions) if components else None
        fitted = scoring == "posterior"
        self.posterior = _FittedPosterior(max(components, 1), dimensions) if fitted else None

    def loss(self, batch: Batch) -> Tensor:
        assert batch.domains is not None
        invariant = as_normal(self.invariant(batch.values))
        specific = as_normal(self.specific(batch.values))
        shared, own = drawn(invariant, self.training), drawn(specific, self.training)
        rebuilt = as_normal(self.decoder(torch.cat([own, shared], dim=1)))
        misfit = (surprise(batch.values, rebuilt).sum(dim=2) * batch.present).sum(dim=1)
        kl = divergence(specific, as_normal(self.domain_prior(batch.domains)))
        if self.prior is None:
            kl = kl + divergence(invariant)
        else:
            # No closed form: the entropy is exact, and the cross-entropy comes from the sample.
            entropy = (invariant[1].log() + math.log(2 * math.pi * math.e) / 2).sum(dim=1)
            kl = kl + self.prior(shared) - entropy
        confusion = nn.functional.cross_entropy(self.classifier(own), batch.domains)
        return (misfit + self.kl_weight * kl).mean() + self.domain_weight * confusion

    def encode(self, batch: Batch) -> Tensor:
        """The mean of the invariant code."""
        return as_normal(self.invariant(batch.values))[0]

    def forward(self, batch: Batch) -> Tensor:
        codes = self.encode(batch)
        density = self.posterior or self.prior
        if density is not None:
            return density(codes)
        return surprise(codes, (torch.zeros_like(codes), torch.ones_like(codes))).sum(dim=1)


class Divad(NeuralDetector):
    """Recurrent, with a learned mixture prior: the variant that the thesis runs on ASD."""

    network_type = DivadNetwork
    recurrent: ClassVar[bool] = True
    mixture: ClassVar[bool] = True
    search_space = {**NeuralDetector.search_space, "divad.kl_weight": (1.0, 5.0)}

    @classmethod
    def shape_for(cls, fleet: Fleet, settings: Settings) -> dict[str, Any]:
        chosen = settings.detector.divad
        return chosen.model_dump() | {
            "metrics": fleet.width,
            "domains": fleet.domains,
            "window": chosen.window if cls.recurrent else 1,
            "components": chosen.components if cls.mixture else 0,
        }

    def teach(self, fleet: Fleet, settings: Settings) -> None:
        windows = Windows(fleet, self.window, settings.seed)
        loop.train(self.network, loop.Lesson(DivadNetwork.loss), windows, settings)
        if self.network.posterior is not None:
            with torch.no_grad():
                codes = self.network.encode(normal_sample(windows))
            self.network.posterior.fit(codes, settings.seed)


class GaussianDivad(Divad):
    mixture = False


class DenseDivad(Divad):
    recurrent = False


class DenseGaussianDivad(DenseDivad):
    mixture = False
