"""Autoencoders: the dense rival, and the variational and LSTM members of Ymir's bank."""

from typing import Any, ClassVar

from torch import Tensor, nn

from rollwatch.detectors.base import Fleet
from rollwatch.detectors.neural.detector import Network, NeuralDetector, Reconstructor
from rollwatch.detectors.neural.layers import as_normal, dense, divergence, drawn, surprise
from rollwatch.detectors.neural.windows import Batch
from rollwatch.settings.root import Settings

LSTM_WINDOW, LSTM_UNITS = 10, 16
VARIATIONAL_UNITS = 64


class DenseNetwork(Reconstructor):
    """In a bundle of release 0.1.0 the code is `rectified`, which can leave a narrow one dead."""

    def __init__(self, metrics: int, dimensions: int, rectified: bool = True) -> None:
        super().__init__()
        code = nn.ReLU() if rectified else nn.Identity()
        self.layers = nn.Sequential(dense(metrics, dimensions), code, dense(dimensions, metrics))

    def parts(self, batch: Batch) -> Tensor:
        rows = batch.values[..., 0]
        return (self.layers(rows) - rows).square() * batch.present


class VariationalNetwork(Network):
    """Its score is the negative log probability of the reconstruction (An and Cho)."""

    def __init__(self, metrics: int, dimensions: int) -> None:
        super().__init__()
        self.encoder = dense(metrics, 2 * dimensions, VARIATIONAL_UNITS)
        self.decoder = dense(dimensions, 2 * metrics, VARIATIONAL_UNITS)

    def forward(self, batch: Batch) -> Tensor:
        rows = batch.values[..., 0]
        code = drawn(as_normal(self.encoder(rows)), self.training)
        return (surprise(rows, as_normal(self.decoder(code))) * batch.present).sum(dim=1)

    def loss(self, batch: Batch) -> Tensor:
        return (self(batch) + divergence(as_normal(self.encoder(batch.values[..., 0])))).mean()


class LstmNetwork(Reconstructor):
    """Reads a window, and writes it out again from the last step to the first."""

    window = LSTM_WINDOW

    def __init__(self, metrics: int, dimensions: int) -> None:
        super().__init__()
        self.encoder = nn.LSTM(metrics, dimensions, batch_first=True)
        self.decoder = nn.LSTM(dimensions, LSTM_UNITS, batch_first=True)
        self.output = nn.Linear(LSTM_UNITS, metrics)

    def parts(self, batch: Batch) -> Tensor:
        steps = batch.values.transpose(1, 2)
        code = self.encoder(steps)[0][:, -1:]
        rebuilt = self.output(self.decoder(code.expand(-1, self.window, -1))[0])
        return (rebuilt - steps.flip(1)).square().mean(dim=1) * batch.present


class Autoencoder(NeuralDetector):
    """The mean squared error of a dense autoencoder on single steps."""

    network_type: ClassVar[type[Network]] = DenseNetwork

    @classmethod
    def shape_for(cls, fleet: Fleet, settings: Settings) -> dict[str, Any]:
        # A code as wide as the input would let the network copy anomalies too.
        dimensions = min(settings.detector.encoder.dimensions, max(fleet.width // 2, 1))
        shape = {"metrics": fleet.width, "dimensions": dimensions}
        return shape | ({"rectified": False} if cls.network_type is DenseNetwork else {})


class VariationalAutoencoder(Autoencoder):
    network_type = VariationalNetwork


class LstmAutoencoder(Autoencoder):
    network_type = LstmNetwork
