"""One contender's results in one fold, kept in a file so that a benchmark can resume."""

import hashlib
import json
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from rollwatch import __version__
from rollwatch.benchmark.models.scenarios import Scenario
from rollwatch.benchmark.results import fingerprint_of
from rollwatch.core.dataset import Dataset
from rollwatch.core.files import write_json
from rollwatch.evaluation.results import Case, Record
from rollwatch.features.spec import FEATURE_VERSION
from rollwatch.settings import Settings

SECTIONS = {"seed", "data", "labels", "features", "model", "melody", "detector", "decision"}
THRESHOLD_SETTINGS = {"unlabelled_budget", "budget_confidence", "min_faults", "max_unlabelled"}


class Key(NamedTuple):
    scenario: Scenario
    model: str
    budget: float | None
    seed: int
    fold: int


class Cell(Record):
    cases: tuple[Case, ...] = ()
    skipped: str | None = None
    """Why the contender cannot run here, such as for want of labels."""


class Cells:
    """A cell's name depends on the data, settings and release, so a stale one is never read."""

    def __init__(self, folder: Path, dataset: Dataset, settings: Settings) -> None:
        self._folder = folder
        self._context = [
            fingerprint_of(dataset),
            settings.model_dump(mode="json", include=SECTIONS, exclude_defaults=True),
            settings.evaluation.model_dump(include=THRESHOLD_SETTINGS),
            __version__,
            FEATURE_VERSION,
        ]

    def _path(self, key: Key) -> Path:
        text = json.dumps([self._context, key.scenario.model_dump(), *key[1:]], sort_keys=True)
        return self._folder / key.model / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.json"

    def read(self, key: Key) -> Cell | None:
        """None for a cell that is absent or damaged: either is run again."""
        try:
            return Cell.model_validate_json(self._path(key).read_bytes())
        except (FileNotFoundError, ValidationError):
            return None

    def write(self, key: Key, cell: Cell) -> None:
        write_json(self._path(key), cell.model_dump(mode="json"))
