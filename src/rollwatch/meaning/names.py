"""A metric's name, taken apart: its family, its suffix, its unit and its labels."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

from rollwatch.core.slices import labels_in
from rollwatch.settings.decision import Unit

Status = Literal["good", "bad"]
SUFFIXES = ("total", "count", "sum", "bucket", "max", "min", "mean", "avg", "average", "maximum")
UNITS: tuple[tuple[Unit, str], ...] = (
    ("percent", r"percent(age)?|pct|perc"),
    ("share", r"ratio|share|fraction"),
    ("per_minute", r"rpm|per (m|min|minute)"),
    ("per_second", r"[rqt]ps|per (s|sec|second)"),
    ("ms", r"ms|millis|milliseconds?"),
    ("s", r"s|secs?|seconds"),
    ("megabytes", r"mb|mib?|megabytes"),
    ("bytes", r"bytes"),
    ("millicores", r"millicores|mcores"),
    ("cores", r"cores"),
)
# As load tests name their columns of response times.
PERCENTILE = re.compile(r"([5-9]\d(?:\.\d+)?|100) ?%")
QUANTILE = re.compile(r"(?<![a-zA-Z0-9])[pPqQ]([5-9]\d{1,3})(?!\d)|([5-9]\d)th")
# Only these labels say how something ended. A word in any other is somebody's route or queue.
STATUS_LABEL = re.compile(
    r"(\w+ )*(code|status|outcome|result|success|error|exception|classification|level|severity)"
    r"( (class|type|code))?|le|quantile"
)
FAILED = re.compile(
    r"[45](\d\d|xx)|(\w+ )*(err(or|ored)?|fail(ed|ure)?|fatal|critical|time ?out|timed out|"
    r"rejected|dropped|dead|aborted|unavailable|internal|exceeded|exhausted|servfail|refused)"
)
NO_ERROR = ("", "none", "false", "0", "null", "nil", "ok", "no error")


def words_of(text: str) -> str:
    """In lower case, split at punctuation and at capitals."""
    spaced = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    return " ".join(spaced.lower().split())


def has_word(pattern: str, words: str) -> bool:
    return re.search(rf"\b({pattern})\b", words) is not None


def _status(key: str, value: str) -> Status | None:
    if key in ("le", "quantile"):
        return None
    if has_word("exception|error", key):
        return "good" if value in NO_ERROR else "bad"
    if key.endswith("success"):
        return "bad" if value in ("false", "0", "no") else "good"
    if has_word("grpc|rpc", key) and has_word("code|status", key):
        return "good" if value in NO_ERROR else "bad"
    return "bad" if FAILED.fullmatch(value) else "good"


class Name(NamedTuple):
    words: str
    """All that stands outside the braces."""
    family: str
    """The same without its suffix and its quantile."""
    suffix: str | None
    unit: Unit | None
    quantile: float | None
    labels: frozenset[tuple[str, str]]
    """But for those that hold a status."""
    status: Status | None


@lru_cache(maxsize=8192)
def parse(metric: str) -> Name:
    bare = metric.removesuffix("}").partition("{")[0]
    pairs = {words_of(key): value.strip('" ') for key, value in labels_in(metric)}
    quantile, words = None, words_of(bare.replace("%", " percent"))
    if column := PERCENTILE.fullmatch(bare):
        quantile, words = float(column[1]) / 100 % 1 or None, "latency"
    elif found := QUANTILE.search(bare):
        quantile = float(f"0.{found[1] or found[2]}")
    elif re.fullmatch(r"0?\.[5-9]\d*", pairs.get("quantile", "")):
        quantile = float(pairs["quantile"])
    family = (not column and words_of(QUANTILE.sub(" ", bare))) or words
    stem, _, last = family.rpartition(" ")
    said = {key: _status(key, words_of(pairs[key])) for key in pairs if STATUS_LABEL.fullmatch(key)}
    return Name(
        words,
        stem if stem and last in SUFFIXES else family,
        last if stem and last in SUFFIXES else None,
        next((unit for unit, pattern in UNITS if has_word(pattern, words)), None),
        quantile,
        frozenset(pair for pair in pairs.items() if pair[0] not in said),
        "bad" if "bad" in said.values() else "good" if "good" in said.values() else None,
    )
