"""A dataset folder into the lake."""

from dataclasses import replace
from pathlib import Path

from rollwatch.core.dataset import Dataset
from rollwatch.core.progress import log
from rollwatch.errors import InputError
from rollwatch.lake.admission import emptied
from rollwatch.lake.checks import audit
from rollwatch.lake.manifest import checksum_of
from rollwatch.lake.memo import Memo
from rollwatch.lake.origin import FOLDER, Source
from rollwatch.lake.parquet import Stored
from rollwatch.lake.revisions import Ingested, commit, lake_step
from rollwatch.lake.validation import validate
from rollwatch.settings import Settings
from rollwatch.sources.files import layout
from rollwatch.sources.files.increment import FolderReader

# Each costs another reading of the folder.
MOST_SET_ASIDE = 10


def _read_the_rest(folder: Path, reader: FolderReader, aside: dict[Path, str]) -> Dataset | None:
    """Reads again without each file that an error names. None if nothing can be read so."""
    while len(aside) <= MOST_SET_ASIDE:
        try:
            return reader.read(left_out=frozenset(aside))
        except InputError as error:
            if not folder.is_dir():
                raise
            files = [Path(path) for name in layout.SERIES for path in layout.named(folder, name)]
            files += [path for name in layout.TABLES for path in layout.table_files(folder, name)]
            named = (one for one in files if str(error).startswith((f"{one}:", f"{one},")))
            if (bad := next(named, None)) is None and not aside:
                raise
            aside[bad or folder] = str(error)
            if bad is None:
                return None
    aside[folder] = f"{folder}: more than {MOST_SET_ASIDE} of its files cannot be read"
    return None


def _unread(folder: Path, aside: dict[Path, str]) -> frozenset[str]:
    tables = {name for name in layout.TABLES if aside.keys() & layout.table_files(folder, name)}
    # Labels mean nothing without their deployments.
    return frozenset(tables | ({"labels"} if "deployments" in tables else set()))


def ingest_folder(
    folder: Path | str,
    settings: Settings,
    docs: Path | None = None,
    address: str | None = None,
    aside: dict[Path, str] | None = None,
) -> Ingested:
    """Reads a folder into the lake, unless it is a bad dataset: then `docs` gets the Data Docs.

    Labels and incidents that an earlier ingest took from this folder, and that it no longer
    lists, are withdrawn. If the folder is a passing copy, `address` names the original.
    Given `aside`, a file that cannot be read is entered there with its error, and left out.
    """
    original = address.rstrip("/").encode() if address else bytes(Path(folder).resolve())
    source, step = f"{FOLDER}{checksum_of(original)[:16]}", lake_step(settings)
    reader = FolderReader(Path(folder), settings, source, step)
    if aside is None:
        dataset = reader.read()
    elif (rest := _read_the_rest(Path(folder), reader, aside)) is not None:
        dataset = rest
    elif step:
        return commit(Dataset.of([], step_seconds=step), settings, Source())
    else:
        raise InputError(next(iter(aside.values())))
    unread = _unread(Path(folder), aside or {})
    dataset = replace(dataset, labels=()) if "labels" in unread else dataset
    for note in dataset.notes:
        log.info("  %s", note)

    def vet(merged: Stored, taken: Dataset) -> None:
        # Only the folder's own rows are judged, so that a large sound lake cannot hide them.
        coarser = max(taken.step_seconds, merged.manifest.step_seconds)
        stored = replace(merged, manifest=merged.manifest.on_step(coarser))
        whole = stored.dataset("")
        known = {each.id for each in whole.deployments} - {each.id for each in taken.deployments}
        labels = tuple(label for label in taken.labels if label.deployment_id not in known)
        view = replace(whole, deployments=taken.deployments, labels=labels, places=taken.places)
        # What was forgotten is missed on purpose.
        spared = emptied(merged.manifest, view.deployments)
        with Memo(stored, settings, source) as memo:
            if (whole.services or view.deployments) and (
                settings.data.suites or audit(view, settings, memo, spared).fatal
            ):
                validate(view, settings, docs, memo, spared, is_part=True)

    ingested = commit(dataset, settings, Source(source, restates=True, unread=unread), vet)
    reader.record(ingested)
    return ingested
