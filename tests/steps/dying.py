"""Runs the pipeline again and again in one home, and kills each run at a later point.

Usage: dying.py HOME DATA. Each run is a fork, so that the libraries are imported only once.
"""

import importlib
import os
import signal
import sys
import traceback
from pathlib import Path

import alembic.op
import great_expectations  # noqa: F401
import mlflow.store.tracking.sqlalchemy_store  # noqa: F401

from rollwatch.registry.ledger import Ledger
from rollwatch.registry.registry import Registry
from rollwatch.registry.tracking import Tracking
from rollwatch.settings import load_settings
from rollwatch.steps import execute, runner
from rollwatch.steps.graph import STEPS

FIRST_WRITE = (os, "fsync")
LAST_WRITE = (execute, "write_json")
IN_BETWEEN = {
    "ingest": [FIRST_WRITE, (os, "link")],
    "snapshot": [FIRST_WRITE],
    "featurize": [FIRST_WRITE],
    "register": [(alembic.op, "add_column"), (Tracking, "log"), (Ledger, "record")],
    "gate": [(Ledger, "record"), (Registry, "promote"), (Tracking, "mirror")],
}
POINTS = [
    (step.name, *point) for step in STEPS for point in [*IN_BETWEEN.get(step.name, []), LAST_WRITE]
]


def die_in(step, owner, attribute):
    run_step = runner.run_step

    def armed(name, *arguments):
        if name == step:
            setattr(owner, attribute, lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL))
        return run_step(name, *arguments)

    runner.run_step = armed


if __name__ == "__main__":
    for module in {step.module for step in STEPS}:
        importlib.import_module(f"rollwatch.steps.{module}")
    for point in POINTS:
        if (child := os.fork()) == 0:
            try:
                die_in(*point)
                runner.run_pipeline(load_settings(home=Path(sys.argv[1])), sys.argv[2])
            except BaseException:
                traceback.print_exc()
            os._exit(1)
        if os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) != -signal.SIGKILL:
            sys.exit(f"the run did not live to be killed at {point}")
        print(point[0], flush=True)
