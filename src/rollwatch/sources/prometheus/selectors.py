"""Finds the series that a PromQL template reads, and how far back it reads each."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`"""
MATCHERS = rf"""\{{(?:{STRING}|\#[^\n]*|[^{{}}"'`\#])*\}}"""
_NAME = r"[A-Za-z_:][\w:.]*"
TOKEN = re.compile(
    rf"""\#[^\n]* | {STRING} | \$\{{?\w+\}}? | \d[\w.]*
      | (?i:by|without|on|ignoring|group_left|group_right)\s*\((?:{STRING}|[^)"'`])*\)
      | (?P<shift>(?i:offset)\b(?![:.])|@)
      | (?i:and|or|unless|atan2|bool|group_left|group_right|inf|nan|anchored|smoothed)\b(?![:.])
      | (?P<call>{_NAME})?\s*(?P<open>\()
      | {_NAME}(?=\s+(?i:by|without)\s*\()
      | (?P<selector>(?P<name>{_NAME})(?:\s*{MATCHERS})?|{MATCHERS})
      | \[\s*(?P<range>[^\]:]*?)\s*(?P<subquery>:[^\]]*)?\]
      | (?P<close>\))""",
    re.VERBOSE,
)
NAMED_INSIDE = re.compile(rf"""[{{,]\s*(?:__name__\s*=(?!~)|(?:{STRING})\s*[,}}])""")
OWN_WINDOW = re.compile(r"\$\{?(window|step)\}?")


@dataclass(frozen=True)
class Selector:
    text: str
    has_name: bool
    window: str | None = None
    """The range in its own brackets."""
    subqueries: tuple[str, ...] = ()
    """The brackets of the subqueries that it stands in, from the innermost on."""
    is_current: bool = True
    """False where old samples are meant: with `offset` or `@`, or under `timestamp`."""

    @property
    def is_range(self) -> bool:
        return bool(self.window or self.subqueries)

    @property
    def keeps_to_the_step(self) -> bool:
        return bool(self.window and OWN_WINDOW.fullmatch(self.window) and not self.subqueries)


@lru_cache(maxsize=1024)
def selectors_in(template: str) -> tuple[Selector, ...]:
    found: list[Selector] = []
    opened: list[tuple[int, str | None]] = []
    # Brackets and `offset` apply to all selectors of the operand before them.
    operand = 0
    for token in TOKEN.finditer(template):
        if token["selector"]:
            operand = len(found)
            has_name = bool(token["name"] or NAMED_INSIDE.search(token["selector"]))
            found.append(Selector(token["selector"], has_name))
        elif token["open"]:
            opened.append((len(found), token["call"]))
        elif token["close"] and opened:
            operand, call = opened.pop()
            if call == "timestamp":
                found[operand:] = [replace(one, is_current=False) for one in found[operand:]]
        elif token["shift"]:
            found[operand:] = [replace(one, is_current=False) for one in found[operand:]]
        elif token["subquery"]:
            found[operand:] = [
                replace(one, subqueries=(*one.subqueries, token[0])) for one in found[operand:]
            ]
        elif token["range"]:
            found[operand:] = [replace(one, window=token["range"]) for one in found[operand:]]
    return tuple(found)
