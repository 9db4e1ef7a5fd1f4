"""Which column plays which role, by its name, its usual synonyms or the settings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from rollwatch.errors import shown
from rollwatch.settings.data import DataSettings, Role
from rollwatch.sources.files.formats.table import Table, plain

# In order of preference, and spelled as `simplified` spells them.
SYNONYMS = {
    "timestamp": "timestamp time ts datetime eventtime epoch unixtime unixtimestamp date t ds",
    "service": "service servicename app appname application svc",
    "metric": "metric metricname series name kpi measurement",
    "value": "value metricvalue val",
    "unit": "unit units",
    "pods": "pods",
    "definition": "definition query",
    "deployment_id": "deploymentid deployid rolloutid releaseid id deployment rollout",
    "services": "services service servicenames servicename apps app applications application svc",
    "start": "start starttime startedat started startts starttimestamp startdate begin from",
    "end": "end endtime endedat ended endts endtimestamp enddate finishedat finished finish "
    "completedat resolvedat stop to until",
    "split": "split",
    "outcome": "outcome conclusion result status",
    "labeler": "labeler labeller labeledby labelledby annotator reviewer rater user author",
    "labelled_at": "labelledat labeledat",
    "score": "score label rating",
    "type": "type kind category incidenttype",
    "metrics": "metrics metric metricnames",
    "caller": "caller source client parent from",
    "callee": "callee destination target server child dependency to",
}
TIME_ROLES = ("timestamp", "start", "end")
TIME_SUFFIX = re.compile(r"(utc|gmt|s|ms|us|ns|sec|seconds|millis|epoch|unix|iso)$")
ROW_NUMBERS = re.compile(r"|Unnamed: \d+|__index_level_\d+__")


def simplified(name: str) -> str:
    return re.sub(r"[\W_]+", "", plain(name).casefold())


def _lacking(missing: list[str], header: Sequence[str]) -> str:
    *first, last = missing
    names = f"{', '.join(first)} or {last}" if first else last
    found = ", ".join(map(shown, header[:8])) + (" and others" if header[8:] else "")
    cause = f"there is no {names} column among {found}. Add or rename {'them' if first else 'it'}"
    keys = [f"data.columns.{role}" for role in missing if role in get_args(Role)]
    return f"{cause}, or give your name as {', '.join(keys)}" if keys else cause


@dataclass(frozen=True)
class Shape:
    """The columns that one kind of table has."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()

    def find(self, header: Sequence[str], settings: DataSettings) -> dict[str, int]:
        """The position of each role that a header has."""
        ignored = {simplified(name) for name in settings.ignore_columns}
        free = {index: simplified(name) for index, name in enumerate(header)}
        free = {index: name for index, name in free.items() if name not in ignored}
        chosen = {str(role): simplified(name) for role, name in settings.columns.items()}
        roles: dict[str, int] = {}

        def claim(role: str, names: Sequence[str], ending: re.Pattern[str] | None = None) -> None:
            spelled = {at: ending.sub("", name) for at, name in free.items()} if ending else free
            hits = (index for name in names for index in spelled if spelled[index] == name)
            if role not in roles and (index := next(hits, None)) is not None:
                roles[role] = index
                del free[index]

        wanted = (*self.required, *self.optional)
        for role in wanted:
            mine = chosen.get(role, chosen.get("service") if role == "services" else None)
            claim(role, [] if mine is None else [mine])
        for role in wanted:
            claim(role, SYNONYMS[role].split())
            if role in TIME_ROLES:
                claim(role, SYNONYMS[role].split(), TIME_SUFFIX)
        return roles

    def fits(self, header: Sequence[str], settings: DataSettings) -> bool:
        return len(header) > 1 and set(self.required) <= set(self.find(header, settings))

    def roles(self, table: Table) -> dict[str, int]:
        """Like `find`, but refuses a table that lacks a required column or has one twice."""
        roles = self.find(table.header, table.settings)
        if missing := [role for role in self.required if role not in roles]:
            raise table.fault(table.header_row, _lacking(missing, table.header))
        names = [simplified(name) for name in table.header]
        for index in roles.values():
            if names[index] and names.count(names[index]) > 1:
                cause = f"two columns are named {shown(table.header[index])}. Remove one"
                raise table.fault(table.header_row, cause)
        return roles


def other_columns(table: Table, taken: Sequence[int]) -> list[int]:
    """The named columns that are neither taken nor ignored by the settings."""
    ignored = {simplified(name) for name in table.settings.ignore_columns}
    return [
        index
        for index, name in enumerate(table.header)
        if index not in taken
        and simplified(name) not in ignored
        and not ROW_NUMBERS.fullmatch(name)
    ]
