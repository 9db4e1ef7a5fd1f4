"""All settings of one installation."""

from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, model_validator

from rollwatch.errors import InputError
from rollwatch.settings.base import Section
from rollwatch.settings.cloudwatch import CloudWatchSettings
from rollwatch.settings.console import ConsoleSettings
from rollwatch.settings.data import DataSettings
from rollwatch.settings.datadog import DatadogSettings
from rollwatch.settings.decision import DecisionSettings
from rollwatch.settings.detector import DetectorSettings
from rollwatch.settings.evaluation import EvaluationSettings
from rollwatch.settings.features import FeatureSettings
from rollwatch.settings.gates import GateSettings
from rollwatch.settings.labels import LabelSettings
from rollwatch.settings.links import LinkSettings
from rollwatch.settings.loki import LokiSettings
from rollwatch.settings.melody import MelodySettings
from rollwatch.settings.model import ModelSettings
from rollwatch.settings.notifications import NotificationSettings
from rollwatch.settings.orchestration import OrchestrationSettings
from rollwatch.settings.prometheus import PrometheusSettings
from rollwatch.settings.removed import REMOVED
from rollwatch.settings.retention import RetentionSettings
from rollwatch.settings.rollouts import RolloutSettings
from rollwatch.settings.service import ServiceSettings
from rollwatch.settings.sources import AddedSource, SourceSettings
from rollwatch.settings.stores import StoreSettings
from rollwatch.settings.tuning import TuningSettings


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table."""
    result = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = merged(result[key], value) if both_tables else value
    return result


def nested(key: str, value: Any) -> dict[str, Any]:
    """The tables that a dotted key stands for."""
    first, _, rest = key.partition(".")
    return {first: nested(rest, value) if rest else value}


def describe(error: ValidationError) -> str:
    """The first fault in a set of settings, as `key: cause`. It never shows the value."""
    fault = error.errors()[0]
    key = ".".join(map(str, fault["loc"])) or "settings"
    if key in REMOVED:
        return f"{key}: this setting was removed, so delete it: {REMOVED[key]}"
    cause = "there is no such setting" if fault["type"] == "extra_forbidden" else fault["msg"]
    return f"{key}: {cause.removeprefix('Value error, ')}"


class Settings(Section):
    """All settings of one installation."""

    home: Path = Path(".rollwatch")
    """Where the lake, runs, registry and database are kept unless `stores` says otherwise."""
    seed: int = Field(0, ge=0, lt=2**31)
    """Seeds everything that is random, so that a run can be repeated."""
    stores: StoreSettings = StoreSettings()
    retention: RetentionSettings = RetentionSettings()
    data: DataSettings = DataSettings()
    labels: LabelSettings = LabelSettings()
    features: FeatureSettings = FeatureSettings()
    model: ModelSettings = ModelSettings()
    melody: MelodySettings = MelodySettings()
    detector: DetectorSettings = DetectorSettings()
    tuning: TuningSettings = TuningSettings()
    decision: DecisionSettings = DecisionSettings()
    dependencies: dict[str, tuple[str, ...]] = {}
    """The services that each service calls, beside those in the data and the metrics source."""
    evaluation: EvaluationSettings = EvaluationSettings()
    gates: GateSettings = GateSettings()
    service: ServiceSettings = ServiceSettings()
    notifications: NotificationSettings = NotificationSettings()
    links: LinkSettings = LinkSettings()
    console: ConsoleSettings = ConsoleSettings()
    prometheus: PrometheusSettings = PrometheusSettings()
    datadog: DatadogSettings = DatadogSettings()
    cloudwatch: CloudWatchSettings = CloudWatchSettings()
    loki: LokiSettings = LokiSettings()
    sources: dict[str, AddedSource] = {}
    """Metrics sources that packages add, by their names."""
    rollouts: RolloutSettings = RolloutSettings()
    orchestration: OrchestrationSettings = OrchestrationSettings()

    @model_validator(mode="after")
    def _has_each_source_in_its_place(self) -> Self:
        if built_in := sorted({"prometheus", "datadog", "cloudwatch"} & set(self.sources)):
            raise ValueError(f"write [{built_in[0]}], and not [sources.{built_in[0]}]")
        return self

    @property
    def source_sections(self) -> dict[str, SourceSettings]:
        """The metrics sources that are turned on. The first one leads."""
        built_in: dict[str, tuple[object, SourceSettings]] = {
            "prometheus": (self.prometheus.url, self.prometheus),
            "datadog": (self.datadog.site or self.datadog.url, self.datadog),
            "cloudwatch": (self.cloudwatch.region, self.cloudwatch),
        }
        return {name: section for name, (on, section) in built_in.items() if on} | self.sources

    @property
    def source_name(self) -> str | None:
        return " & ".join(self.source_sections) or None

    @property
    def source(self) -> SourceSettings:
        """The leading source's section. With none, its step and cluster still apply."""
        return next(iter(self.source_sections.values()), self.prometheus)

    def changed(self, **changes: Any) -> Self:
        """A checked copy, such as `settings.changed(model={"name": "melody-s"})`."""
        try:
            return self.model_validate(merged(self.model_dump(exclude_unset=True), changes))
        except ValidationError as error:
            raise InputError(describe(error)) from error

    def _under_home(self, name: str) -> str:
        return str(self.home.absolute() / name)

    @property
    def lake_address(self) -> str:
        return self.stores.lake or self._under_home("lake")

    @property
    def snapshots_address(self) -> str:
        return self.stores.snapshots or self._under_home("snapshots")

    @property
    def cache_address(self) -> str:
        return self.stores.cache or self._under_home("cache")

    @property
    def artifacts_address(self) -> str:
        return self.stores.artifacts or self._under_home("artifacts")

    @property
    def database_address(self) -> str:
        return self.stores.database or f"sqlite:///{self._under_home('rollwatch.db')}"

    @property
    def registry_address(self) -> str:
        return self.stores.registry or f"sqlite:///{self._under_home('mlflow.db')}"
