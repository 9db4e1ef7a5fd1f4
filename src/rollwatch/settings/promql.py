"""PromQL templates. A name put into one can only ever be the text of a string."""

import re
from collections.abc import Collection, Mapping
from functools import lru_cache

DURATIONS = frozenset({"window", "step"})
# Their values are regular expressions already. All but `$pods` are only for ready queries.
PATTERNS = frozenset({"pods", "places", "names", "revisions"})
OF_THE_FLEET = DURATIONS | {"cluster"}
OF_A_SERVICE = OF_THE_FLEET | {"service", "workload", "namespace", "pods"}
OF_A_ROLLOUT = OF_A_SERVICE | {"revision", "stable_revision"}

# `$1` and a `$` that ends a regular expression are PromQL's own.
PLACEHOLDER = re.compile(r"\$(?:\{(?P<braced>[A-Za-z_]\w*)\}|(?P<bare>[A-Za-z_]\w*))")
PIECE = re.compile(
    r"""(?P<comment>\#[^\n]*)
      | (?P<regex>[=!]~\s*)?(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
      | `[^`]*`
      | \$\{?\w+\}?""",
    re.VERBOSE,
)


def _name(placeholder: re.Match[str]) -> str:
    return placeholder["braced"] or placeholder["bare"]


def _uses(template: str) -> list[tuple[str, re.Match[str]]]:
    return [
        (_name(placeholder), piece)
        for piece in PIECE.finditer(template)
        if not piece["comment"]
        for placeholder in PLACEHOLDER.finditer(piece[0])
    ]


@lru_cache(maxsize=1024)
def placeholders(template: str) -> frozenset[str]:
    return frozenset(name for name, _ in _uses(template))


def checked(template: str, known: Collection[str]) -> str:
    """The template, or a ValueError for a placeholder that could not be filled safely."""
    if not template.strip():
        raise ValueError("the query is empty")
    for name, piece in _uses(template):
        if name not in known:
            choices = ", ".join(f"${choice}" for choice in sorted(known))
            raise ValueError(f"${name} cannot be used here, only {choices}")
        if name == "pods" and not piece["regex"]:
            raise ValueError('$pods is a regular expression: write pod=~"$pods"')
        if name not in DURATIONS and not piece["string"]:
            raise ValueError(f'${name} must stand in quotes, as in label="${name}"')
    return template


def literal_pattern(text: str) -> str:
    """A regular expression, in Prometheus's dialect, that matches just this text."""
    return re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", text)


def _in_string(text: str) -> str:
    return re.sub(r"""[\\"'\x00-\x1f\x7f]""", lambda char: f"\\x{ord(char[0]):02x}", text)


@lru_cache(maxsize=1024)
def _parts(template: str) -> tuple[tuple[tuple[str, str, bool], ...], str]:
    """The text before each placeholder, its name, and whether it is in a pattern. Then the rest."""
    parts, at = [], 0
    for piece in PIECE.finditer(template):
        for found in () if piece["comment"] else PLACEHOLDER.finditer(template, *piece.span()):
            name = _name(found)
            parts.append(
                (template[at : found.start()], name, bool(piece["regex"]) and name not in PATTERNS)
            )
            at = found.end()
    return tuple(parts), template[at:]


@lru_cache(maxsize=16384)
def _escaped(value: str, as_pattern: bool) -> str:
    return _in_string(literal_pattern(value) if as_pattern else value)


def render(template: str, values: Mapping[str, str]) -> str:
    """Fills a checked template, escaping each value for the place where it stands."""
    parts, rest = _parts(template)
    return "".join(text + _escaped(values[name], pattern) for text, name, pattern in parts) + rest
