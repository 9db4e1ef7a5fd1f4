"""Runs the Kubeflow pipeline on this machine, each step in a process and a home of its own."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from kfp import local

from pipelines.definition import build_pipeline
from rollwatch.errors import RollwatchError
from rollwatch.settings import Settings

STORES = ("lake", "snapshots", "cache", "artifacts", "database", "registry")


@contextlib.contextmanager
def _variables(values: Mapping[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def run_locally(
    settings: Settings, config: Path | None, parameters: Mapping[str, Any], outputs: Path
) -> dict[str, Any]:
    """Gives the pipeline's outputs.

    The steps read `config` themselves. Stores without an address are those of the home.
    """
    settings.home.mkdir(parents=True, exist_ok=True)
    variables = {
        f"ROLLWATCH_STORES__{store.upper()}": getattr(settings, f"{store}_address")
        for store in STORES
    }
    if config:
        variables["ROLLWATCH_CONFIG"] = str(config.absolute())
    local.init(local.SubprocessRunner(use_venv=False), pipeline_root=str(outputs.absolute()))
    pipeline = build_pipeline(settings.orchestration.model_copy(update={"retries": 0}))
    with _variables(variables), warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        # kfp warns, once for each step, that it does not use the image or the pod's settings.
        warnings.filterwarnings("ignore", module="kfp")
        try:
            return dict(pipeline(**parameters).outputs)
        except RuntimeError as error:
            raise RollwatchError("a step failed; its log is above") from error
