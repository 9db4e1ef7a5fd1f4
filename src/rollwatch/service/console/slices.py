"""A deployment's checks of slices, as a table for each dimension, worst first."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from rollwatch.core.slices import REST, slice_of
from rollwatch.decision.checks import Check, Result

WORST_FIRST: tuple[Result, ...] = ("fail", "waiting", "warning", "pass", "not_judged")
FEWEST_OPEN, MOST_OPEN = 3, 8
NOUNS = {"message": "logged error", "part": "slice"}


def _badness(check: Check) -> tuple[int, float]:
    return WORST_FIRST.index(check["result"]), -check.get("size", 0)


@dataclass(frozen=True)
class Row:
    """One route, pod or the like."""

    checks: dict[str, Check]
    """By the name of each one's whole."""

    @property
    def worst(self) -> Check:
        return min(self.checks.values(), key=_badness)

    @property
    def requests(self) -> float:
        return max(one.get("requests", 0) for one in self.checks.values())

    @property
    def is_amiss(self) -> bool:
        return self.worst["result"] in WORST_FIRST[:3]

    @property
    def sentence(self) -> str:
        return self.worst["text"] if self.worst["result"] != "not_judged" else ""

    @property
    def is_absent(self) -> bool:
        """Whether the new pods have had nothing of it."""
        has_value = any(one["new"] is not None for one in self.checks.values())
        return not (has_value or self.requests or self.is_amiss)


@dataclass(frozen=True)
class Table:
    service: str
    dimension: str
    rows: list[Row]

    @property
    def noun(self) -> str:
        return NOUNS.get(self.dimension, self.dimension)

    @property
    def requests(self) -> float:
        return sum(row.requests for row in self.rows)

    @property
    def metrics(self) -> list[Check]:
        """A check of each metric that has a column. The share stands for the traffic."""
        found = {whole: one for row in self.rows for whole, one in row.checks.items()}
        return [
            one | {"metric": whole}
            for whole, one in sorted(found.items())
            if one["kind"] != "traffic" or not self.requests
        ]

    @property
    def open(self) -> int:
        """How many rows show before the fold, which is not worth it for a single one."""
        count = min(max(sum(row.is_amiss for row in self.rows), FEWEST_OPEN), MOST_OPEN)
        return count + (len(self.rows) == count + 1)

    @property
    def results(self) -> dict[Result, int]:
        found = [row.worst["result"] for row in self.rows]
        return {result: found.count(result) for result in WORST_FIRST if result in found}


def tables_of(checks: Sequence[Check]) -> list[Table]:
    found = defaultdict[tuple[str, str], dict[str, dict[str, Check]]](lambda: defaultdict(dict))
    for check in checks:
        if (part := check.get("slice")) and (named := slice_of(check["metric"])):
            # A pod that moved to another node has two series of one metric.
            own = found[check["service"], part["dimension"]][part["value"]]
            own[named.whole] = min(own.get(named.whole, check), check, key=_badness)
    tables = []
    for (service, dimension), parts in sorted(found.items()):
        # The pool of logged errors is there even while nothing is in it.
        if dimension == "message" and REST in parts and not Row(parts[REST]).worst["new"]:
            del parts[REST]
        # The stable pods have series too, and are no part of the release.
        rows = [one for one in map(Row, parts.values()) if dimension != "pod" or not one.is_absent]
        rows.sort(key=lambda row: (_badness(row.worst), -row.requests))
        tables += [Table(service, dimension, rows)] if rows else []
    return sorted(tables, key=lambda table: _badness(table.rows[0].worst))
