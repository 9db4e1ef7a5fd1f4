"""Finished parts of a benchmark, kept in files so that it can resume."""

import hashlib
import inspect
import json
from itertools import chain
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from rollwatch.core.dataset import Dataset
from rollwatch.core.files import sha256_of
from rollwatch.core.version import code_version
from rollwatch.detectors.catalog import DETECTORS
from rollwatch.models.catalog import MODELS
from rollwatch.settings import Settings

Result = TypeVar("Result", bound=BaseModel)

SECTIONS = {"seed", "data", "labels", "features", "model", "melody", "detector", "decision"}
THRESHOLD_SETTINGS = {"unlabelled_budget", "budget_confidence", "min_faults", "max_unlabelled"}


def fingerprint_of(dataset: Dataset) -> str:
    """A hash of every table and every point."""
    tables = dataset.step_seconds, dataset.deployments, dataset.labels, dataset.incidents
    digest = hashlib.sha256(repr(tables).encode())
    own = map(dataset.own_series, dataset.deployments)
    pods = (frame for each in own for frame in (*each.live.values(), *each.control.values()))
    for frame in chain(map(dataset.frame, dataset.services), pods):
        digest.update(repr((frame.service, frame.metrics, frame.first_slot)).encode())
        digest.update(frame.values.tobytes())
    return digest.hexdigest()


class Results:
    """A file's name depends on the data, settings and code, so a stale one is never read."""

    def __init__(self, folder: Path, dataset: Dataset) -> None:
        self._folder, self._data = folder, fingerprint_of(dataset)

    def path(self, method: str, key: object, settings: Settings) -> Path:
        # A plug-in's code is not in the package's own hash.
        classes = MODELS.load(settings.model.name), DETECTORS.load(settings.detector.name)
        context = [
            self._data,
            settings.model_dump(mode="json", include=SECTIONS, exclude_defaults=True),
            settings.evaluation.model_dump(include=THRESHOLD_SETTINGS),
            code_version(),
            [sha256_of(Path(inspect.getfile(one))) for one in classes],
        ]
        text = json.dumps([context, key], sort_keys=True, default=dict)
        return self._folder / method / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.json"


def read_result(path: Path, form: type[Result]) -> Result | None:
    """None for a result that is absent or damaged: either is run again."""
    try:
        return form.model_validate_json(path.read_bytes())
    except (FileNotFoundError, ValidationError):
        return None
