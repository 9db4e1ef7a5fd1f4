"""Services and metrics from file names, label sets and display names."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from rollwatch.core.records import SeriesKey
from rollwatch.core.slices import LONGEST_VALUE
from rollwatch.sources.files.formats.table import Reading, plain

EXTENSIONS = re.compile(
    r"(\.(csv|tsv|psv|txt|tab|dat|json|jsonl|ndjson|(snappy\.|zstd\.|gz\.)?parquet|pq|xlsx|jtl))?(\.gz)?$",
    re.IGNORECASE,
)
GRAFANA_DOWNLOAD = re.compile(r"-data(-as-\w+)?-\d{4}-\d\d-\d\d[ _T]\d\d[_:]\d\d[_:]\d\d$")
LABEL = re.compile(r'\s*([\w.:/-]+)\s*=\s*"((?:[^"\\]|\\.)*)"\s*(?:,|$)')
SERVICE_LABELS = (
    "service",
    "service_name",
    "app",
    "application",
    "app_kubernetes_io_name",
    "destination_workload",
    "destination_service_name",
    "deployment",
    "workload",
    "job",
)
PLACE_LABELS = {
    *SERVICE_LABELS,
    *("__name__", "instance", "pod", "pod_name", "pod_template_hash", "container", "node", "host"),
    *("namespace", "cluster", "region", "zone", "env", "environment", "team"),
    *("kubernetes_namespace", "kubernetes_pod_name", "prometheus", "prometheus_replica"),
}
PLACES = {
    "pod": ("pod", "pod_name", "kubernetes_pod_name", "instance", "host"),
    "zone": ("zone",),
}
"""The labels that make a series one pod's or one zone's, the most telling first."""
# The Prometheus operator gives every series an `endpoint`: the port that was scraped.
PORT = re.compile(r"https?|web|\d+|([\w-]+-)?(metrics|prom|prometheus|monitoring)")


def _written(label: str, value: str) -> str:
    """In quotes where the value could not be read back without them."""
    value = " ".join(value.split()) if "\n" in value else value
    is_plain = label not in (*PLACES, "node") and "," not in value and not value.startswith('"')
    return value if is_plain else json.dumps(value, ensure_ascii=False)


def place_in(labels: Mapping[str, str]) -> dict[str, str]:
    """The pod with its node, or else the zone."""
    for dimension, names in PLACES.items():
        if name := next(filter(labels.get, names), None):
            node = labels.get("node") or ("pod" in name and labels.get("host"))
            on_node = {"node": node} if node and dimension == "pod" else {}
            return {dimension: labels[name][:LONGEST_VALUE]} | on_node
    return {}


def labelled(metric: str, labels: Mapping[str, str]) -> str:
    """`name{key=value,...}`. Labels that the name has already come first."""
    added = ",".join(f"{name}={_written(name, labels[name])}" for name in sorted(labels))
    if not added:
        return metric
    return f"{metric[:-1]},{added}}}" if metric.endswith("}") else f"{metric}{{{added}}}"


def words_in(name: str) -> list[str]:
    """A name less its labels, split at punctuation and at capitals, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])(?!B(?![a-z]))", " ", name.partition("{")[0])
    return re.findall(r"[^\W_]+|%", spaced.lower())


def name_of_file(path: Path) -> str:
    """A file's name less its extensions, and less what Grafana adds to a panel's title."""
    name = GRAFANA_DOWNLOAD.sub("", EXTENSIONS.sub("", path.name, count=1))
    return plain(name.encode(errors="replace").decode())


def _partition(path: Path, key: str) -> str | None:
    """What a folder such as `service=checkout` says."""
    folders = (folder.partition("=") for folder in reversed(path.parent.parts))
    return next((unquote(value) for name, _, value in folders if name == key and value), None)


def _labels_in(text: str) -> dict[str, str] | None:
    """The labels of a name such as `up{job="api"}`."""
    name, brace, inside = text.partition("{")
    if not brace or not inside.endswith("}"):
        return None
    inside, position = inside[:-1].strip(), 0
    labels = {"__name__": name.strip()} if name.strip() else {}
    while position < len(inside):
        if not (pair := LABEL.match(inside, position)):
            return None
        labels[pair[1]], position = pair[2], pair.end()
        with suppress(ValueError):
            labels[pair[1]] = json.loads(f'"{pair[2]}"').encode().decode()
    return labels


class Namer:
    """Names the series of one file. It does not apply the renamings in the settings."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self._path, self._reading, self._settings = path, reading, reading.settings
        self._file = name_of_file(path)
        self._service = _partition(path, "service")

    def from_labels(
        self, labels: Mapping[str, str], origin: Mapping[str, str] | None = None
    ) -> SeriesKey:
        """Labels that tell series apart, such as a status code, stay in the metric's name.

        Those of the `origin` say where it was measured, and can only name the service. A pod
        or a zone stays too, unless the settings say how to merge their values.
        """
        settings = self._settings
        candidates = [settings.service_label] if settings.service_label else SERVICE_LABELS
        services = (each.get(name) for each in (origin or {}, labels) for name in candidates)
        metric = labels.get(settings.metric_label) or labels.get("__name__") or self._file
        spent = {*PLACE_LABELS, *settings.ignore_labels, *candidates, settings.metric_label}
        if PORT.fullmatch(labels.get("endpoint", "")):
            spent.add("endpoint")
        if rest := {name: value for name, value in labels.items() if name not in spent}:
            self._reading.note(
                "labels that may tell series apart were kept in metric names (data.ignore_labels).",
                self._path,
            )
        service = next(filter(None, services), self._service or self._file)
        if origin is None and settings.duplicates == "refuse":
            ignored = {*settings.ignore_labels, *candidates, settings.metric_label}
            rest |= place_in({name: labels[name] for name in labels.keys() - ignored})
        return SeriesKey(service, labelled(metric, rest))

    def from_text(self, text: str, service: str | None = None) -> SeriesKey:
        """From a column's header or a metric's cell, and the row's service if it names one."""
        if service is not None:
            return SeriesKey(service, text)
        pattern = self._settings.series_pattern
        if pattern and (match := re.fullmatch(pattern, text)):
            groups = match.groupdict()
            return SeriesKey(
                groups.get("service") or self._file, groups.get("metric") or self._file
            )
        if (labels := _labels_in(text)) is not None:
            return self.from_labels(labels)
        if self._settings.file_names == "metric":
            return SeriesKey(text, self._file)
        return SeriesKey(self._service or self._file, text)
