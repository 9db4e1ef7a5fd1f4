"""What the DAGs share: the assets that join them, retries and timeouts, and running a step."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any, Protocol

from rollwatch.errors import ConflictError, FormatError, InputError
from rollwatch.settings import Settings
from rollwatch.steps.context import StepResult
from rollwatch.steps.execute import run_step, step_location
from rollwatch.steps.graph import Step, step_named
from rollwatch.steps.operations.request import Request

SNAPSHOT_ASSET = "rollwatch_snapshot"
RETRAIN_ASSET = "rollwatch_retrain_wanted"
CHALLENGER_ASSETS = {
    "model": "rollwatch_model_challenger",
    "detector": "rollwatch_detector_challenger",
}
NOT_RETRIED = [InputError, FormatError, ConflictError]
ACTOR = "airflow"
"""The name in the audit trail for what a DAG decides without a person."""
MISSED_CHECKS, LEAST_SILENCE_SECONDS = 10, 600


class NothingToDo(Exception):
    """A task has no work, for the reason given. It is skipped, and nothing has gone wrong."""


class Refused(NothingToDo):
    """The gates refused a run's version. Nothing is broken, but the run must not look green."""


class Settled(Exception):
    """A task has done its work, and ends by raising a signal for the orchestrator."""

    def __init__(self, summary: str, signal: BaseException) -> None:
        super().__init__(summary)
        self.signal = signal


class Run(Protocol):
    """The part of an Airflow run that tasks use."""

    dag_id: str
    run_id: str
    data_interval_end: datetime | None
    run_after: datetime


def name_of(run: Run) -> str:
    return f"{run.dag_id}-{run.run_id}"


def time_of(run: Run) -> int:
    """The end of a run's interval, or, if it has none, when it was due. A retry gets the same."""
    return int((run.data_interval_end or run.run_after).timestamp())


def longest_silence(check_seconds: float) -> float:
    """A sensor that has not looked for this long was deleted, paused or marked by hand."""
    return max(MISSED_CHECKS * check_seconds, LEAST_SILENCE_SECONDS)


def dag_arguments(settings: Settings, retry_policy: object) -> dict[str, Any]:
    """What every DAG is built with. The policy is Airflow's, and gives up on `NOT_RETRIED`."""
    return {
        "start_date": datetime(2024, 1, 1, tzinfo=UTC),
        "catchup": False,
        "tags": {"rollwatch"},
        "default_args": {
            "owner": "rollwatch",
            "retries": settings.orchestration.retries,
            "retry_delay": timedelta(seconds=settings.orchestration.retry_seconds),
            "retry_policy": retry_policy,
            "execution_timeout": timedelta(minutes=settings.orchestration.task_minutes),
        },
    }


def task_arguments(step: Step, settings: Settings, on_gpu: bool = True) -> dict[str, Any]:
    arguments: dict[str, Any] = {"task_id": step.name, "doc_md": f"{step.summary}."}
    if step.trains:
        arguments["execution_timeout"] = timedelta(minutes=settings.orchestration.training_minutes)
        if on_gpu and settings.orchestration.gpu_queue:
            arguments["queue"] = settings.orchestration.gpu_queue
        if on_gpu and (template := settings.orchestration.gpu_pod_template):
            arguments["executor_config"] = {"pod_template_file": template}
    return arguments


def run_task(
    name: str, request: Request, settings: Settings, candidates_apart: bool = False
) -> StepResult:
    """Runs a step on its parent's output, which any worker finds in the artifact store."""
    step = step_named(name)
    inputs = {
        parent: step_location(settings, request.run_id, parent)
        for parent in step.needs
        if step_named(parent).stage == step.stage
    }
    output = step_location(settings, request.run_id, name)
    options = replace(request.options, candidates_apart=candidates_apart)
    return run_step(name, inputs, output, request.applied_to(settings), options)
