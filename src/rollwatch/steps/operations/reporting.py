"""How an Airflow task starts, and says what came of it: in its log, the console and messages."""

import logging
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, TypeVar, cast

from rollwatch.errors import InputError
from rollwatch.registry.kinds import KINDS
from rollwatch.settings import Settings, load_settings
from rollwatch.steps.execute import cause_of
from rollwatch.steps.graph import STEPS
from rollwatch.steps.operations import run_links
from rollwatch.steps.operations.tasks import (
    NothingToDo,
    Refused,
    Settled,
    dag_arguments,
    longest_silence,
    name_of,
)

log = logging.getLogger(__name__)
Work = TypeVar("Work", bound=Callable[..., Any])
BRANCHES = {step.name: step.branch for step in STEPS}


def kind_of(task_id: str) -> str | None:
    """The kind of version that a task works on."""
    words = task_id.replace(".", "_").split("_")
    named = next((kind for kind in KINDS if kind in words), None)
    return named or BRANCHES.get(words[0])


def _step_of(context: Mapping[str, Any]) -> str:
    task = context["ti"]
    return task.task_id if (task.map_index or 0) < 1 else f"{task.task_id} {task.map_index + 1}"


def _check_keys(context: Mapping[str, Any]) -> None:
    known = list(context["dag"].params)
    if unknown := sorted(set(context["dag_run"].conf or ()) - set(known)):
        raise InputError(
            f"the run's configuration has {', '.join(map(repr, unknown))}, which this DAG does "
            f"not take. It takes {', '.join(known) or 'none'}. Trigger a new run"
        )


def _told(result: object) -> tuple[str, Mapping[str, Any]]:
    if isinstance(result, Mapping):
        return result.get("sentence") or result.get("subject") or "", result
    return (", ".join(result) if isinstance(result, list) else str(result or "")), {}


def _note_failure(settings: Settings, run: str, step: str, cause: str) -> None:
    """Unless the step has done so itself, with all that it found."""
    from rollwatch.steps import journal

    last = journal.last_record(settings, run, step)
    if not (last and last.status == "failed" and cause.startswith(last.summary)):
        journal.note(settings, run, step, "failed", cause)


def reporter(
    current_context: Callable[[], Any], skip: type[Exception], fail: type[Exception]
) -> Callable[[Work], Work]:
    """A decorator for every task's function, given Airflow's context and its two exceptions."""

    def decorate(work: Work) -> Work:
        @wraps(work)
        def reported(*arguments: Any, **keywords: Any) -> Any:
            from rollwatch.steps import journal

            # The DAG was built in spite of any mistake in the settings. Here it is raised.
            settings, context = load_settings(), current_context()
            _check_keys(context)
            run, step = name_of(context["dag_run"]), _step_of(context)
            for title, address in run_links.addresses(settings, run, kind_of(step)).items():
                log.info("%s: %s", title, address)
            note = partial(journal.note, settings, run, step)
            try:
                with journal.running(settings, run, step, run_links.task_page(context["ti"])):
                    result = work(*arguments, **keywords)
            except Settled as settled:
                log.info("%s", settled)
                note("done", str(settled))
                raise settled.signal from None
            except Refused as refusal:
                log.error("%s", refusal)
                note("refused", str(refusal))
                raise fail(str(refusal)) from refusal
            except (NothingToDo, skip) as reason:
                # Airflow's own line about it is folded away.
                log.info("Skipped: %s", reason)
                note("skipped", str(reason))
                raise skip(str(reason)) from None
            except Exception as error:
                _note_failure(settings, run, step, cause_of(error))
                raise
            if result is False:
                note("waiting", silence=longest_silence(context["task"].poke_interval))
            # A step keeps its own record.
            elif step not in BRANCHES:
                note("done", *_told("" if result is True else result))
            return result

        return cast(Work, reported)

    return decorate


def _tell_of_failure(settings: Settings, context: Mapping[str, Any]) -> None:
    from rollwatch.steps import news

    error = context.get("exception")
    error = getattr(error, "__cause__", None) if _is_airflows(error) else error
    if isinstance(error, Refused):
        return
    cause = "It was stopped, or ran out of time. Its log in Airflow has the rest"
    cause = cause_of(error) if isinstance(error, BaseException) else cause
    run, step = name_of(context["dag_run"]), _step_of(context)
    _note_failure(settings, run, step, cause)
    news.failed(settings, run, step, cause, context["ti"].try_number)


def _is_airflows(error: object) -> bool:
    return type(error).__module__.startswith("airflow")


def reported_dag(settings: Settings, retry_policy: object, docs: str) -> dict[str, Any]:
    """A DAG's arguments, with its page of docs, and a message for each task that fails for good."""
    arguments = dag_arguments(settings, retry_policy)
    arguments["default_args"]["on_failure_callback"] = lambda context: _tell_of_failure(
        settings, context
    )
    return arguments | {"description": docs.partition("\n")[0], "doc_md": docs}


def add_links(tasks: list[Any], settings: Settings) -> None:
    for task in tasks:
        kind = kind_of(task.task_id)
        titles = run_links.addresses(settings, "", kind)
        if not task.is_mapped and titles:
            task.operator_extra_links = tuple(
                run_links.TaskLink(title, kind, settings) for title in titles
            )
