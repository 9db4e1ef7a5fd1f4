"""Writes docs/reference/ from the code: settings, commands and routes. Run `make reference`."""

import argparse
import json
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.json_schema import SkipJsonSchema
from pydantic_core import to_jsonable_python

from rollwatch.cli.main import COMMANDS, build_parser
from rollwatch.service.app import create_app
from rollwatch.settings import Settings

FOLDER = Path(__file__).parent / "reference"
GENERATED = "Generated from the code by `make reference`."
HEADER = ("Key", "Default", "Meaning")
EVERYDAY = (
    *("prometheus.url", "prometheus.preset", "prometheus.metrics", "prometheus.token_file"),
    *("datadog.site", "cloudwatch.region", "dependencies"),
    *("decision.tolerances", "decision.metrics", "decision.services"),
    *("service.tokens", "service.public_url", "service.waiting_deadline_seconds"),
    *("service.on_deadline", "notifications.receivers", "orchestration.sources"),
    *("orchestration.retrain_schedule", "gates.auto_promote", "retention.series_days"),
    "stores.database",
)
RESEARCH = ("features.", "model.", "melody.", "detector.", "tuning.", "labels.weights.")
CHOICES = ("model.name", "model.slate", "model.device", "detector.name", "detector.slate")
CHOICES += ("detector.enabled", "detector.masked", "detector.threshold.false_alarms_per_week")
OF_EVERY_METHOD = ("threshold", "judging", "training")
COMMON_OPTIONS = ("--help", "--home", "--config", "--json")


def _cell(text: object) -> str:
    return " ".join(str(text or "").split()).replace("|", "\\|")


def _table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    lines = [header, ("---",) * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines) + "\n"


def _inner_section(annotation: Any) -> tuple[str, type[BaseModel]] | None:
    """The section that a field holds, with the part of the key that leads into it."""
    if get_origin(annotation) is None:
        is_section = isinstance(annotation, type) and issubclass(annotation, BaseModel)
        return ("", annotation) if is_section else None
    for argument in get_args(annotation):
        if found := _inner_section(argument):
            return (".NAME" if get_origin(annotation) is dict else "") + found[0], found[1]
    return None


def settings_of(section: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, field in section.model_fields.items():
        # Rollwatch itself fills these in.
        if any(isinstance(one, SkipJsonSchema) for one in field.metadata):
            continue
        inner = _inner_section(field.annotation)
        if inner is None or inner[0]:
            yield prefix + name, field
        # A section that repeats other keys, as a service's rules do, is listed once.
        if inner and not issubclass(section, inner[1]) and name != "catalogue":
            yield from settings_of(inner[1], f"{prefix}{name}{inner[0]}.")


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [f"`{choice}`" for choice in get_args(annotation)]
    return [choice for argument in get_args(annotation) for choice in _choices(argument)]


def _setting_row(key: str, field: Any) -> tuple[str, ...]:
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    shown = "" if default is None else f"`{json.dumps(to_jsonable_python(default))}`"
    choices = _choices(field.annotation)
    unnamed = any(choice not in (field.description or "") for choice in choices)
    return (
        f"`{key}`",
        shown,
        f"{field.description or ''}" + (f" Takes {', '.join(choices)}." * unnamed),
    )


def _tables(keys: Mapping[str, Any], heading: str = "##") -> str:
    groups: dict[str, list[tuple[str, ...]]] = {}
    for key, field in keys.items():
        group, _, rest = key.partition(".")
        groups.setdefault(group if rest else "Top level", []).append(
            _setting_row(rest or key, field)
        )
    return "".join(f"\n{heading} {name}\n\n{_table(HEADER, rows)}" for name, rows in groups.items())


def _method_of(key: str) -> str | None:
    """The methods that alone read a setting."""
    parts = key.split(".")
    if parts[0] in ("detector", "model") and len(parts) > 2 and parts[1] not in OF_EVERY_METHOD:
        return ".".join(parts[:2])
    return "melody" if parts[0] == "melody" else None


def _is_for_research(key: str) -> bool:
    return key.startswith(RESEARCH) and key not in EVERYDAY + CHOICES


def settings_page() -> str:
    every = dict(settings_of(Settings))
    rest = {
        key: one for key, one in every.items() if not (key in EVERYDAY or _is_for_research(key))
    }
    return (
        f"# Settings\n\n{GENERATED}\n\n"
        "Settings come from the file named by `--config` or `ROLLWATCH_CONFIG`, else from\n"
        "`rollwatch.toml` in the current folder. A variable overrules it: `ROLLWATCH_MODEL__NAME`\n"
        "sets `name` under `[model]`, and a list or table is given as JSON. An unknown key is an\n"
        "error. The knobs of training have [their own page](research-settings.md).\n\n"
        "## The ones that most teams set\n\n"
        f"{_table(HEADER, [_setting_row(key, every[key]) for key in EVERYDAY])}\n"
        f"Each heading below is a table of the file.\n{_tables(rest)}"
    )


def research_page() -> str:
    methods: dict[str | None, dict[str, Any]] = {}
    for key, field in settings_of(Settings):
        if _is_for_research(key):
            methods.setdefault(_method_of(key), {})[key] = field
    page = f"# Research settings\n\n{GENERATED}\n\nThe defaults suit most fleets.\n"
    page += _tables(methods.pop(None))
    for table, keys in methods.items():
        rows = [_setting_row(key.removeprefix(f"{table}."), one) for key, one in keys.items()]
        name = str(table).rpartition(".")[2]
        page += f"\n## Only for {name}\n\nUnder `[{table}]`.\n\n{_table(HEADER, rows)}"
    return page


def commands_of(parser: argparse.ArgumentParser) -> Iterator[argparse.ArgumentParser]:
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            summaries = {choice.dest: choice.help for choice in action._choices_actions}
            for name, command in action.choices.items():
                command.description = command.description or summaries.get(name)
                yield command
                yield from commands_of(command)


def options_of(command: argparse.ArgumentParser) -> list[argparse.Action]:
    return [
        action
        for action in command._actions
        if not isinstance(action, argparse._SubParsersAction)
        and not set(action.option_strings) & set(COMMON_OPTIONS)
        and action.help != argparse.SUPPRESS
    ]


def _option_row(action: argparse.Action) -> tuple[str, ...]:
    value = "|".join(map(str, action.choices)) if action.choices else action.metavar
    words = [*action.option_strings[-1:], "" if action.nargs == 0 else value or action.dest.upper()]
    meaning = (action.help or "") % vars(action)
    return f"`{' '.join(map(str, words)).strip()}`", "yes" if action.required else "", meaning


def commands_page() -> str:
    page = (
        f"# Commands\n\n{GENERATED}\n\n"
        "Every command takes `--home`, `--config` and `--json`. Results go to standard output,\n"
        "and progress to standard error. A user's mistake exits with 2 and one message.\n"
    )
    for command in commands_of(build_parser(list(COMMANDS))):
        page += f"\n## {command.prog}\n\n{_cell(command.description)}\n"
        if rows := list(map(_option_row, options_of(command))):
            page += f"\n{_table(('Argument', 'Required', 'Meaning'), rows)}"
    return page


def openapi() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as home:
        app = create_app(Settings(home=Path(home)))
        with app.state.engine.database:
            return app.openapi()


def routes_page() -> str:
    rows = [
        (f"`{method.upper()} {path}`", route.get("description") or route["summary"])
        for path, methods in openapi()["paths"].items()
        for method, route in methods.items()
    ]
    return (
        f"# Routes\n\n{GENERATED}\n\n"
        "A running service gives every body and answer at `/openapi.json`.\n"
        f"[The service](api.md) explains them.\n\n{_table(('Route', 'Meaning'), rows)}"
    )


PAGES = {
    "settings.md": settings_page,
    "research-settings.md": research_page,
    "commands.md": commands_page,
    "routes.md": routes_page,
}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for file_name, write in PAGES.items():
        (FOLDER / file_name).write_text(write(), encoding="utf-8")
