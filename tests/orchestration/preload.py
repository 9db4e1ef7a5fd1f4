"""An Airflow plugin. Tasks are forks of the scheduler, so what it imports, none of them need.

Without it, most tasks spend longer importing than working. Kubeflow's and DVC's tests still start
each step in a fresh process.
"""

import importlib
import sys

from rollwatch.steps.graph import STEPS

OPERATIONS = ("candidates", "menus", "monitoring", "planning", "reporting", "review", "serving")
MODULES = (
    "airflow.dag_processing.dagbag",
    "airflow.providers.standard.operators.hitl",
    "airflow.sdk.execution_time.task_runner",
    "great_expectations",
    "mlflow.store.model_registry.sqlalchemy_store",
    "mlflow.store.tracking.sqlalchemy_store",
    *(f"rollwatch.steps.{step.module}" for step in STEPS),
    *(f"rollwatch.steps.operations.{name}" for name in OPERATIONS),
)

if "scheduler" in sys.argv:
    for name in MODULES:
        importlib.import_module(name)
