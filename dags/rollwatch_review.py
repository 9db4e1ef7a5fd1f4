"""Asks whether a challenger may serve, promotes or rejects it, and checks the service.

**To answer,** open *Required Actions*. The question opens with a recommendation.

| Task | Does |
|---|---|
| `prepare` | Finds the challenger, and compares it with today's champion. Skips if another asks |
| `ask` | Waits for a person. Silence until the deadline rejects a version that is not on trial |
| `follow_question` | Reminds people, and closes a question that was settled or superseded |
| `decide` | Acts on the answer, unless anything has changed since the question was asked |
| `check_service` | Waits for the service to serve it. Reverts only if that is up and will not |

A run asks once. If `ask` is cleared while the version still waits, `rollwatch_waiting` starts a
new run, as it does for a version that Airflow did not train.
"""

from dataclasses import asdict
from datetime import timedelta
from typing import Any

from airflow.providers.standard.operators.hitl import ApprovalOperator, HITLOperator
from airflow.sdk import (
    DAG,
    Asset,
    AssetAny,
    ExceptionRetryPolicy,
    Param,
    RetryAction,
    RetryRule,
    TaskGroup,
    get_current_context,
    task,
)
from airflow.sdk.exceptions import (
    AirflowFailException,
    AirflowSkipException,
    DownstreamTasksSkipped,
)

from rollwatch.settings.loading import load_what_is_sound
from rollwatch.steps.operations import reporting, tasks

settings = load_what_is_sound()
reported = reporting.reporter(get_current_context, AirflowSkipException, AirflowFailException)
challengers = {kind: Asset(name) for kind, name in tasks.CHALLENGER_ASSETS.items()}
retry_policy = ExceptionRetryPolicy([RetryRule(tasks.NOT_RETRIED, RetryAction.FAIL)])


@reported
def may_ask(case: dict[str, Any], attempt: int) -> str:
    from rollwatch.steps.operations import review

    return review.may_ask(settings, review.Case(**case), attempt)


class Approval(ApprovalOperator):
    """Asks only a question that stands, and hands on a rejection as it does an approval."""

    def execute(self, context: Any) -> Any:
        this = context["ti"]
        may_ask(this.xcom_pull(task_ids=self.task_id.replace(".ask", ".prepare")), this.try_number)
        return super().execute(context)

    def execute_complete(self, context: Any, event: dict[str, Any]) -> dict[str, Any]:
        # The parent would skip the next task on a rejection, and lose who made it.
        response = HITLOperator.execute_complete(self, context, event)
        user = response["responded_by_user"]
        return {
            "approved": response["chosen_options"] == [self.APPROVE],
            "by": user and (user["name"] or user["id"]),
            "reason": response["params_input"].get("reason") or "",
        }


@task(multiple_outputs=True)
@reported
def prepare(kind: Any, **context: Any) -> dict[str, Any]:
    """Finds the challenger or, with none, the first champion that was announced."""
    from rollwatch.steps.operations.review import open_case

    events = context["triggering_asset_events"][challengers[kind]]
    if not events and context["dag_run"].run_type == "asset_triggered":
        raise AirflowSkipException(f"no new {kind} was announced")
    number = max(filter(None, (event.extra.get("version") for event in events)), default=None)
    return asdict(open_case(settings, kind, number, tasks.name_of(context["dag_run"])))


@task.sensor(
    mode="reschedule",
    poke_interval=settings.orchestration.review_check_seconds,
    timeout=timedelta(hours=settings.orchestration.review_hours + 24),
)
@reported
def follow_question(case: dict[str, Any]) -> bool:
    """Skips `ask` once its question no longer stands."""
    from rollwatch.steps.operations import review

    if reason := review.follow_question(settings, review.Case(**case)):
        raise tasks.Settled(reason, DownstreamTasksSkipped(tasks=[f"{case['kind']}.ask"]))
    return False


@task(trigger_rule="none_failed_min_one_success")
@reported
def decide(case: dict[str, Any], answer: dict[str, Any] | None, **context: Any) -> str:
    """Promotes the version, or records its rejection."""
    from rollwatch.steps.operations import review

    promoted, sentence = review.decide(
        settings, review.Case(**case), review.Answer(**answer) if answer else None
    )
    context["ti"].xcom_push("promoted", promoted)
    return sentence


@task
@reported
def check_service(case: dict[str, Any], promoted: bool) -> str:
    """Waits until the service answers with the new version, and reverts one that it refuses."""
    from rollwatch.steps.operations.serving import confirm_or_revert

    if not promoted:
        raise AirflowSkipException("nothing was promoted")
    return confirm_or_revert(settings, case["kind"], case["version"])


with DAG(
    "rollwatch_review",
    schedule=AssetAny(*challengers.values()),
    **reporting.reported_dag(settings, retry_policy, __doc__),
) as dag:
    for kind in challengers:
        with TaskGroup(kind):
            case = prepare(kind)
            ask = Approval(
                task_id="ask",
                subject=case["subject"],
                body=case["question"],
                params={"reason": Param(None, type=["null", "string"], title="Reason")},
                defaults=ApprovalOperator.REJECT,
                response_timeout=timedelta(hours=settings.orchestration.review_hours),
            )
            follow_question(case)
            check_service(case, decide(case, ask.output)["promoted"])

reporting.add_links(dag.tasks, settings)
