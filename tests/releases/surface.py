"""All that programs may rely on, one name a line. Run it to record what is new."""

import importlib
import inspect
from dataclasses import fields, is_dataclass
from pathlib import Path

from docs.generate_reference import commands_of, openapi, options_of, settings_of
from rollwatch.cli.main import COMMANDS, build_parser
from rollwatch.settings import Settings
from rollwatch.steps.graph import STEPS
from rollwatch.steps.operations.watch import CHECKS

RECORD = Path(__file__).with_name("public.txt")
PYTHON = {
    "rollwatch": ["backtest", "run", "score"],
    "rollwatch.client": ["Client", "History", "Point", "UnknownDeploymentError", "Verdict"],
    "rollwatch.detectors.base": ["Detector", "Fleet", "Steps", "Trace"],
    "rollwatch.errors": [
        "ConflictError",
        "FormatError",
        "InputError",
        "NotFoundError",
        "QueryError",
        "RollwatchError",
        "TooLittleDataError",
        "UnavailableError",
    ],
    "rollwatch.models.base": ["Example", "Model", "TrainingSet"],
    "rollwatch.settings": ["load_settings"],
    "rollwatch.sources.base": ["MetricsSource", "ServiceFrame", "SourceSettings"],
    "rollwatch.testing.detectors": ["check_detector"],
    "rollwatch.testing.models": ["check_model"],
    "rollwatch.testing.sources": ["check_source"],
}
# What copies of the DAG files and of the compiled pipeline import and call.
PYTHON |= {
    "rollwatch.steps.graph": ["STEPS", "Step", "step_named", "steps_of"],
    "rollwatch.steps.operations.planning": ["Plan", "plan_retraining"],
    "rollwatch.steps.operations.pod": ["run_in_pod"],
    "rollwatch.steps.operations.request": ["Request"],
    "rollwatch.steps.operations.review": ["Answer", "Case", "decide", "open_case", "trained_by"],
    "rollwatch.steps.operations.serving": ["confirm_or_revert"],
    "rollwatch.steps.operations.tasks": [
        *("CHALLENGER_ASSETS", "NOT_RETRIED", "RETRAIN_ASSET", "SNAPSHOT_ASSET", "dag_arguments"),
        *("name_of", "run_task", "skipping_with", "task_arguments", "time_of"),
    ],
    "rollwatch.steps.operations.tidying": ["tidy"],
    "rollwatch.steps.operations.watch": ["CHECKS"],
}


def _arguments(name, function):
    """An argument that can be given by position is recorded with its position."""
    for position, one in enumerate(inspect.signature(function).parameters.values()):
        yield f"python {name}({one.name})"
        if one.kind is one.POSITIONAL_OR_KEYWORD:
            yield f"python {name}({position}: {one.name})"
        if one.default is not one.empty:
            yield f"python {name}({one.name} is optional)"


def _python(name, thing):
    yield f"python {name}"
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        yield from _arguments(name, thing)
    elif inspect.isclass(thing):
        own = (
            {*vars(thing), *(one.name for one in fields(thing))}
            if is_dataclass(thing)
            else vars(thing)
        )
        inherited = (
            one
            for base in thing.__mro__
            if base.__module__.startswith("rollwatch.core")
            for one in vars(base)
        )
        for member in {*own, *inherited}:
            if member == "__init__" or not member.startswith("_"):
                yield from _python(f"{name}.{member}", getattr(thing, member, None))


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
    for module, names in PYTHON.items():
        for name in names:
            yield from _python(f"{module}.{name}", getattr(importlib.import_module(module), name))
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
