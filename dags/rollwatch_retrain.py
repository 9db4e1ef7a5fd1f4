"""Trains, evaluates and gates a new model and detector, here or on Kubeflow."""

from dataclasses import asdict
from datetime import timedelta
from typing import Any

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import (
    DAG,
    Asset,
    AssetOrTimeSchedule,
    CronTriggerTimetable,
    ExceptionRetryPolicy,
    Param,
    RetryAction,
    RetryRule,
    get_current_context,
    task,
)
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

from rollwatch.settings import load_settings
from rollwatch.steps import graph
from rollwatch.steps.operations import tasks
from rollwatch.steps.operations.request import Request

settings = load_settings()
kubeflow = settings.orchestration.kubeflow
challengers = {kind: Asset(name) for kind, name in tasks.CHALLENGER_ASSETS.items()}
retry_policy = ExceptionRetryPolicy([RetryRule(tasks.NOT_RETRIED, RetryAction.FAIL)])

schedule: Any = [Asset(tasks.RETRAIN_ASSET)]
if cron := settings.orchestration.retrain_schedule:
    weekly = CronTriggerTimetable(cron, timezone="UTC")
    schedule = AssetOrTimeSchedule(timetable=weekly, assets=schedule)


def optional(title: str, meaning_of_empty: str, **schema: Any) -> Param:
    description = f"Empty means {meaning_of_empty}."
    return Param(None, type=["null", "string"], title=title, description=description, **schema)


CHOICES = {
    "data_version": optional("Data version", "the latest", pattern="^([0-9a-f]{4,64}|latest)$"),
    "label_set": optional(
        "Label set", "labels.set", enum=[None, "agreed", "hard", "soft", "naive"]
    ),
    "model": optional("Model", "the slate", pattern="^[A-Za-z0-9_.-]+$"),
    "detector": optional("Detector", "the slate", pattern="^[A-Za-z0-9_.-]+$"),
    "device": optional("Device", "model.device", enum=[None, "auto", "cpu", "cuda"]),
}
FORCE = Param(False, type="boolean", title="Force", description="Train even with nothing new.")


@task(inlets=[Asset(tasks.SNAPSHOT_ASSET)], multiple_outputs=False)
def plan(**context: Any) -> dict[str, Any]:
    """Fixes the data version, and skips what has nothing new to learn from."""
    from rollwatch.steps.operations.planning import plan_retraining

    params = context["params"]
    chosen = {name: params[name] for name in CHOICES}
    request = Request(tasks.name_of(context["dag_run"]), leave_to_review=True, **chosen)
    with tasks.skipping_with(AirflowSkipException):
        return asdict(plan_retraining(settings, request, params["force"]))


def request_for(name: str, context: Any) -> Request:
    """The run's request, unless the plan leaves this step's branch out."""
    planned = context["ti"].xcom_pull(task_ids="plan")
    if reason := planned["skipped"].get(graph.step_named(name).branch):
        raise AirflowSkipException(reason)
    return Request(**planned["request"])


@task
def list_candidates(name: str, place: Any, **context: Any) -> list[str]:
    from rollwatch.steps.operations import candidates

    return candidates.names(name, place, request_for(name, context), settings)


@task(map_index_template="{{ candidate }}")
def train_candidate(name: str, candidate: str, **context: Any) -> None:
    """A failure shows here and in the slate. The other candidates go on."""
    from rollwatch.steps.operations import candidates

    get_current_context()["candidate"] = candidate
    done = candidates.train(name, candidate, request_for(name, context), settings)
    if done.error == "TooLittleDataError":
        raise AirflowSkipException(done.problem)
    if done.problem:
        raise AirflowFailException(done.problem)


def add_candidates(step: graph.Step, parents: list[Any]) -> Any:
    """A mapped task for each candidate. Returns a task that ends after them, however they ended."""
    ended = EmptyOperator(task_id=f"{step.name}_candidates_ended", trigger_rule="all_done")
    for place in ("cpu", "gpu") if settings.orchestration.gpu_queue else ("any",):
        prefix = f"{step.name}_{place}".removesuffix("_any")
        names = list_candidates.override(task_id=f"{prefix}_slate")(step.name, place)
        arguments = tasks.task_arguments(step, settings, on_gpu=place == "gpu")
        mapped = train_candidate.override(**arguments | {"task_id": f"{prefix}_candidate"})
        parents >> names
        mapped.partial(name=step.name).expand(candidate=names) >> ended
    return ended


@task
def run_step(name: str, **context: Any) -> str:
    result = tasks.run_task(name, request_for(name, context), settings, candidates_apart=True)
    if result.status == "skipped":
        raise AirflowSkipException(result.summary)
    return result.summary


@task
def submit(planned: dict[str, Any]) -> str:
    """Starts the Kubeflow pipeline on the planned data version."""
    from pipelines import server

    parameters = {name: value for name, value in planned["request"].items() if value is not None}
    parameters |= {f"with_{kind}": kind not in planned["skipped"] for kind in challengers}
    return server.submit(settings.orchestration, parameters["run_id"], parameters)


@task.sensor(
    mode="reschedule",
    poke_interval=kubeflow.poll_seconds,
    timeout=timedelta(hours=kubeflow.timeout_hours),
)
def follow(kubeflow_run: str) -> bool:
    """Waits for the Kubeflow run, holding no worker between one look and the next."""
    from pipelines import server

    return server.has_finished(kubeflow, kubeflow_run)


@task
def announce(kind: Any, **context: Any) -> str:
    """Asks for a review, unless the gates refused the new version."""
    from rollwatch.steps.operations.review import trained_by

    with tasks.skipping_with(AirflowSkipException):
        version = trained_by(settings, kind, tasks.name_of(context["dag_run"]))
    context["outlet_events"][challengers[kind]].extra = {"version": version.number}
    return str(version)


with DAG(
    "rollwatch_retrain",
    description=__doc__,
    schedule=schedule,
    max_active_runs=1,
    params={**CHOICES, "force": FORCE},
    **tasks.dag_arguments(settings, retry_policy),
) as dag:
    planned = plan()
    if kubeflow.host:
        ends = dict.fromkeys(challengers, follow(submit(planned)))
    else:
        ends = {}
        for step in graph.steps_of("retrain"):
            added = run_step.override(**tasks.task_arguments(step, settings, False))(step.name)
            parents = [dag.task_dict.get(parent, planned.operator) for parent in step.needs]
            added << [*parents, *([add_candidates(step, parents)] if step.trains else [])]
            ends[step.branch] = added
    for kind, asset in challengers.items():
        ends[kind] >> announce.override(task_id=f"announce_{kind}", outlets=[asset])(kind)
