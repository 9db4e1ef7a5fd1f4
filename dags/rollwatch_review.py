"""Asks whether a challenger may serve, promotes or rejects it, and checks the service."""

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
    task,
)
from airflow.sdk.exceptions import AirflowSkipException

from rollwatch.settings import load_settings
from rollwatch.steps.operations import tasks

settings = load_settings()
challengers = {kind: Asset(name) for kind, name in tasks.CHALLENGER_ASSETS.items()}
retry_policy = ExceptionRetryPolicy([RetryRule(tasks.NOT_RETRIED, RetryAction.FAIL)])


class Approval(ApprovalOperator):
    """Asks only when there is a question, and hands on a rejection as it does an approval."""

    def execute(self, context: Any) -> Any:
        if not self.body:
            raise AirflowSkipException("this version needs no person's approval")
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
def prepare(kind: Any, **context: Any) -> dict[str, Any]:
    """Finds the announced version or, in a run started by hand, the challenger."""
    from rollwatch.steps.operations.review import open_case

    events = context["triggering_asset_events"]
    announced = [event.extra.get("version") for event in events[challengers[kind]]]
    if not announced and context["dag_run"].run_type == "asset_triggered":
        raise AirflowSkipException(f"no new {kind} was announced")
    with tasks.skipping_with(AirflowSkipException):
        return asdict(open_case(settings, kind, max(filter(None, announced), default=None)))


@task(trigger_rule="none_failed_min_one_success")
def decide(case: dict[str, Any], answer: dict[str, Any] | None, **context: Any) -> str:
    """Promotes the version, or records its rejection."""
    from rollwatch.steps.operations import review

    promoted, sentence = review.decide(
        settings, review.Case(**case), review.Answer(**answer) if answer else None
    )
    context["ti"].xcom_push("promoted", promoted)
    return sentence


@task
def check_service(case: dict[str, Any], promoted: bool) -> str:
    """Waits until the service answers with the new version, and reverts if it does not."""
    from rollwatch.steps.operations.serving import confirm_or_revert

    if not promoted:
        raise AirflowSkipException("nothing was promoted")
    with tasks.skipping_with(AirflowSkipException):
        return confirm_or_revert(settings, case["kind"], case["version"])


with DAG(
    "rollwatch_review",
    description=__doc__,
    schedule=AssetAny(*challengers.values()),
    **tasks.dag_arguments(settings, retry_policy),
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
            check_service(case, decide(case, ask.output)["promoted"])
