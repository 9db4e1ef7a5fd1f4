"""The one reader of dataset folders, which every command uses."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rollwatch.core.dataset import Dataset, FrameCache, OwnSeries
from rollwatch.core.progress import track
from rollwatch.core.records import Deployment, ServiceFrame
from rollwatch.core.time import iso
from rollwatch.errors import InputError, shown
from rollwatch.lake import splits
from rollwatch.settings.decision import DecisionSettings
from rollwatch.settings.root import Settings
from rollwatch.sources.files import layout, tables
from rollwatch.sources.files.formats.columns import Shape
from rollwatch.sources.files.formats.loader import open_table
from rollwatch.sources.files.formats.table import Reading, Table
from rollwatch.sources.files.measures import Measures
from rollwatch.sources.files.points import METRICS, PODS, Owner, Points, add_table
from rollwatch.sources.files.series import FrameBuilder, find_step
from rollwatch.sources.files.spill import Parked, Spill

# A deployment may start just after the last point: its pods have then never reported.
STEPS_OF_GRACE = 15
IGNORED_NAMED = 10


def _small_table(folder: Path, name: str, shape: Shape, reading: Reading) -> Table | None:
    paths = [path for path in layout.table_files(folder, name) if path not in reading.left_out]
    if len(paths) > 1:
        raise InputError(f"{paths[0]} and {paths[1]} both hold the {name}. Keep one")
    return open_table(paths[0], shape, "document_megabytes", reading) if paths else None


def series_files(folder: Path, left_out: frozenset[Path] = frozenset()) -> dict[str, Shape]:
    if not folder.is_dir():
        raise InputError(f"{folder}: not a folder. A dataset is a folder that holds metrics/")
    files = dict.fromkeys(layout.named(folder, "metrics"), METRICS)
    files |= dict.fromkeys(layout.named(folder, "pods"), PODS)
    for path in left_out:
        files.pop(str(path), None)
    if not files:
        raise InputError(
            f"{folder}: there are no files under metrics/. Name the folder that holds metrics/"
        )
    return files


def read_points(files: dict[str, Shape], reading: Reading, points: Points) -> None:
    for name, shape in track(files.items(), "files read", len(files)):
        if table := open_table(path := Path(name), shape, "file_megabytes", reading):
            add_table(points, table, shape)
        else:
            reading.note("the file is empty.", path)


class Outline(NamedTuple):
    """What a folder's tables need to know of its series."""

    services: list[str]
    metrics: list[str]
    renamed: dict[str, str]
    first: int
    last: int


class Frames:
    """The frames of a folder, built once and parked until they are asked for.

    `usual_step` is for files with too few points to show a step.
    """

    def __init__(
        self,
        folder: Path,
        points: Points,
        reading: Reading,
        decision: DecisionSettings,
        finest_step: int | None,
        usual_step: int | None,
    ) -> None:
        self.step = find_step(points, reading, finest_step, usual_step)
        self.headers: dict[Owner, ServiceFrame] = {}
        """Each frame without its values."""
        self._slots: list[int] = []
        self._spill = Spill()
        self._parked: dict[Owner, Parked] = {}
        self._pods: dict[str, list[Owner]] = defaultdict(list)
        measures = Measures(points, reading)
        builder = FrameBuilder(measures, self.step, reading, decision)
        for owner in track(points.owners, "services read", len(points.owners)):
            if frame := builder.frame(owner):
                self._keep(owner, frame)
            else:
                reading.note(f"{shown(owner.service)} has no values, and was left out.")
        if not self._parked:
            raise InputError(f"{folder}: the files under metrics/ hold no values")
        self.outline = Outline(
            services=[owner.service for owner in self.headers if not owner.pods],
            metrics=sorted({name for frame in self.headers.values() for name in frame.metrics}),
            renamed=measures.renamed,
            first=int(min(self._slots)) * self.step,
            last=int(max(self._slots)) * self.step,
        )

    def _keep(self, owner: Owner, frame: ServiceFrame) -> None:
        self.headers[owner] = replace(frame, values=np.empty((0, 0)))
        self._parked[owner] = self._spill.put(frame.values)
        self._slots += [frame.first_slot, frame.end_slot]
        if owner.pods:
            self._pods[owner.deployment_id].append(owner)

    def _load(self, owner: Owner) -> ServiceFrame:
        return replace(self.headers[owner], values=self._spill.get(self._parked[owner]))

    @property
    def dataset(self) -> Dataset:
        services, frame = tuple(self.outline.services), FrameCache(self.of_service)
        return Dataset(self.step, services, frame, own_series=self.of_deployment)

    def of_service(self, service: str) -> ServiceFrame:
        return self._load(Owner(service))

    def of_deployment(self, deployment: Deployment) -> OwnSeries:
        owners = self._pods.get(deployment.id, [])
        return OwnSeries(
            live={owner.service: self._load(owner) for owner in owners if owner.pods == "new"},
            control={owner.service: self._load(owner) for owner in owners if owner.pods != "new"},
        )


def _check_times_meet(dataset: Dataset, first: int, last: int) -> None:
    latest = last + STEPS_OF_GRACE * dataset.step_seconds
    deployments = dataset.deployments
    if deployments and all(each.end <= first or each.start > latest for each in deployments):
        example = deployments[0]
        raise InputError(
            f"{dataset.places[example.id]}: the deployments' times miss their metrics. "
            f"{shown(example.id)} runs from {iso(example.start)} to {iso(example.end)}, but the "
            f"metrics from {iso(first)} to {iso(last)}. If a file's times name no zone, set "
            "data.timezone"
        )


def with_tables(
    dataset: Dataset,
    folder: Path,
    outline: Outline,
    reading: Reading,
    labels: bool = True,
    true_splits: bool = False,
) -> Dataset:
    ignored = list(layout.ignored(folder).items())
    for name, advice in ignored[:IGNORED_NAMED]:
        reading.note(f"{name} was ignored: {advice}.")
    if more := ignored[IGNORED_NAMED:]:
        reading.note(f"{len(more):,} more files at the top of the folder were ignored.")
    services, metrics = set(outline.services), set(outline.metrics)
    renamed, first, last = outline.renamed, outline.first, outline.last
    if table := _small_table(folder, "deployments", tables.DEPLOYMENTS, reading):
        deployments, places = tables.read_deployments(table, services, last)
        dataset = replace(dataset, deployments=tuple(deployments), places=places)
        _check_times_meet(dataset, first, last)
    # Splits that follow time are cut by where the labelled deployments fall.
    cut_by_labels = true_splits and not all(each.fixed_split for each in dataset.deployments)
    if (labels or cut_by_labels) and (
        table := _small_table(folder, "labels", tables.LABELS, reading)
    ):
        dataset = replace(dataset, labels=tuple(tables.read_labels(table)))
    if labels and (table := _small_table(folder, "incidents", tables.INCIDENTS, reading)):
        incidents = tables.read_incidents(table, services, metrics, renamed, last)
        dataset = replace(dataset, incidents=tuple(incidents))
    if table := _small_table(folder, "definitions", tables.DEFINITIONS, reading):
        dataset = replace(dataset, definitions=tables.read_definitions(table, renamed))
    if table := _small_table(folder, "dependencies", tables.DEPENDENCIES, reading):
        dataset = replace(dataset, dependencies=tuple(tables.read_dependencies(table, services)))
    return dataset


def read_dataset(
    folder: Path | str,
    settings: Settings,
    until: int | None = None,
    *,
    labels: bool = True,
    true_splits: bool = False,
    step_seconds: int | None = None,
) -> Dataset:
    """Reads a dataset folder, with its splits assigned. It changes nothing.

    Without `labels`, it holds no labels or incidents. With `true_splits`, labels still cut splits.
    Metrics that are finer than `step_seconds` are resampled to it; coarser ones keep their step.
    """
    folder, reading = Path(folder), Reading(settings.data)
    read_points(series_files(folder), reading, points := Points())
    frames = Frames(folder, points, reading, settings.decision, step_seconds, None)
    dataset = with_tables(frames.dataset, folder, frames.outline, reading, labels, true_splits)
    dataset = splits.assign(dataset) if until is None else splits.before(dataset, until)
    return replace(
        dataset, labels=dataset.labels if labels else (), notes=(*reading.notes(), *dataset.notes)
    )
