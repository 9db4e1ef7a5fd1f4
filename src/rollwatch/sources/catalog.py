"""Makes the metrics source that the settings name."""

from functools import lru_cache
from typing import Any

from pydantic import ValidationError

from rollwatch.core.catalog import Catalog
from rollwatch.errors import InputError
from rollwatch.settings.decision import MetricRule
from rollwatch.settings.root import Settings, describe
from rollwatch.sources.base import MetricsSource
from rollwatch.sources.prometheus import presets

BUILT_IN = {"prometheus": "prometheus.source:PrometheusSource"}
SOURCES = Catalog[MetricsSource[Any]]("source", MetricsSource, "rollwatch.sources", BUILT_IN)


def open_source(settings: Settings, **changes: object) -> MetricsSource[Any]:
    """`changes` are laid over the source's own section."""
    if (name := settings.source_name) is None:
        raise InputError("no Prometheus is configured: set url under [prometheus]")
    source = SOURCES.load(name)
    keys = settings.source.model_dump(exclude_unset=True) | changes
    try:
        return source(source.settings_class.model_validate(keys))
    except ValidationError as error:
        raise InputError(f"sources.{name}.{describe(error)}") from error


@lru_cache(maxsize=1024)
def preset_meaning(metric: str, definition: str) -> MetricRule | None:
    """What a preset says of a metric, if this query is that preset's."""
    return presets.meaning_of(metric, definition)
