"""How input files are read and validated."""

import codecs
import re
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from rollwatch.settings.base import Section

Role = Literal[
    "timestamp",
    "service",
    "metric",
    "value",
    "deployment_id",
    "services",
    "start",
    "end",
    "split",
    "outcome",
    "labeler",
    "score",
    "type",
    "metrics",
]
Table = Literal["metrics", "series", "deployments", "labels", "incidents", "trends"]


class Limits(Section):
    """Past these, input is refused."""

    file_megabytes: int = Field(default=20_000, ge=1)
    """The size of a metrics file after decompression."""
    document_megabytes: int = Field(default=256, ge=1)
    """The size of a file that is held in memory whole: JSON, a workbook, or any other table."""
    columns: int = Field(default=10_000, ge=1)
    """Columns in one file."""
    nesting: int = Field(default=32, ge=1, le=200)
    """Levels of lists and objects in JSON."""
    span_days: int = Field(default=3_660, ge=1)
    """Days from the first point to the last."""
    service_cells: int = Field(default=250_000_000, ge=1)
    """One service's metrics times its steps, gaps included. Each takes 8 bytes of memory."""
    cells_per_point: int = Field(default=50, ge=1)
    """Cells of all services, beyond the first 20 million, for each point that was read."""
    deployment_days: int = Field(default=31, ge=1)
    """The length of one deployment."""


class DataSettings(Section):
    """How input files are read and validated."""

    step_seconds: int | None = Field(default=None, ge=1, le=86_400)
    """The step of folders and of training. Unset, the most common. Finer points are averaged."""
    timezone: str = "UTC"
    """The zone of times that name none, such as `Europe/Berlin`."""
    date_order: Literal["day_first", "month_first"] | None = None
    """How to read `01/02/2024`. Unset, another date in the same file must settle it."""
    repeated_hour: Literal["earlier", "later"] | None = None
    """Which is meant of the two moments that share a local time when clocks go back."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Unset, a number in the same file must settle it."""
    encoding: str | None = None
    """The encoding of files with no byte-order mark. Unset: UTF-8, UTF-16 or Windows-1252."""
    duplicates: Literal["refuse", "first", "last", "mean", "sum", "max"] = "refuse"
    """What to do with different values for one point. `first` and `last` also settle rows that
    disagree about one deployment or label."""
    allow_truncated: bool = False
    """Whether to read what there is of an export that was cut short."""
    missing_values: tuple[str, ...] = ()
    """Cells that mean "no value", beside the usual ones such as `NaN`, `null` and `N/A`."""
    columns: dict[Role, str] = {}
    """Your name for a column, such as `timestamp = "When"`."""
    ignore_columns: tuple[str, ...] = ()
    """Columns to leave unread."""
    file_names: Literal["service", "metric"] = "service"
    """What a file's name gives when its rows name no service. With `metric`, each series in the
    file is named after its service, as in a Grafana panel with one line per service."""
    service_label: str | None = None
    """The label that names the service in Prometheus and Grafana exports. Unset, the usual ones
    are tried: `service`, `app`, `deployment`, `job` and the like."""
    metric_label: str = "__name__"
    """The label that names the metric. A series without it is named after its file."""
    ignore_labels: tuple[str, ...] = ()
    """Labels to leave out of metric names, beside those that only say where a series ran."""
    series_pattern: str | None = None
    """A regular expression with the groups `service` and `metric`, which splits CloudWatch labels
    and column headers, such as `(?P<service>\\S+) (?P<metric>.+)`."""
    rename_services: dict[str, str] = {}
    """New names for services, in every table."""
    rename_metrics: dict[str, str] = {}
    """New names for metrics."""
    units: dict[str, str] = {}
    """By metric, the unit to convert cells such as `1.2 s` to. Unset: its name gets the unit."""
    min_history_steps: int = Field(default=5, ge=0)
    """Steps with data in the week before a deployment, below which it is set aside."""
    max_set_aside_share: float = Field(default=0.25, ge=0, le=1)
    """The share of deployments, or of labels, that may be unusable before the run stops."""
    max_withdrawn_share: float = Field(default=0.2, ge=0, le=1)
    """The share of a folder's labels, incidents or calls that one ingest may withdraw."""
    suites: dict[Table, Path] = {}
    """By table, the JSON file of a Great Expectations suite of your own, which validation runs."""
    limits: Limits = Limits()

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError) as error:
            raise ValueError("not a time zone; use a name such as Europe/Berlin") from error
        return name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(name or "utf-8")
        except LookupError as error:
            raise ValueError("not an encoding; use a name such as cp1250") from error
        return name and codecs.lookup(name).name

    @field_validator("series_pattern")
    @classmethod
    def _names_a_group(cls, pattern: str | None) -> str | None:
        try:
            if pattern and not {"service", "metric"} & set(re.compile(pattern).groupindex):
                raise ValueError("it needs a group (?P<service>...) or (?P<metric>...)")
        except re.error as error:
            raise ValueError(f"not a regular expression: {error}") from error
        return pattern
