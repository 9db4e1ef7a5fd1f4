"""From cells to one row for each model and scenario."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rollwatch.benchmark.models.contenders import HYBRIDS
from rollwatch.benchmark.models.runner import Cell, Key
from rollwatch.benchmark.models.scenarios import Scenario
from rollwatch.core.records import Floats
from rollwatch.evaluation.figures import Outcomes, counts_of
from rollwatch.evaluation.results import Case, Counts, Figure, Record
from rollwatch.numerics.bootstrap import interval
from rollwatch.numerics.precision_recall import average_precision
from rollwatch.settings import Settings

TREES_ALONE = "lightgbm"
SHOWN = ("f1", "precision", "recall", "false_rollback_rate", "steps_to_detection")


class Row(Counts):
    """Folds are pooled, and figures are means over seeds."""

    scenario: Scenario
    model: str
    budget: float | None
    seeds: int
    skipped: str | None = None
    auprc: Figure | None = None
    auprc_by_seed: tuple[float, ...] = ()
    figures: dict[str, float] = {}


class Gain(Record):
    """A hybrid's AUPRC less that of its own trees, by paired bootstrap."""

    scenario: Scenario
    model: str
    auprc: Figure

    def __str__(self) -> str:
        gain = self.auprc
        effect = "helps" if gain.low > 0 else "hurts" if gain.high < 0 else "adds nothing certain"
        return (
            f"SemiDOC {effect} in {self.model}: AUPRC {gain.value:+.3f} "
            f"({gain.low:+.3f} to {gain.high:+.3f}) against its trees alone"
        )


class Summary(Record):
    rows: tuple[Row, ...]
    semidoc: tuple[Gain, ...]


class Entry(NamedTuple):
    scenario: Scenario
    model: str
    budget: float | None


def _mean_auprc(faulty: np.ndarray, scores: Floats) -> float:
    return float(np.mean([average_precision(faulty, seed) for seed in scores.T]))


def _gain(faulty: np.ndarray, scores: Floats, others: Floats) -> float:
    return _mean_auprc(faulty, scores) - _mean_auprc(faulty, others)


def _auprc(settings: Settings, *models: Sequence[Sequence[Case]]) -> Figure:
    """One model's mean AUPRC over its seeds, or its gain over a second model."""
    faulty = np.array([case.kind == "faulty" for case in models[0][0]])
    scores = [np.transpose([[case.score for case in seed] for seed in runs]) for runs in models]
    found = interval(
        _mean_auprc if len(models) == 1 else _gain,
        faulty,
        *scores,
        strata=faulty,
        rounds=settings.evaluation.bootstrap_rounds,
        confidence=settings.evaluation.confidence,
        seed=settings.seed,
    )
    return Figure(**found._asdict())


def _row(entry: Entry, runs: Sequence[Sequence[Case]], settings: Settings) -> Row:
    found = [Outcomes(cases).figures() for cases in runs]
    values = {name: [each[name] for each in found if name in each] for name in SHOWN}
    return Row(
        **entry._asdict(),
        **counts_of(runs[0]),
        seeds=len(runs),
        auprc=_auprc(settings, runs),
        auprc_by_seed=tuple(each["auprc"] for each in found),
        figures={name: float(np.mean(each)) for name, each in values.items() if each},
    )


def summarise(cells: Mapping[Key, Cell], settings: Settings) -> Summary:
    """A model that had to skip any fold or seed of a scenario gets no figures for it."""
    pooled: dict[Entry, dict[int, list[Case]]] = defaultdict(lambda: defaultdict(list))
    skipped: dict[Entry, str] = {}
    for key, cell in sorted(cells.items(), key=lambda item: item[0].fold):
        entry = Entry(key.scenario, key.model, key.budget)
        pooled[entry][key.seed] += cell.cases
        if cell.skipped is not None:
            skipped[entry] = cell.skipped
    runs = {entry: list(seeds.values()) for entry, seeds in pooled.items() if entry not in skipped}
    rows = [
        _row(entry, runs[entry], settings)
        if entry in runs
        else Row(**entry._asdict(), seeds=0, skipped=skipped[entry])
        for entry in pooled
    ]
    gains = {
        (entry.scenario, entry.model): (runs[entry], runs[trees])
        for entry in runs
        if entry.model in HYBRIDS and (trees := entry._replace(model=TREES_ALONE)) in runs
    }
    semidoc = (
        Gain(scenario=scenario, model=model, auprc=_auprc(settings, *pair))
        for (scenario, model), pair in gains.items()
    )
    return Summary(rows=tuple(rows), semidoc=tuple(semidoc))
