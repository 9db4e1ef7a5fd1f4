"""Starts `rollwatch_review` for any version that waits with no open question.

| Task | Does |
|---|---|
| `find_unasked` | Looks every `review_check_seconds`, and holds no worker in between |

Such a version comes from `rollwatch run`, a recurring Kubeflow run or *Review again*. Or its
question was closed while it still waits, as when its trial changed or `ask` was cleared.

One run is always under way. It ends when it finds a version, or is skipped after a day.
"""

from datetime import timedelta
from typing import Any

from airflow.sdk import DAG, Asset, task

from rollwatch.settings import load_settings
from rollwatch.settings.loading import load_what_is_sound
from rollwatch.steps.operations import reporting, tasks

settings = load_what_is_sound()
challengers = {kind: Asset(name) for kind, name in tasks.CHALLENGER_ASSETS.items()}


# An error is only logged. A failed run would be followed at once by the next, each with a message.
@task.sensor(
    mode="reschedule",
    poke_interval=settings.orchestration.review_check_seconds,
    timeout=timedelta(days=1),
    soft_fail=True,
    silent_fail=True,
    outlets=list(challengers.values()),
)
def find_unasked(**context: Any) -> bool:
    from rollwatch.steps.operations.waiting import unasked

    found = unasked(load_settings())
    for kind, number in found.items():
        context["outlet_events"][challengers[kind]].extra = {"version": number}
    return bool(found)


with DAG(
    "rollwatch_waiting",
    schedule="@continuous",
    max_active_runs=1,
    **reporting.reported_dag(settings, None, __doc__),
):
    find_unasked()
