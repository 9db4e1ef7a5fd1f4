"""Pulls new data from every source, validates it, labels it, and publishes a snapshot.

| Task | Does |
|---|---|
| `ingest` | Adds what is new to the lake. A file that cannot be read is set aside and reported |
| `validate` | Sets aside the deployments that cannot be used, each with its reason |
| `label` | Combines people's scores with the bot's |
| `snapshot` | Gives the data a version. On a new installation, starts the first retrain |

**To see what a run found,** open any task and follow *Run* or *Validation findings*. These links
need the setting `service.public_url`.

**If a task fails,** its log ends with the cause. Put that right and clear the task. Clearing an
old run never moves the latest data version back.
"""

from typing import Any

from airflow.sdk import (
    DAG,
    Asset,
    AssetAlias,
    ExceptionRetryPolicy,
    RetryAction,
    RetryRule,
    get_current_context,
    task,
)
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

from rollwatch.settings.loading import load_what_is_sound
from rollwatch.steps import graph
from rollwatch.steps.operations import reporting, tasks
from rollwatch.steps.operations.request import Request

settings = load_what_is_sound()
reported = reporting.reporter(get_current_context, AirflowSkipException, AirflowFailException)
snapshot = Asset(tasks.SNAPSHOT_ASSET)
first_snapshot = AssetAlias("rollwatch_first_snapshot")
retry_policy = ExceptionRetryPolicy([RetryRule(tasks.NOT_RETRIED, RetryAction.FAIL)])


@task
@reported
def run_step(name: str, **context: Any) -> str:
    from rollwatch.steps.operations.planning import wants_first_champion

    run = context["dag_run"]
    request = Request(tasks.name_of(run), until=tasks.time_of(run))
    result = tasks.run_task(name, request, settings)
    if name == "snapshot":
        context["outlet_events"][snapshot].extra = result.details
        if wants_first_champion(settings):
            wanted, why = Asset(tasks.RETRAIN_ASSET), {"reasons": ["there is no champion yet"]}
            context["outlet_events"][first_snapshot].add(wanted, extra=why)
    return result.summary


with DAG(
    "rollwatch_ingest",
    schedule=settings.orchestration.ingest_schedule or None,
    max_active_runs=1,
    **reporting.reported_dag(settings, retry_policy, __doc__),
) as dag:
    for step in graph.steps_of("ingest"):
        outlets = [snapshot, first_snapshot] if step.name == "snapshot" else []
        added = run_step.override(**tasks.task_arguments(step, settings), outlets=outlets)(
            step.name
        )
        added << [dag.get_task(parent) for parent in step.needs]

reporting.add_links(dag.tasks, settings)
