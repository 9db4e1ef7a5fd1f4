"""The LogQL that the stand-in for Loki reads: selectors, line and label filters, and counts."""

import json
import re
from dataclasses import dataclass, field

STRING = r'"(?:[^"\\\n]|\\.)*"|`[^`]*`'
MATCHER = rf"\s*([A-Za-z_]\w*)\s*(=~|!~|!=|=)\s*({STRING})\s*"
COUNT = re.compile(
    r"\s*sum\s*(?:by\s*\(([\w\s,]*)\))?\s*\(\s*count_over_time\s*\((.*)\[(\w+)\]\s*\)\s*\)\s*", re.S
)
# Python has these and Go's RE2 has not: looking around, references back, and possessive repeats.
NOT_RE2 = re.compile(r"\(\?<?[=!>]|\\[1-9Z]|[*+?]\+")
SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


class RefusedError(Exception):
    def __init__(self, text, status=400):
        super().__init__(text)
        self.status = status


def seconds(text):
    if re.fullmatch(r"-?\d+(\.\d+)?", text):
        return float(text)
    if not re.fullmatch(r"(\d+(ms|[smhdw]))+", text):
        raise RefusedError(f'cannot parse "{text}" to a valid duration')
    return sum(int(count) * SECONDS[unit] for count, unit in re.findall(r"(\d+)(ms|\w)", text))


def _text(quoted):
    as_json = re.sub(r"\\(x|.)", lambda one: r"\u00" if one[1] == "x" else one[0], quoted)
    try:
        return quoted[1:-1] if quoted[0] == "`" else json.loads(as_json, strict=False)
    except ValueError:
        raise RefusedError("parse error at line 1, col 1: invalid char escape") from None


def _pattern(text):
    try:
        if NOT_RE2.search(re.sub(r"\\[^1-9Z]", "x", text)):
            raise re.error("invalid or unsupported Perl syntax")
        return re.compile(text.replace(r"\z", r"\Z"), re.ASCII)
    except re.error as error:
        raise RefusedError(f"parse error : error parsing regexp: {error}") from None


def _matcher(name, operator, quoted):
    value = _text(quoted)
    matches = _pattern(value).fullmatch if "~" in operator else value.__eq__
    return lambda labels: bool(matches(labels.get(name, ""))) != operator.startswith("!")


def _line_filter(operator, quoted):
    value = _text(quoted)
    finds = _pattern(value).search if "~" in operator else lambda line: value in line
    return lambda line, _: bool(finds(line)) != operator.startswith("!")


def _label_filter(text):
    either = [_matcher(*one) for one in re.findall(MATCHER, text)]
    return lambda _, labels: any(one(labels) for one in either)


@dataclass
class Query:
    matchers: list
    filters: list = field(default_factory=list)
    by: list | None = None
    window: float | None = None
    """In seconds, if it counts lines."""

    def selects(self, labels):
        return all(one(labels) for one in self.matchers)

    def keeps(self, line, labels):
        return all(one(line, labels) for one in self.filters)


def parse(text):
    if count := COUNT.fullmatch(text):
        query = parse(count[2])
        query.by, query.window = re.findall(r"\w+", count[1] or ""), seconds(count[3])
        return query
    if not (selector := re.match(rf"\s*\{{((?:{MATCHER},)*{MATCHER})?\s*\}}", text)):
        raise RefusedError("parse error at line 1, col 1: syntax error: unexpected IDENTIFIER")
    query = Query([_matcher(*one) for one in re.findall(MATCHER, selector[1] or "")])
    if query.selects({}):
        raise RefusedError(
            "parse error : queries require at least one regexp or equality matcher that does not "
            "have an empty-compatible value"
        )
    rest = text[selector.end() :].strip()
    while rest:
        if stage := re.match(rf"(\|=|\|~|!=|!~)\s*({STRING})", rest):
            query.filters.append(_line_filter(*stage.groups()))
        elif stage := re.match(rf"\|(?:{MATCHER}or\b)*{MATCHER}", rest):
            query.filters.append(_label_filter(stage[0]))
        else:
            raise RefusedError(f"parse error at line 1, col {len(text) - len(rest)}: syntax error")
        rest = rest[stage.end() :].strip()
    return query
