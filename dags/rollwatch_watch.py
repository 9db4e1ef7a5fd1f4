"""Checks drift, the rollback rate, precision and the champion's age. Past a limit, retrains.

| Task | Measures |
|---|---|
| `drift` | How far recent deployments lie from those that the champion learned on |
| `rollback_rate` | The share of the champion's verdicts that were rollbacks |
| `precision` | The share of its labelled rollbacks that people called faulty |
| `champion_age` | The days since a champion was trained |

A figure past its limit is sent to the notifications, and starts `rollwatch_retrain`. With too
little to go on, a check skips and says so in its log: that is not a pass. The limits are under
`[orchestration.watch]`. `tidy` applies the retention settings.
"""

from dataclasses import asdict
from typing import Any

from airflow.sdk import (
    DAG,
    Asset,
    ExceptionRetryPolicy,
    RetryAction,
    RetryRule,
    get_current_context,
    task,
)
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

from rollwatch.settings.loading import load_what_is_sound
from rollwatch.steps.operations import reporting, tasks

settings = load_what_is_sound()
reported = reporting.reporter(get_current_context, AirflowSkipException, AirflowFailException)
retrain_wanted = Asset(tasks.RETRAIN_ASSET)
retry_policy = ExceptionRetryPolicy([RetryRule(tasks.NOT_RETRIED, RetryAction.FAIL)])


@task(multiple_outputs=False)
@reported
def measure(name: str, **context: Any) -> dict[str, Any]:
    from rollwatch.steps.operations.monitoring import CHECKS

    return asdict(CHECKS[name](settings, tasks.time_of(context["dag_run"])))


@task(outlets=[retrain_wanted], trigger_rule="all_done")
@reported
def ask_for_retrain(readings: list[dict[str, Any] | None], **context: Any) -> list[str]:
    """Triggers rollwatch_retrain if any figure is past its limit."""
    reasons = [reading["sentence"] for reading in readings if reading and reading["past_limit"]]
    if not reasons:
        raise AirflowSkipException("nothing that could be measured is past its limit")
    context["outlet_events"][retrain_wanted].extra = {"reasons": reasons}
    return reasons


@task(trigger_rule="none_failed")
@reported
def tidy(**context: Any) -> str:
    """Deletes old runs, data versions and series, as `rollwatch prune` does."""
    from rollwatch.steps.operations import tidying

    return tidying.tidy(settings, tasks.time_of(context["dag_run"]))


with DAG(
    "rollwatch_watch",
    schedule=settings.orchestration.watch_schedule or None,
    max_active_runs=1,
    **reporting.reported_dag(settings, retry_policy, __doc__),
) as dag:
    names = ("drift", "rollback_rate", "precision", "champion_age")
    readings = [measure.override(task_id=name)(name) for name in names]
    ask_for_retrain(readings)
    # A run's state is that of its last tasks: this makes a check that fails fail the run.
    readings >> tidy()

reporting.add_links(dag.tasks, settings)
