"""Which detector is trained, and how."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, field_validator, model_validator

from rollwatch.settings.base import MethodSettings, Section

Scaling = Literal["global", "service", "residual"]
ThresholdRule = Literal["false_alarms", "f1", "pot", "sigma", "mad", "iqr"]


class TrainingSettings(Section):
    """The loop that trains every neural detector."""

    steps: int = Field(50_000, ge=1)
    """The most gradient steps that one network takes."""
    minutes: float = Field(30.0, gt=0)
    """The most time that one network trains. A run that this cuts short is not repeatable."""
    batch_size: int = Field(128, ge=4)
    """Windows in each gradient step."""
    learning_rate: float | None = Field(None, gt=0)
    """AdamW's learning rate. Unset: 3e-4; TEADAL 1e-5, MACE 1e-3 and the generalist 3e-3."""
    check_every: int = Field(100, ge=1)
    """Gradient steps between two checks of the validation loss."""
    patience: int = Field(5, ge=1)
    """Checks without a fall of 0.2 % in the validation loss after which training stops."""


class ThresholdSettings(Section):
    """How the score at which a detector alarms is chosen."""

    false_alarms_per_week: float | None = Field(None, gt=0, le=100)
    """How many false alarms a week you will take from each service, from the next run on. Unset:
    the number from 1 to 10 that finds your incidents best, or 3.5 with fewer than three."""
    rule: ThresholdRule | None = None
    """Unset: `false_alarms`. The others are the published methods', and give all services one
    threshold. `f1` needs incidents."""
    max_alarm_rate: float = Field(0.02, gt=0, le=1)
    """The largest share of normal steps that `f1` lets alarm, whatever more would gain."""
    k: float | None = Field(None, gt=0)
    """The multiple in `sigma` (3 if unset), `mad` (3) and `iqr` (1.5)."""
    risk: float = Field(0.005, gt=0, lt=0.02)
    """The share of normal steps that `pot` (peaks over threshold) lets alarm."""
    max_steps: int = Field(500_000, ge=100)
    """No further service is scored for the threshold once this many steps have been."""


class JudgingSettings(Section):
    """How a detector is measured against incidents."""

    skip_aftermath: int = Field(0, ge=0)
    """Steps after each incident that are left out. The DIVAD thesis uses the window less one."""
    average_types: bool = False
    """Whether range recall is averaged over types of incident, not over incidents."""
    vus_buffer: int = Field(100, ge=0)
    """The widest tolerance of VUS-PR, in steps."""


class DivadSettings(Section):
    """The domain-invariant variational autoencoder."""

    scoring: Literal["posterior", "prior"] = "posterior"
    """Whether the invariant code is judged by a density fitted after training, or by the prior."""
    window: int = Field(20, ge=5)
    """Steps that the recurrent variants read."""
    width: int = Field(32, ge=1)
    """Filters and GRU units of the recurrent variants."""
    dimensions: int = Field(16, ge=1)
    """The size of each of the two codes."""
    components: int = Field(8, ge=1)
    """Gaussians in the mixture prior."""
    kl_weight: float = Field(5.0, gt=0)
    """The weight of both KL terms."""
    domain_weight: float = Field(1000.0, ge=0)
    """The weight of telling the domain from the specific code."""


class EncoderSettings(Section):
    """CEADAL, TEADAL, Deep SVDD, Deep SAD and the dense autoencoder."""

    window: int = Field(20, ge=14)
    """Steps that the convolutional variants read."""
    dimensions: int = Field(64, ge=1)
    """The size of the code."""
    contrastive_margin: float = Field(10.0, gt=0)
    """How far CEADAL pushes an anomaly from a normal sample."""
    triplet_margin: float = Field(0.2, gt=0)
    """TEADAL's margin."""


class GeneralistSettings(Section):
    """The domain-generalised network."""

    steps: int = Field(3000, ge=1)
    """The most gradient steps, if `training.steps` is no fewer. Its loss levels off sooner."""
    batch_size: int = Field(256, ge=16)
    """Steps of services in each gradient step, half of them normal."""
    width: int = Field(32, ge=2)
    """The units that read each metric."""
    invariance: float = Field(0.02, ge=0)
    """The weight of DIVAD's loss, which keeps what is peculiar to a service out of the code."""
    contrast: float = Field(1.0, ge=0)
    """The weight of CEADAL's loss, which pushes faults away from normal steps."""

    @model_validator(mode="after")
    def _has_a_loss(self) -> Self:
        if not (self.invariance or self.contrast):
            raise ValueError("invariance and contrast cannot both be 0")
        return self


class TranAdSettings(Section):
    """TranAD."""

    window: int = Field(10, ge=2)
    """Steps that the encoder reads: 10 in the authors' code, and 20 in the DIVAD thesis."""
    hidden: int = Field(64, ge=1)
    """Units in each layer's dense block."""


class UniAdSettings(Section):
    """Uni-AD."""

    window: int = Field(20, ge=2)
    """Steps of each metric that make one position."""
    width: int = Field(16, ge=1)
    """The size of the middle representation."""
    dimensions: int = Field(3, ge=1)
    """The size of each half of a metric's code."""


class MaceSettings(Section):
    """MACE."""

    window: int = Field(40, ge=4)
    """Steps that are transformed together."""
    bases: int = Field(20, ge=1)
    """Sines and cosines kept for each series, out of as many as the window has steps."""
    kernel: int = Field(5, ge=1)
    """The length of the dualistic convolutions."""
    time_power: int = Field(11, ge=3, le=15)
    """The odd power of the convolution in time."""
    frequency_power: int = Field(7, ge=3, le=15)
    """The odd power of the convolution in frequency."""
    sigma: float = Field(5.0, gt=0)
    """The scaling factor of the convolution in frequency. In time it cancels."""

    @field_validator("time_power", "frequency_power")
    @classmethod
    def _odd(cls, power: int) -> int:
        if power % 2 == 0:
            raise ValueError("must be odd")
        return power


class YmirSettings(Section):
    """Ymir."""

    weights: dict[str, NonNegativeFloat] = {}
    """The weight of each member of the bank in the unsupervised mean: 1 if not given."""
    extra_members: tuple[str, ...] = ()
    """Names of further detectors for the bank, such as your own."""
    confidence: float = Field(0.95, gt=0, lt=1)
    """How sure the ESD test must be of an outlier, and so of a pseudo-label."""


class DetectorSettings(MethodSettings):
    """Which detector is trained, and how."""

    enabled: bool = True
    """Whether the pipeline trains a detector."""
    name: str = "default"
    """If set, this detector alone is trained: a built-in one, or one from the entry point group
    `rollwatch.detectors`."""
    slate: tuple[str, ...] = Field(("default", "generalist"), min_length=1)
    """The detectors that are trained side by side, unless `name` is set."""
    scaling: Scaling | None = None
    """By the whole fleet (`global`), by the service's own past (`service`), or by its own past
    with the daily profile and recent level removed (`residual`). Unset: the method's choice."""
    smoothing: float = Field(0.3, ge=0, lt=1)
    """The weight of the past in the moving average of scores."""
    join_steps: int = Field(15, ge=0)
    """Two alarms with at most this many steps between them are one."""
    history_days: float = Field(14.0, gt=0)
    """The most past that a service is adapted to."""
    masked: dict[str, tuple[str, ...]] = {}
    """Metrics that the detector does not read, by service. The service `*` means all."""
    domains: dict[str, str] = {}
    """The domain of each service, where several share one. Otherwise each is its own."""
    max_services: int = Field(100, ge=1)
    """The most services trained on. Those with incidents come first."""
    max_days: float = Field(60.0, gt=0)
    """The most days of each service trained on, counted back from the end."""
    training: TrainingSettings = TrainingSettings()
    threshold: ThresholdSettings = ThresholdSettings()
    judging: JudgingSettings = JudgingSettings()
    generalist: GeneralistSettings = GeneralistSettings()
    divad: DivadSettings = DivadSettings()
    encoder: EncoderSettings = EncoderSettings()
    tranad: TranAdSettings = TranAdSettings()
    uni_ad: UniAdSettings = UniAdSettings()
    mace: MaceSettings = MaceSettings()
    ymir: YmirSettings = YmirSettings()
