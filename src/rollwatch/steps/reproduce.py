"""Trains a version again from its record, in a home of its own. Nothing is registered."""

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rollwatch.core.files import sha256_of
from rollwatch.core.manifests import MANIFEST
from rollwatch.core.progress import log
from rollwatch.errors import InputError, TooLittleDataError
from rollwatch.registry import export, likeness
from rollwatch.registry.lineage import Inputs, TrainingRecord
from rollwatch.registry.records import BUNDLE, Version
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.steps import detector, model
from rollwatch.steps.context import Context, RunOptions
from rollwatch.steps.ingestion import resolved
from rollwatch.steps.slate.training import train_slate

EVALUATE = {"model": model.evaluate, "detector": detector.evaluate_detector}


@dataclass(frozen=True)
class Reproduction:
    kind: str
    version: int
    identical: bool
    checksum: str
    checksum_again: str
    differences: list[str]
    """In the bundle."""
    figures: list[str]
    """The held-out figures that came out otherwise."""
    circumstances: list[str]
    """What is not as the record has it: the code, the plug-ins, the machine or the data."""


@dataclass(frozen=True)
class Repeat:
    """`place` says only where the data versions are."""

    place: Settings
    device: str | None = None
    out: Path | None = None

    def _settings(self, inputs: Inputs, home: Path, snapshots: str) -> Settings:
        """An empty home has no feature cache, no earlier trials and no database to read."""
        reach = self.place.stores.model_dump(include={"s3_endpoint", "dask_scheduler"})
        place = Settings(home=home).changed(stores=reach | {"snapshots": snapshots})
        settings = inputs.settings_in(place)
        return settings.changed(model={"device": self.device}) if self.device else settings

    def _train(
        self, record: TrainingRecord, scratch: Path, snapshots: str
    ) -> tuple[Path, dict[str, float]]:
        """The folder that the evaluating step leaves, and its figures."""
        fitting, measuring = (
            self._settings(inputs, scratch / "home", snapshots)
            for inputs in (record.training, record.evaluation or record.training)
        )
        data, options = resolved(record.data_version, fitting), RunOptions("reproduce")
        fitted, measured = scratch / "fitted", scratch / "measured"
        fitted.mkdir()
        measured.mkdir()
        log.info("Training on data version %s", data)
        done = train_slate(record.kind, data, Context(fitting, options, fitted, fitted, {}, record))
        log.info("  %s", done.summary)
        context = Context(measuring, options, measured, fitted, done.details, record)
        if (done := EVALUATE[record.kind](context)).skipped:
            raise TooLittleDataError(done.summary)
        return measured, done.metrics

    def _compared(
        self, version: dict[str, Any], record: TrainingRecord | None, bundle: Path, snapshots: str
    ) -> Reproduction:
        if record is None:
            raise InputError(
                f"{version['kind']} version {version['version']} has no record to train from: "
                "release 0.2.0 and earlier ones kept none. `rollwatch run --data-version "
                f"{version['data_version']}` trains on its data with today's settings"
            )
        if self.out and self.out.exists():
            raise InputError(f"{self.out} exists already. Name a new folder")
        with tempfile.TemporaryDirectory(prefix="rollwatch-") as scratch:
            folder, figures = self._train(record, Path(scratch), snapshots)
            checksum, again = sha256_of(folder / BUNDLE / MANIFEST), TrainingRecord.read(folder)
            assert again
            if self.out:
                shutil.copytree(folder, self.out)
            return Reproduction(
                kind=record.kind,
                version=version["version"],
                identical=checksum == version["checksum"],
                checksum=version["checksum"],
                checksum_again=checksum,
                differences=likeness.bundle_differences(bundle, folder / BUNDLE),
                figures=likeness.figure_differences(version["metrics"], figures),
                circumstances=likeness.other_circumstances(record, again),
            )

    def of_version(self, registry: Registry, version: Version) -> Reproduction:
        bundle, record = registry.verify(version), registry.record(version)
        return self._compared(version.to_json(), record, bundle, self.place.snapshots_address)

    def of_export(self, file: Path) -> Reproduction:
        """On the data in the export, or else on this installation's."""
        with export.opened(file) as (folder, version):
            own = folder / export.SNAPSHOTS
            snapshots = str(own) if own.exists() else self.place.snapshots_address
            return self._compared(version, TrainingRecord.read(folder), folder / BUNDLE, snapshots)
