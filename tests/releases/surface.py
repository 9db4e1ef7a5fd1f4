"""All that programs may rely on, one name a line. Run it to record what is new."""

import inspect
from pathlib import Path
from pkgutil import resolve_name

from docs.generate_reference import commands_of, openapi, options_of, settings_of
from rollwatch.cli.main import COMMANDS, build_parser
from rollwatch.settings import Settings
from rollwatch.steps.graph import STEPS
from rollwatch.steps.operations.monitoring import CHECKS

RECORD = Path(__file__).with_name("public.txt")
# By module or class, the names that the user docs show.
DOCUMENTED = {
    "rollwatch": "as_input backtest cases evidence figures importances results run score",
    # Each stored MLmodel names it.
    "rollwatch.api.pyfunc": "_load_pyfunc",
    "rollwatch.client": "Client History Point UnknownDeploymentError Verdict",
    "rollwatch.client.Client": "__init__ close end_override finish label observe open override "
    "verdict",
    "rollwatch.client.History": "__init__",
    "rollwatch.client.Point": "__init__",
    "rollwatch.client.Verdict": "action cause checks decided_at deployment_id evidence "
    "expected_change explanation link mode model_version outage overdue override reason rule score "
    "state steps suspect threshold verdict warnings written_by",
    "rollwatch.detectors.base": "Detector Fleet Steps Trace",
    "rollwatch.detectors.base.Detector": "adapt binds_metrics contributions fit load save score "
    "search_space trains_network window",
    "rollwatch.detectors.base.Steps": "filled values",
    "rollwatch.errors": "ConflictError FormatError InputError NotFoundError QueryError "
    "RollwatchError TooLittleDataError UnavailableError",
    "rollwatch.models.base": "Example Model Pooled TrainingSet pool",
    "rollwatch.models.base.Example": "by_people faulty injected services signals",
    "rollwatch.models.base.Model": "embed fit learns_from_injected_faults load save score "
    "search_space shares trains_network",
    "rollwatch.models.base.Pooled": "columns rows series values",
    "rollwatch.models.base.TrainingSet": "train validation",
    "rollwatch.settings": "load_settings",
    "rollwatch.sources.base": "MetricsSource ServiceFrame SourceSettings",
    "rollwatch.sources.base.MetricsSource": "control find_services live read revisions "
    "settings_class whole_service",
    "rollwatch.sources.base.ServiceFrame": "__init__ values",
    "rollwatch.testing.detectors": "check_detector",
    "rollwatch.testing.models": "check_model",
    "rollwatch.testing.sources": "check_source",
}
# Users copy the DAG files and the compiled pipeline. These are what those of 0.2.0 call.
COPIED = {
    "rollwatch.settings.loading": "load_what_is_sound",
    "rollwatch.steps.graph": "Step step_named steps_of",
    "rollwatch.steps.graph.Step": "branch name needs trains",
    "rollwatch.steps.operations.candidates": "names train",
    "rollwatch.steps.operations.menus": "retrain_form",
    "rollwatch.steps.operations.monitoring": "CHECKS",
    "rollwatch.steps.operations.planning": "plan_retraining wants_first_champion",
    "rollwatch.steps.operations.pod": "candidates_in_pod run_in_pod train_in_pod",
    "rollwatch.steps.operations.reporting": "add_links reported_dag reporter",
    "rollwatch.steps.operations.request": "Request",
    "rollwatch.steps.operations.request.Request": "__init__",
    "rollwatch.steps.operations.review": "Answer Case decide follow_question open_case trained_by",
    "rollwatch.steps.operations.review.Answer": "__init__",
    "rollwatch.steps.operations.review.Case": "__init__",
    "rollwatch.steps.operations.serving": "confirm_or_revert",
    "rollwatch.steps.operations.tasks": "CHALLENGER_ASSETS NOT_RETRIED RETRAIN_ASSET "
    "SNAPSHOT_ASSET Settled name_of run_task task_arguments time_of",
    "rollwatch.steps.operations.tidying": "tidy",
}


def _arguments(name, function):
    """An argument that can be given by position is recorded with its position."""
    for position, one in enumerate(inspect.signature(function).parameters.values()):
        yield f"python {name}({one.name})"
        if one.kind is one.POSITIONAL_OR_KEYWORD:
            yield f"python {name}({position}: {one.name})"
        if one.default is not one.empty:
            yield f"python {name}({one.name} is optional)"


def _python(place, name):
    owner = resolve_name(place)
    # A dataclass's field with no default is no attribute of its class.
    thing = getattr(owner, "__dataclass_fields__", {}).get(name) or getattr(owner, name)
    yield f"python {place}.{name}"
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        yield from _arguments(f"{place}.{name}", thing)


def _fields(name, schema):
    """Every field of an inlined body, however deep."""
    for option in (*schema.get("anyOf", ()), *filter(None, [schema.get("items")])):
        yield from _fields(name, option)
    for key, inner in schema.get("properties", {}).items():
        yield f"{name}.{key}"
        if key not in schema.get("required", ()):
            yield f"{name}.{key} is optional"
        yield from _fields(f"{name}.{key}", inner)


def surface():
    for place, names in (DOCUMENTED | COPIED).items():
        for name in names.split():
            yield from _python(place, name)
    for command in commands_of(build_parser(list(COMMANDS))):
        yield f"command {command.prog}"
        for action in options_of(command):
            for option in action.option_strings or [action.dest]:
                yield f"command {command.prog} {option}"
                yield from (
                    f"command {command.prog} {option}={one}" for one in action.choices or ()
                )
    yield from (f"setting {key}" for key, _ in settings_of(Settings))
    yield from (f"step {step.name}" for step in STEPS)
    yield from (f"daily check {name}" for name in CHECKS)
    schema = openapi()
    for path, methods in schema["paths"].items():
        for method, route in methods.items():
            yield f"route {method.upper()} {path}"
            for one in route.get("parameters", ()):
                yield f"route {method.upper()} {path} {one['name']}"
            for form, body in route.get("requestBody", {}).get("content", {}).items():
                yield f"request {method.upper()} {path} as {form}"
                yield from _fields(f"request {method.upper()} {path} body", body["schema"])
    for name, body in schema["components"]["schemas"].items():
        yield from (f"body {name}.{key}" for key in body.get("properties", ()))


def recorded():
    return set(RECORD.read_text().splitlines()) if RECORD.exists() else set()


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted(recorded() | set(surface()))) + "\n")
