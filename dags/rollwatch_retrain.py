"""Trains, evaluates and gates a new model and detector, here or on Kubeflow.

**To retrain by hand,** press *Trigger* and choose from the menus. With nothing new to learn from,
`plan` skips and says so in its log; *Force* overrules that.

**To see the result,** open a task and follow *Report*, *Review*, *Validation findings* or
*MLflow run*. These links need the setting `service.public_url`.

| `announce_model` or `announce_detector` | Means |
|---|---|
| Green | The version passed, and `rollwatch_review` takes it from here |
| Red | The gates refused it. The log names the gate, what goes on serving, and the next step |
| Skipped | Nothing was trained, or a later run's version is ahead. The first skip says why |

The champion goes on serving whatever happens here, and any task can be cleared: an older run's
version never displaces a later one's.
"""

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

from rollwatch.errors import InputError
from rollwatch.settings.loading import load_what_is_sound
from rollwatch.steps import graph
from rollwatch.steps.operations import reporting, tasks
from rollwatch.steps.operations.menus import retrain_form
from rollwatch.steps.operations.request import Request

settings = load_what_is_sound()
reported = reporting.reporter(get_current_context, AirflowSkipException, AirflowFailException)
form = retrain_form(settings)
kubeflow = settings.orchestration.kubeflow
challengers = {kind: Asset(name) for kind, name in tasks.CHALLENGER_ASSETS.items()}
retry_policy = ExceptionRetryPolicy([RetryRule(tasks.NOT_RETRIED, RetryAction.FAIL)])

schedule: Any = [Asset(tasks.RETRAIN_ASSET)]
if cron := settings.orchestration.retrain_schedule:
    weekly = CronTriggerTimetable(cron, timezone="UTC")
    schedule = AssetOrTimeSchedule(timetable=weekly, assets=schedule)


@task(inlets=[Asset(tasks.SNAPSHOT_ASSET)], multiple_outputs=False)
@reported
def plan(**context: Any) -> dict[str, Any]:
    """Fixes the data version, and skips what has nothing new to learn from."""
    from rollwatch.steps.operations.planning import plan_retraining

    chosen = {name: context["params"][name] for name in form}
    force, only = chosen.pop("force"), chosen.pop("only")
    request = Request(tasks.name_of(context["dag_run"]), leave_to_review=True, **chosen)
    return asdict(plan_retraining(settings, request, force, only))


def request_for(name: str, context: Any) -> Request:
    """The run's request, unless the plan leaves this step's branch out."""
    planned = context["ti"].xcom_pull(task_ids="plan")
    if reason := planned["skipped"].get(graph.step_named(name).branch):
        raise AirflowSkipException(reason)
    return Request(**planned["request"])


@task
@reported
def list_candidates(name: str, place: Any, **context: Any) -> list[str]:
    from rollwatch.steps.operations import candidates

    return candidates.names(name, place, request_for(name, context), settings)


@task(map_index_template="{{ candidate }}")
@reported
def train_candidate(name: str, candidate: str, **context: Any) -> str:
    """A failure shows here and in the slate. The other candidates go on."""
    from rollwatch.steps.operations import candidates

    get_current_context()["candidate"] = candidate
    done = candidates.train(name, candidate, request_for(name, context), settings)
    if done.error == "TooLittleDataError":
        raise AirflowSkipException(done.problem)
    if done.problem:
        raise InputError(f"{candidate}: {done.problem}")
    return candidate


def add_candidates(step: graph.Step, parents: list[Any]) -> Any:
    """A mapped task for each candidate. Returns a task that ends after them, however they ended."""
    ended = EmptyOperator(task_id=f"{step.name}_candidates_ended", trigger_rule="all_done")
    has_gpu = settings.orchestration.gpu_queue or settings.orchestration.gpu_pod_template
    for place in ("cpu", "gpu") if has_gpu else ("any",):
        prefix = f"{step.name}_{place}".removesuffix("_any")
        names = list_candidates.override(task_id=f"{prefix}_slate")(step.name, place)
        arguments = tasks.task_arguments(step, settings, on_gpu=place == "gpu")
        mapped = train_candidate.override(**arguments | {"task_id": f"{prefix}_candidate"})
        parents >> names
        mapped.partial(name=step.name).expand(candidate=names) >> ended
    return ended


@task
@reported
def run_step(name: str, **context: Any) -> str:
    result = tasks.run_task(name, request_for(name, context), settings, candidates_apart=True)
    if result.status == "skipped":
        raise AirflowSkipException(result.summary)
    return result.summary


@task
@reported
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
@reported
def follow(kubeflow_run: str) -> bool:
    """Waits for the Kubeflow run, holding no worker between one look and the next."""
    from pipelines import server

    return server.has_finished(kubeflow, kubeflow_run)


@task
@reported
def announce(kind: Any, **context: Any) -> str:
    """Asks for a review, unless the gates refused the new version."""
    from rollwatch.steps.operations.review import trained_by

    version = trained_by(settings, kind, tasks.name_of(context["dag_run"]))
    context["outlet_events"][challengers[kind]].extra = {"version": version.number}
    return f"{version} {'waits for review' if version.status == 'waiting' else 'is the champion'}"


with DAG(
    "rollwatch_retrain",
    schedule=schedule,
    max_active_runs=1,
    params={name: Param(**field) for name, field in form.items()},
    **reporting.reported_dag(settings, retry_policy, __doc__),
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

reporting.add_links(dag.tasks, settings)
