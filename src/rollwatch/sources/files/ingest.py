"""A dataset folder into the lake."""

from dataclasses import replace
from pathlib import Path

from rollwatch.core.progress import log
from rollwatch.errors import InputError
from rollwatch.lake.checks import audit
from rollwatch.lake.merge import Source
from rollwatch.lake.parquet import Stored, checksum_of
from rollwatch.lake.revisions import Ingested, commit, lake_step
from rollwatch.lake.validation import validate
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset


def ingest_folder(
    folder: Path | str, settings: Settings, docs: Path | None = None, address: str | None = None
) -> Ingested:
    """Reads a folder into the lake, unless it is a bad dataset: then `docs` gets the Data Docs.

    Labels and incidents that an earlier ingest took from this folder, and that it no longer
    lists, are withdrawn. If the folder is a passing copy, `address` names the original.
    """
    step = lake_step(settings)
    if step and (settings.data.step_seconds or step) != step:
        raise InputError(
            f"data.step_seconds is {settings.data.step_seconds}, but the lake at "
            f"{settings.lake_address} has a step of {step} s. Use another home for another step"
        )
    dataset = read_dataset(folder, settings, step_seconds=step)
    for note in dataset.notes:
        log.info("  %s", note)

    def vet(merged: Stored) -> None:
        # Only the folder's own rows are judged, so that a large sound lake cannot hide them.
        whole, listed = merged.dataset(""), {each.id for each in dataset.deployments}
        known = {each.id for each in whole.deployments} - listed
        labels = tuple(label for label in dataset.labels if label.deployment_id not in known)
        view = replace(whole, deployments=dataset.deployments, labels=labels, places=dataset.places)
        if audit(view, settings).fatal:
            validate(view, settings, docs)

    original = address.rstrip("/").encode() if address else bytes(Path(folder).resolve())
    source = f"folder-{checksum_of(original)[:16]}"
    return commit(dataset, settings, Source(source, restates=True), vet)
