"""Looks at a metrics source, and makes a commented settings file for it."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import tomlkit
from tomlkit.items import Table

from rollwatch.admin.coverage import in_source, lines
from rollwatch.core.records import Dependency
from rollwatch.core.wording import some_of
from rollwatch.errors import InputError, RollwatchError, shown
from rollwatch.meaning import catalogue, grammar
from rollwatch.meaning.coverage import Coverage
from rollwatch.meaning.names import parse
from rollwatch.settings import Settings
from rollwatch.sources.base import Proposal
from rollwatch.sources.catalog import BUILT_IN, open_source
from rollwatch.sources.with_logs import SourceWithLogs

LOOK_SECONDS = 6 * 3600
MOST_LISTED = 40
COMMENT_WIDTH = 96


@dataclass(frozen=True)
class Findings:
    source: str
    proposals: Sequence[Proposal]
    metrics: Sequence[str]
    services: Sequence[str]
    calls: Sequence[Dependency]
    check: str
    coverage: Mapping[str, Coverage]
    """Of the services that are listed."""
    of_logs: Sequence[Proposal] = ()


def _given(settings: Settings, name: str) -> list[Proposal]:
    """What was said of the source already. A secret has no place in the file."""
    section = getattr(settings, name)
    values = section.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    return [
        Proposal(f"Keep giving {key} as ROLLWATCH_{name.upper()}__{key.upper()}.")
        if "SecretStr" in repr(getattr(section, key))
        else Proposal("", key, value)
        for key, value in values.items()
    ]


def _kind_of(metric: str) -> str:
    name = parse(metric)
    listed = catalogue.built_in().find(name)
    return (listed and listed.kind) or grammar.kind_in(name)


def coverage_lines(findings: Findings, with_covered: bool) -> list[str]:
    return lines(findings.coverage, str if with_covered else lambda one: one.gaps or "No gaps.")


def _of_logs(settings: Settings, keys: dict[str, Any], end: int) -> list[Proposal]:
    given = _given(settings, "loki")
    with open_source(settings, **keys) as source:
        if not isinstance(source, SourceWithLogs):
            return []
        services = source.services(end - LOOK_SECONDS, end)
        found = source.log_proposals(services, end - LOOK_SECONDS, end)
    return given + [one for one in found if one.key not in settings.loki.model_fields_set]


def look_at(settings: Settings, now: float) -> Findings:
    if len(settings.source_sections) != 1 or settings.source_name not in BUILT_IN:
        raise InputError("name one source: --prometheus URL, --datadog SITE or --cloudwatch REGION")
    name, end = str(settings.source_name), int(now - settings.source.settle_seconds)
    given = _given(settings, name)
    with open_source(settings) as source:
        found = source.proposals(end - LOOK_SECONDS, end, _kind_of)
    proposed = [one for one in found if not one.key or one.key not in {each.key for each in given}]
    keys = {one.key: one.value for one in proposed if one.key}
    of_logs = _of_logs(settings, keys, end) if settings.loki.url else []
    settings = settings.changed(loki={one.key: one.value for one in of_logs if one.key})
    with open_source(settings, **keys) as source:
        services = source.services(end - LOOK_SECONDS, end)
        calls = source.dependencies(end - LOOK_SECONDS, end)
        try:
            check = f"{source.check()}."
        except InputError as error:
            check = f"Warning: {error}."
        try:
            coverage = in_source(source, settings.decision, now, services[:MOST_LISTED])
        except RollwatchError:
            # The file is still worth having, and `doctor` names the cause.
            coverage = {}
        metrics = tuple(source.definitions)
        return Findings(
            name, [*given, *proposed], metrics, services, calls, check, coverage, of_logs
        )


def _item(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.table()
        table.update({key: _item(inner) for key, inner in value.items()})
        return table
    if isinstance(value, list | tuple):
        array = tomlkit.array()
        array.extend(map(_item, value))
        return array
    # A query is easier to read without escapes.
    literal = isinstance(value, str) and '"' in value and "'" not in value and value.isprintable()
    return tomlkit.string(value, literal=True) if literal else value


def _comment(table: Table, text: str) -> None:
    for line in textwrap.wrap(text, COMMENT_WIDTH, break_on_hyphens=False):
        table.add(tomlkit.comment(line if line.isprintable() else shown(line)))


def listed(names: Sequence[str]) -> str:
    return some_of(names, MOST_LISTED) or "none"


def _with_settings(section: Table, proposals: Sequence[Proposal]) -> Table:
    # In TOML, whatever follows a table belongs to it.
    for one in sorted(proposals, key=lambda one: isinstance(one.value, dict)):
        section.add(tomlkit.nl())
        _comment(section, one.why)
        if one.key:
            section.add(one.key, _item(one.value))
    return section


def as_toml(findings: Findings) -> str:
    section = tomlkit.table()
    calls = [f"{one.caller} -> {one.callee}" for one in findings.calls]
    _comment(section, f"Metrics: {listed(findings.metrics)}.")
    _comment(section, f"Services, which are looked for each time: {listed(findings.services)}.")
    _comment(section, f"Calls: {listed(calls)}. To add some, list them under [dependencies].")
    for line in coverage_lines(findings, with_covered=False):
        _comment(section, line)
    sections = {findings.source: _with_settings(section, findings.proposals)}
    if findings.of_logs:
        sections["loki"] = _with_settings(tomlkit.table(), findings.of_logs)
    heading = "# Written by `rollwatch init`. docs/reference/settings.md has every setting.\n\n"
    return heading + tomlkit.dumps(sections)
