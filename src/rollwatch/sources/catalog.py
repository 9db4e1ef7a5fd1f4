"""Makes the metrics source that the settings name."""

from contextlib import ExitStack
from functools import lru_cache
from typing import Any

from pydantic import ValidationError

from rollwatch.core.catalog import Catalog
from rollwatch.errors import InputError
from rollwatch.settings.decision import MetricRule
from rollwatch.settings.root import Settings, describe
from rollwatch.sources.base import MetricsSource
from rollwatch.sources.mixed import MixedSource
from rollwatch.sources.presets import MEANINGS, OF_A_PRESET
from rollwatch.sources.prometheus import presets
from rollwatch.sources.with_logs import SourceWithLogs

BUILT_IN = {
    "prometheus": "prometheus.source:PrometheusSource",
    "datadog": "datadog.source:DatadogSource",
    "cloudwatch": "cloudwatch.source:CloudWatchSource",
}
SOURCES = Catalog[MetricsSource[Any]]("source", MetricsSource, "rollwatch.sources", BUILT_IN)


def _open(name: str, keys: dict[str, Any]) -> MetricsSource[Any]:
    source = SOURCES.load(name)
    try:
        return source(source.settings_class.model_validate(keys))
    except ValidationError as error:
        section = name if name in BUILT_IN else f"sources.{name}"
        raise InputError(f"{section}.{describe(error)}") from error


def open_source(settings: Settings, **changes: object) -> MetricsSource[Any]:
    """`changes` are laid over each source's own section."""
    if not settings.source_sections:
        raise InputError("no Prometheus is configured, nor another source: run `rollwatch init`")
    with ExitStack() as opened:
        sources = {
            name: opened.enter_context(_open(name, keys.model_dump(exclude_unset=True) | changes))
            for name, keys in settings.source_sections.items()
        }
        source = MixedSource(sources) if len(sources) > 1 else next(iter(sources.values()))
        if settings.loki.url:
            source = SourceWithLogs(sources, settings)
        opened.pop_all()
    return source


@lru_cache(maxsize=1024)
def preset_meaning(metric: str, definition: str) -> MetricRule | None:
    """What a preset says of a metric, if this query is that preset's."""
    ready = definition.startswith(OF_A_PRESET) or presets.is_ready(metric, definition)
    return MEANINGS.get(metric) if ready else None
