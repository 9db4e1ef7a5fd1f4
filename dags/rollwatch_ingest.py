"""Pulls new data from every source, validates it, labels it, and publishes a snapshot."""

from typing import Any

from airflow.sdk import DAG, Asset, ExceptionRetryPolicy, RetryAction, RetryRule, task

from rollwatch.settings import load_settings
from rollwatch.steps import graph
from rollwatch.steps.operations import tasks
from rollwatch.steps.operations.request import Request

settings = load_settings()
snapshot = Asset(tasks.SNAPSHOT_ASSET)
retry_policy = ExceptionRetryPolicy([RetryRule(tasks.NOT_RETRIED, RetryAction.FAIL)])


@task
def run_step(name: str, **context: Any) -> str:
    run = context["dag_run"]
    request = Request(tasks.name_of(run), until=tasks.time_of(run))
    result = tasks.run_task(name, request, settings)
    if name == "snapshot":
        context["outlet_events"][snapshot].extra = result.details
    return result.summary


with DAG(
    "rollwatch_ingest",
    description=__doc__,
    schedule=settings.orchestration.ingest_schedule or None,
    max_active_runs=1,
    **tasks.dag_arguments(settings, retry_policy),
) as dag:
    for step in graph.steps_of("ingest"):
        outlets = [snapshot] if step.name == "snapshot" else []
        added = run_step.override(**tasks.task_arguments(step, settings), outlets=outlets)(
            step.name
        )
        added << [dag.get_task(parent) for parent in step.needs]
