"""What `mlflow.pyfunc.load_model` calls. The input is a dataset, with a row for each file."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rollwatch.api.frames import check_choice, times, verdict_table
from rollwatch.core.bundles import check_fit
from rollwatch.core.dates import parse_time
from rollwatch.core.files import read_json
from rollwatch.core.manifests import MANIFEST
from rollwatch.core.memory import Hindsight
from rollwatch.core.records import SPLITS
from rollwatch.detectors import bundle as detectors
from rollwatch.detectors.fleet import launches_of
from rollwatch.errors import InputError, shown
from rollwatch.evaluation.scoring import score_deployments
from rollwatch.lake.object_store import ObjectStore
from rollwatch.registry.lineage import TrainingRecord
from rollwatch.settings import Settings
from rollwatch.sources.files import layout
from rollwatch.sources.files.reader import read_dataset
from rollwatch.steps import past
from rollwatch.training.stacking import load_bundle

NAMES = (*layout.SERIES, *layout.TABLES)


def as_input(data: str | Path | Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A dataset folder, or its tables by name, as the input of a version that MLflow has loaded."""
    if isinstance(data, Mapping):
        for name in data:
            check_choice("a table", name, NAMES)
        files = {
            f"{name}/table.parquet" if name in layout.SERIES else f"{name}.parquet": content
            for name, table in data.items()
            for content in [table.to_parquet(index=any(table.index.names))]
        }
    elif (folder := Path(data)).is_dir():
        paths = (path for name in NAMES for path in layout.table_files(folder, name))
        files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    else:
        raise InputError(f"{folder}: not a folder. A dataset is a folder that holds metrics/")
    return pd.DataFrame({"path": list(files), "content": list(files.values())})


class _Loaded:
    """It has the settings of its training, and reads no home."""

    def __init__(self, folder: Path) -> None:
        record = TrainingRecord.read(folder)
        self._inputs = record and (record.evaluation or record.training)

    @contextmanager
    def _unpacked(self, files: pd.DataFrame) -> Iterator[tuple[Path, Settings]]:
        if len(repeated := files["path"][files["path"].duplicated()]):
            raise InputError(f"the input has the file {shown(repeated.iloc[0])} twice")
        with tempfile.TemporaryDirectory() as scratch:
            (folder := Path(scratch, "input")).mkdir()
            for path, content in zip(files["path"], files["content"], strict=True):
                content = content.encode() if isinstance(content, str) else content
                ObjectStore(str(folder)).write(path, content)
            settings = Settings(home=Path(scratch, "home"))
            yield folder, self._inputs.settings_in(settings) if self._inputs else settings


class LoadedModel(_Loaded):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._bundle = load_bundle(folder)

    def predict(self, files: pd.DataFrame, params: Mapping[str, Any]) -> pd.DataFrame:
        """As `rollwatch score`."""
        if split := params["split"] or None:
            check_choice("split", split, SPLITS)
        known = self._inputs.hindsight if self._inputs else Hindsight()
        with self._unpacked(files) as (folder, settings):
            dataset, chosen = past.to_score(folder, split, self._bundle, settings)
            dataset = replace(dataset, struck=known.struck, late_faults=known.late_faults)
            return verdict_table(score_deployments(self._bundle, dataset, chosen, settings))


class LoadedDetector(_Loaded):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._bundle = detectors.load_detector(folder)

    def predict(self, files: pd.DataFrame, params: Mapping[str, Any]) -> pd.DataFrame:
        """As `rollwatch detect`."""
        if not params["start"]:
            raise InputError(
                "a detector needs params={'start': TIME}. It adapts to the time before"
            )
        bundle, tables = self._bundle, []
        with self._unpacked(files) as (folder, settings):
            start = parse_time(params["start"], settings.data.timezone)
            dataset = read_dataset(folder, settings, labels=False, step_seconds=bundle.step_seconds)
            check_fit("detector", bundle, dataset)
            for name in dataset.services:
                launches = launches_of(dataset, name)
                found = bundle.detect(dataset.frame(name), start, launches=launches)
                if steps := np.flatnonzero(found.observed).tolist():
                    when = {"service": name, "timestamp": times(map(found.time_of, steps))}
                    scores, alarms = found.scores[steps].astype(float), found.alarms[steps]
                    tables.append(pd.DataFrame(when).assign(score=scores, alarm=alarms.astype(int)))
        if not tables:
            raise InputError(f"no step could be judged from {shown(params['start'])} on")
        return pd.concat(tables, ignore_index=True)


def _load_pyfunc(path: str) -> LoadedModel | LoadedDetector:
    is_detector = read_json(Path(path, MANIFEST)).get("kind") == detectors.KIND
    return (LoadedDetector if is_detector else LoadedModel)(Path(path))
