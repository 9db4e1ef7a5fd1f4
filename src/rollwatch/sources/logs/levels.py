"""Reads one entry's level and message, from JSON, logfmt or plain text."""

import json
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from rollwatch.sources.logs.masking import without_colour

Level = Literal["error", "warning", "other"]
LONGEST_ENTRY, LEVEL_WITHIN = 64_000, 160

ERRORS = "error|err|eror|fatal|ftl|critical|crit|severe|d?panic|emerg|emergency|alert|fail"
WARNINGS = "warning|warn|wrn"
OTHERS = "information|info|inf|notice|debug|dbug|dbg|trace|trce|verbose|fine"
LEVEL_LABELS = ("level", "severity", "severity_text", "log_level")
"""Of a stream, or of an entry's metadata. Loki's `detected_level` is only a guess."""

# Keys are compared in small letters, without punctuation.
_LEVEL_KEYS = ("levelname", "severitytext", "level", "severity", "loglevel", "lvl", "l")
_MESSAGE_KEYS = ("message", "msg", "mt", "m", "event", "body", "text", "log")
_CAUSE_KEYS = (
    *("errortype", "errtype", "errorkind", "exceptiontype", "exceptionclass", "exctype"),
    *("error", "err", "errormessage", "errmessage", "exceptionmessage"),
)
_TRACE_KEY = re.compile(r".*(stack|trace|traceback)|exc|excinfo|exctext|exception|x")

_ANY = f"{ERRORS}|{WARNINGS}|{OTHERS}"
_PLAIN = re.compile(
    rf"""(?<![\w/=.'"-])(?P<capitals>{_ANY.upper()})(?![\w/=-])
      | [\[<\t|]\ ?(?:\w{{1,20}}:)?(?P<marked>(?i:{_ANY}))\ {{0,3}}[\]>\t|]
      | ^[\d\s:.,/+TZ\[\]-]{{0,40}}(?![A-Z]{{2}})(?P<first>(?i:{_ANY}))(?![\w=(\]\t-])
      | ^(?P<letter>[EFWI])\d{{4}}\ [\d:.]{{8,20}}\ +\d+\ [^\s\]]{{1,80}}\]
      | \b(?:level|severity)"?[=:]\ ?"?(?P<keyed>(?i:{_ANY}))\b"?
      | \.(?P<channel>{_ANY.upper()}):""",
    re.VERBOSE,
)
_LETTERS = {"E": "error", "F": "fatal", "W": "warn", "I": "info"}
_PAIR = re.compile(r"""(?<![\w.@-])([\w.@-]++)(?:=|":\s?)("(?:[^"\\]|\\.)*+"?|[^\s,{]*+)""")
_LOGFMT = re.compile(r"[\w.@-]{1,40}=")
_CRI_PREFIX = re.compile(r"\d{4}-[\dT:.+-]{15,40}Z? std(?:out|err) [FP] ")


class Parsed(NamedTuple):
    level: Level | None
    text: str
    """What a person would read. In plain text, that is the whole entry."""
    message_at: int = 0
    """Where the text goes on after its time and level."""
    trace: str = ""
    """From a field of its own."""
    is_structured: bool = False


@lru_cache(maxsize=256)
def _level(value: str) -> Level | None:
    if value.isascii() and value.isdecimal():
        # Syslog counts down from 7, pino and Bunyan up to 60, and Monolog up to 600.
        number = int(value)
        return "error" if number <= 3 or 50 <= number < 100 or number >= 400 else "other"
    kinds: dict[Level, str] = {"error": ERRORS, "warning": WARNINGS, "other": OTHERS}
    return next((kind for kind in kinds if re.fullmatch(kinds[kind], value, re.I)), None)


@lru_cache(maxsize=4096)
def _bare(key: str) -> str:
    return re.sub(r"[\W_]", "", key.lower())


def _flat(fields: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    found: dict[str, str] = {}
    for key, value in fields.items():
        name = _bare(key[:40])
        if isinstance(value, dict) and not prefix:
            found = _flat(value, "" if name in ("fields", "attributes") else name or "_") | found
        elif isinstance(value, list) and all(isinstance(one, str) for one in value):
            found[prefix + name] = "\n".join(value)
        elif isinstance(value, str | int) and not isinstance(value, bool):
            found[prefix + name] = str(value)
    return found


def _unquoted(value: str) -> str:
    if not value.startswith('"'):
        return value
    return value[1:].removesuffix('"').replace("\\n", "\n").replace("\\t", "\t").replace('\\"', '"')


def _fields(line: str) -> dict[str, str]:
    if line.startswith("{"):
        try:
            return _flat(json.loads(line))
        except (ValueError, RecursionError):
            # A long line is often cut on its way, and what is left still has its pairs.
            pass
    elif not _LOGFMT.match(line) or "\n" in line.rstrip():
        return {}
    return {_bare(key[:40]): _unquoted(value) for key, value in reversed(_PAIR.findall(line))}


def _first_level(fields: Mapping[str, str]) -> Level | None:
    levels = (_level(fields[key].strip()[:20]) for key in _LEVEL_KEYS if key in fields)
    return next(filter(None, levels), None)


def _traces(fields: Mapping[str, str]) -> str:
    return "\n".join(
        text for key, text in fields.items() if "\n" in text and _TRACE_KEY.fullmatch(key)
    )


def _plain(line: str) -> Parsed:
    # The level of a line that is indented, or of a trace's later line, is only a word in it.
    head = line[:LEVEL_WITHIN].partition("\n")[0]
    if head[:1].isspace() or not (found := _PLAIN.search(head)):
        return Parsed(None, line)
    word = found[found.lastgroup or 0]
    # In "error reading the file" and "Error: no file", the word is part of the message.
    at = found.start("first") if found["first"] else found.end()
    return Parsed(_level(_LETTERS.get(word, word)), line, at)


def parse(entry: str) -> Parsed:
    line = without_colour(entry[:LONGEST_ENTRY])
    if prefix := _CRI_PREFIX.match(line):
        line = line[prefix.end() :]
    fields = _fields(line)
    level, trace = _first_level(fields), _traces(fields)
    message = next((fields[key] for key in _MESSAGE_KEYS if fields.get(key)), "")
    if level is None and "log" in fields and "stream" in fields and len(fields["log"]) < len(line):
        # Docker's wrapping.
        inner = fields["log"].rstrip("\n")
        return parse(inner) if '"stream"' not in inner else _plain(inner)
    if not (level or (fields and line.startswith("{"))):
        return _plain(line)
    causes = dict.fromkeys(fields[key] for key in _CAUSE_KEYS if fields.get(key))
    text = ": ".join(filter(None, [message, *(one for one in causes if one not in message)]))
    return Parsed(level, text or line, 0, trace, is_structured=True)


def in_labels(labels: Mapping[str, str]) -> tuple[Level | None, str]:
    """The level and the trace that came beside a line, as they do from OpenTelemetry."""
    fields = _flat(labels)
    return _first_level(fields), _traces(fields)
