"""Runs the cells of a benchmark that are not stored yet."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import NamedTuple

from rollwatch.benchmark.models.contenders import settings_for
from rollwatch.benchmark.models.scenarios import Fold, Scenario, fold_of, tested_in
from rollwatch.benchmark.models.workbench import Workbench
from rollwatch.benchmark.results import Results, read_result
from rollwatch.core.dataset import Dataset
from rollwatch.core.files import write_json
from rollwatch.core.progress import log
from rollwatch.errors import TooLittleDataError
from rollwatch.evaluation.results import Case, Record
from rollwatch.settings import Settings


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


@dataclass(frozen=True)
class Request:
    """Every model runs in every scenario with every seed. A budget of None means the best F1."""

    scenarios: Sequence[Scenario]
    models: Sequence[str]
    seeds: Sequence[int]
    budgets: Sequence[float | None] = (None,)


def _run_cells(
    bench: Workbench, keys: Sequence[Key], fold: Fold, settings: Settings
) -> dict[Key, Cell]:
    """Takes the keys of one model and seed: they differ by budget, and share one fit."""
    first, started = keys[0], time.monotonic()
    settings = settings.changed(seed=first.seed)
    try:
        contender = bench.fit(first.model, fold, settings)
    except TooLittleDataError as error:
        log.info("  %s is skipped: %s", first.model, error)
        return dict.fromkeys(keys, Cell(skipped=str(error)))
    cells = {}
    for key in keys:
        budgeted = settings.changed(evaluation={"false_rollback_budget": key.budget})
        cells[key] = Cell(cases=tuple(bench.measure(contender, fold, budgeted)))
    log.info("  %s, seed %d: %.1f s", first.model, first.seed, time.monotonic() - started)
    return cells


def run(dataset: Dataset, request: Request, kept: Results, settings: Settings) -> dict[Key, Cell]:
    """Every cell of the request. Each is stored as soon as it is done."""
    bench = Workbench(dataset, request.models, settings)
    labelled = {s: settings.changed(labels={"set": s.label_set}) for s in request.scenarios}
    tested = {scenario: tested_in(dataset, scenario, own) for scenario, own in labelled.items()}
    cells: dict[Key, Cell] = {}
    for scenario, own in labelled.items():
        for number, held in tested[scenario].items():
            log.info("%s: fold %d of %d", scenario, number + 1, max(tested[scenario]) + 1)
            fold_for = cache(partial(fold_of, dataset, scenario, number, held, settings=own))
            for seed, model in product(request.seeds, request.models):
                keys = [Key(scenario, model, budget, seed, number) for budget in request.budgets]
                paths = {key: kept.path(model, key, settings_for(model, own)) for key in keys}
                cells |= {key: cell for key in keys if (cell := read_result(paths[key], Cell))}
                if missing := [key for key in keys if key not in cells]:
                    fold = fold_for(seed if scenario.labels else 0)
                    cells |= _run_cells(bench, missing, fold, own)
                    # A skipped cell is tried again, since its cause may be put right.
                    for key in missing:
                        if cells[key].skipped is None:
                            write_json(paths[key], cells[key].model_dump(mode="json"))
    return cells
