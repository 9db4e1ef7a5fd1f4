"""Fills Kubeflow's artifacts, so that each is what its type says. It does not import kfp."""

import html
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

from rollwatch.core.files import write_json
from rollwatch.evaluation.results import Classification
from rollwatch.lake.object_store import ObjectStore
from rollwatch.settings import Settings
from rollwatch.steps.context import StepResult

POINTER = "dataset.json"


class Artifact(Protocol):
    """The part of a Kubeflow artifact that a step uses."""

    path: str
    metadata: dict[str, Any]


class ClassificationMetrics(Protocol):
    def log_confusion_matrix(self, categories: list[str], matrix: list[list[int]]) -> None: ...

    def log_roc_data_point(self, fpr: float, tpr: float, threshold: float) -> None: ...


def point_to_data(dataset: Artifact, result: StepResult, settings: Settings) -> None:
    """A copy would be downloaded by every pod that follows, and none of them would read it."""
    from rollwatch.lake import revisions, snapshots

    if revision := result.details.get("revision"):
        pointer = {"lake_revision": str(revision), "data": revisions.address(settings, revision)}
    else:
        version = dataset.metadata["data_version"]
        pointer = {
            "data_version": version,
            "data": snapshots.address(settings, version),
            "pull": f"rollwatch data pull {version} --out DIR",
        }
    dataset.metadata.update(pointer)
    write_json(Path(dataset.path) / POINTER, pointer)


def add_version(model: Artifact, result: StepResult, settings: Settings) -> None:
    """The files of the registered version, beside the step's result."""
    from rollwatch.registry.registry import Registry

    with Registry(settings) as registry:
        version = registry.find(result.details["version"], result.details["kind"])
        files = registry.artifacts.child(version.location)
    for key in files.keys():  # noqa: SIM118 (it is a store)
        ObjectStore(model.path).write(key, files.read(key))
    model.metadata.update(name=version.name, checksum=version.checksum, registered_at=files.address)


def log_figures(metrics: Artifact, figures: Mapping[str, float]) -> None:
    metrics.metadata.update({key: value for key, value in figures.items() if math.isfinite(value)})


def log_classification(metrics: ClassificationMetrics, found: Classification) -> None:
    metrics.log_confusion_matrix([*found.classes], [[*row] for row in found.matrix])
    for point in found.roc:
        metrics.log_roc_data_point(point.fpr, point.recall, point.threshold)


def write_report(report: Artifact, page: Path, summary: str, links: dict[str, str]) -> None:
    """Kubeflow shows it in a frame, from which a link must open a new tab."""
    content = f"<main><p>{html.escape(summary)}</p></main>\n"
    if page.exists():
        content = page.read_text(encoding="utf-8")
    if anchors := [f'<a href="{html.escape(to)}">{title}</a>' for title, to in links.items()]:
        content = content.replace("<main>", f"<main><nav>{' · '.join(anchors)}</nav>", 1)
    Path(report.path).parent.mkdir(parents=True, exist_ok=True)
    Path(report.path).write_text(
        content.replace('<a href="http', '<a target="_blank" href="http'), encoding="utf-8"
    )
