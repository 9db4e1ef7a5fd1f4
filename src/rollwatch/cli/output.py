"""Printing results, for people and for programs."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value:.3f}" if isinstance(value, float) else printable(str(value))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    # The small client has this module, and prints no table.
    from tabulate import tabulate

    lines = [[_cell(value) for value in row] for row in (header, *rows)]
    print(tabulate(lines, tablefmt="plain", disable_numparse=True, preserve_whitespace=True))


def print_records(records: Sequence[Mapping[str, object]]) -> None:
    """Under the keys of the first."""
    print_table(list(records[0]), [list(one.values()) for one in records])


def situation_lines(situation: Mapping[str, Any]) -> list[str]:
    """A deployment's situation, as the service words it."""
    advice = f"What to do: {situation['next']}"
    return [situation["now"], *situation["notes"], advice, *filter(None, [situation["command"]])]
