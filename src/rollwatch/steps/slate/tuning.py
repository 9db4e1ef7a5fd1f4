"""Searches a candidate's settings with Optuna, on validation alone.

Each trial is kept in the artifact store as it ends, so a run that is asked again carries on.
"""

import hashlib
import json
import math
import shutil
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rollwatch.core.progress import log
from rollwatch.core.version import code_version
from rollwatch.errors import InputError
from rollwatch.evaluation.results import Fit
from rollwatch.lake.object_store import ObjectStore
from rollwatch.registry.lineage import plugins_for
from rollwatch.settings.recorded import public_settings
from rollwatch.steps.slate.branch import Branch, Job, measure_in

# After this many suggestions that were all tried before, the space counts as searched.
MOST_REPEATS = 50
FIRST_TRIALS_AT_RANDOM = 4


def _key(job: Job) -> str:
    """Whatever the budget, so that a larger one adds to what a smaller one found."""
    settings = public_settings(job.settings()) | {"tuning": None}
    code = [code_version(), *map(vars, plugins_for(job.kind, job.settings()))]
    asked = json.dumps([job.kind, job.data_version, settings, code, job.hindsight], sort_keys=True)
    return f"tuning/{hashlib.sha256(asked.encode()).hexdigest()}.json"


def _suggestion(
    space: Mapping[str, Sequence[Any]], trials: Sequence[Fit], seed: int
) -> dict[str, Any] | None:
    """Depends only on the trials so far, so a search that was cut off goes on as it would have."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    choices: dict[str, Any] = {
        key: optuna.distributions.CategoricalDistribution(values) for key, values in space.items()
    }
    sampler = optuna.samplers.TPESampler(
        seed=(seed + len(trials)) % 2**31, n_startup_trials=FIRST_TRIALS_AT_RANDOM
    )
    study = optuna.create_study(direction="maximize", sampler=sampler)
    for one in trials[1:]:
        done = {"params": one.changes, "distributions": choices, "value": one.value or 0.0}
        study.add_trial(optuna.trial.create_trial(**done))
    tried = [one.changes for one in trials]
    asked = (study.ask(choices).params for _ in range(MOST_REPEATS))
    return next((changes for changes in asked if changes not in tried), None)


def _best(trials: Sequence[Fit]) -> Fit:
    return max(trials, key=lambda one: one.value or 0.0)


def tuned(job: Job, branch: Branch, folder: Path) -> tuple[dict[str, float], Fit, list[Fit]]:
    """Leaves the best fit in the folder. Returns its figures, its trial, and all trials."""
    settings, budget = job.settings(), job.run_settings.tuning
    store, key = ObjectStore.at(settings.artifacts_address, settings), _key(job)
    trials = [*map(Fit.model_validate, json.loads(store.read(key)))] if store.exists(key) else []
    figures: dict[str, float] | None = None
    while len(trials) < (budget.trials or math.inf) and (
        sum(one.seconds for one in trials) < 60 * (budget.minutes or math.inf)
    ):
        space = branch.search_space(job.method)
        if (changes := _suggestion(space, trials, settings.seed) if trials else {}) is None:
            break
        began, found = time.monotonic(), {}
        with tempfile.TemporaryDirectory() as scratch:
            try:
                found = branch.fit(job.settings(changes), Path(scratch), True)
            except InputError as error:
                if not trials:
                    raise
                log.warning("  Trial %d of %s failed: %s", len(trials), job.name, error)
            measure = measure_in(found)
            value = found[measure] if measure else None
            trials.append(Fit(changes=changes, value=value, seconds=time.monotonic() - began))
            if _best(trials) is trials[-1]:
                shutil.rmtree(folder)
                shutil.copytree(scratch, folder)
                figures = found
        if trials[0].value is None:
            log.warning("  %s is not tuned: validation holds nothing to measure it by", job.name)
            return found, trials[0], []
        store.write(key, json.dumps([one.model_dump() for one in trials]).encode())
        log.info("  Trial %d of %s: %s with %s", len(trials) - 1, job.name, value, changes)
    best = _best(trials)
    return figures or branch.fit(job.settings(best.changes), folder, True), best, trials
