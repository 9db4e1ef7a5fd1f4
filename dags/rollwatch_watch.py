"""Checks feature drift, the rollback rate and precision, and asks for a retrain past a limit."""

from dataclasses import asdict
from typing import Any

from airflow.sdk import DAG, Asset, ExceptionRetryPolicy, RetryAction, RetryRule, task
from airflow.sdk.exceptions import AirflowSkipException

from rollwatch.settings import load_settings
from rollwatch.steps.operations import tasks

settings = load_settings()
retrain_wanted = Asset(tasks.RETRAIN_ASSET)
retry_policy = ExceptionRetryPolicy([RetryRule(tasks.NOT_RETRIED, RetryAction.FAIL)])


@task(multiple_outputs=False)
def measure(name: str, **context: Any) -> dict[str, Any]:
    from rollwatch.steps.operations.monitoring import CHECKS

    with tasks.skipping_with(AirflowSkipException):
        return asdict(CHECKS[name](settings, tasks.time_of(context["dag_run"])))


@task(outlets=[retrain_wanted], trigger_rule="all_done")
def ask_for_retrain(readings: list[dict[str, Any] | None], **context: Any) -> list[str]:
    """Triggers rollwatch_retrain if any figure is past its limit."""
    reasons = [reading["sentence"] for reading in readings if reading and reading["past_limit"]]
    if not reasons:
        raise AirflowSkipException("nothing that could be measured is past its limit")
    context["outlet_events"][retrain_wanted].extra = {"reasons": reasons}
    return reasons


@task(trigger_rule="none_failed")
def tidy(**context: Any) -> str:
    """Deletes what old runs left in the artifact store."""
    from rollwatch.steps.operations import tidying

    return tidying.tidy(settings, tasks.time_of(context["dag_run"]))


with DAG(
    "rollwatch_watch",
    description=__doc__,
    schedule=settings.orchestration.watch_schedule or None,
    max_active_runs=1,
    **tasks.dag_arguments(settings, retry_policy),
) as dag:
    names = ("drift", "rollback_rate", "precision")
    readings = [measure.override(task_id=name)(name) for name in names]
    ask_for_retrain(readings)
    # A run's state is that of its last tasks: this makes a check that fails fail the run.
    readings >> tidy()
