"""Makes the metrics source that the settings name."""

from typing import Any

from pydantic import ValidationError

from rollwatch.core.catalog import Catalog
from rollwatch.errors import InputError
from rollwatch.settings.root import Settings, describe
from rollwatch.sources.base import MetricsSource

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
