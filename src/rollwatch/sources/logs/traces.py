"""The type and the top frame of an exception, in Python, Java, Node, Go, .NET and Ruby."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

LONGEST_LINE, MOST_LINES = 400, 600

PYTHON_START = "Traceback (most recent call last):"
PYTHON_FRAME = re.compile(r'[\s|]*+File "([^"]*+)", line \d+, in (\S+)')
PYTHON_CHAIN = ("During handling of the above", "The above exception was")
GO_START = re.compile(r"panic: |fatal error: |goroutine \d+ \[")
GO_CALL = re.compile(r"([\w./*()\[\]%-]+)\([^()]*+\)$")
RUBY_FRAME = re.compile(r"\s*+(?:from )?([^\s:]++):\d+:in [`']([^']*+)'")
_UNCAUGHT = r"^(?:Exception in thread \"[^\"]*+\" |Unhandled [Ee]xception[.:] |Uncaught )?"
EXCEPTION = re.compile(_UNCAUGHT + r"[\w.$:]{0,200}(?:Error|Exception)(?:: | \[| \(|$)")
"""How a line begins that is an exception by itself."""
NAMED = re.compile(r"(?:[a-z_]\w*+\.)*+[A-Z]\w*[a-z]\w*+(?:(?:\.|::)[A-Z]\w*+)*+(?:: | \(|$)")
"""How one begins that may be an exception, if frames follow."""

_TYPE = re.compile(r"(?<![\w.$])[\w.$]*(?:Error|Exception)\b(?![.\w])")
_LEADING_TYPE = re.compile(r"[\s|]*+([A-Za-z_][\w.$<>]*+)(?::|$)")
_AT = re.compile(r"\s++at (?:async |new )?(.+)")
_NODE_PLACE = re.compile(r"(?:(\S++)(?: \[as \S+\])? \()?([^()]+):\d+:\d+\)?(?: \{)?$")
_CALL = re.compile(r"([^\s(]++)\(")
_GO_PLACE = re.compile(r"\s++(\S+\.go):\d+")
_RUBY_TYPE = re.compile(r"\(([A-Z][\w:]*+)\)$|(?<![\w:])([A-Z][\w:]*[a-z]\w*+)(?: \(| - )")
_LIBRARY = re.compile(
    r"(?:site|dist)-packages|/lib/python\d|<frozen |node_modules|^node:|^internal/|/gems/"
    r"|/lib/ruby/|<internal|/pkg/mod/|/go/src/(?:runtime|net|reflect|sync|database|encoding)/"
    r"|^(?:javax?|jakarta|jdk|sun|com\.sun|kotlinx?|scala|reactor|io\.netty|io\.grpc|okhttp3"
    r"|org\.(?:springframework|apache|hibernate|eclipse|postgresql)"
    r"|com\.(?:fasterxml|google|zaxxer|mysql)|System|Microsoft|Npgsql|Newtonsoft)\."
)


class Frame(NamedTuple):
    place: str
    """A file, or a class with its package."""
    function: str
    line: str


class Trace(NamedTuple):
    type: str
    """Empty where a trace is cut before it."""
    frame: Frame | None
    line: str
    """The one that names the exception."""


def _top(frames: Sequence[Frame]) -> Frame | None:
    """Faults all over a service end in the same few lines of its libraries, so its own counts."""
    own = (one for one in frames if not _LIBRARY.search(one.place))
    return next(own, frames[0] if frames else None)


def _python(lines: Sequence[str]) -> Trace | None:
    frames: list[Frame] = []
    indent = 0
    for line in lines:
        depth = len(line) - len(line.lstrip(" |"))
        if found := PYTHON_FRAME.match(line):
            frames, indent = [Frame(found[1], found[2], line), *frames], depth
        elif frames and depth < indent and (named := _LEADING_TYPE.match(line)):
            # Of a chain, the first is the cause.
            return Trace(named[1], _top(frames), line)
    begun = frames or any(line.endswith(PYTHON_START) for line in lines)
    return Trace("", None, lines[0]) if begun else None


def _go(lines: Sequence[str]) -> Trace | None:
    said = next((one for one in lines if re.search("panic|fatal error: ", one, re.I)), None)
    frames: list[Frame] = []
    for call, place in pairwise(lines) if said else ():
        if call.startswith("goroutine ") and frames:
            break
        if (file := _GO_PLACE.match(place)) and (function := GO_CALL.match(call)):
            if function[1] == "panic":
                # Those above it only recovered.
                frames = []
            elif not function[1].startswith(("runtime.", "runtime/")):
                name = function[1].rpartition("/")[2].partition(".")[2]
                frames.append(Frame(file[1], name, call))
    return Trace("panic", _top(frames), said) if said and frames else None


def _ruby(lines: Sequence[str]) -> Trace | None:
    found = [(at, one) for at, line in enumerate(lines) if (one := RUBY_FRAME.match(line))]
    for line in reversed(lines[: found[0][0] + 1] if found else ()):
        types = [one[1] or one[2] for one in _RUBY_TYPE.finditer(line)]
        if types:
            # Since 3.4, a method comes with its class.
            frames = [Frame(one[1], re.split("[ #.]", one[2])[-1], one.string) for _, one in found]
            return Trace(types[-1 if RUBY_FRAME.match(line) else 0], _top(frames), line)
    return None


def _frame_at(line: str) -> Frame | None:
    if not (at := _AT.match(line)):
        return None
    if node := _NODE_PLACE.match(at[1]):
        return Frame(node[2], (node[1] or "").removeprefix("Object."), line)
    if call := _CALL.match(at[1]):
        # Java puts its module first, and the address of a lambda last.
        name = max(call[1].split("/"), key=lambda part: part.count("."))
        place, _, function = name.rpartition(".")
        return Frame(f"{place}.", function, line)
    return None


def _type_in(line: str) -> str | None:
    cause = line.rpartition("---> ")[2].strip().removeprefix("Caused by: ")
    cause = re.sub(_UNCAUGHT, "", cause)
    if NAMED.match(cause):
        return re.split("[: ]", cause)[0]
    return found[0] if (found := _TYPE.search(cause)) else None


def _with_at(lines: Sequence[str]) -> Trace | None:
    """Java, Node and .NET. The last cause counts, since what wraps it is the same for all."""
    named: tuple[str, str] | None = None
    frames: list[Frame] = []
    earlier: list[Frame] = []
    for line in lines:
        if frame := _frame_at(line):
            frames.append(frame)
        elif line.startswith("Caused by: ") and (cause := _type_in(line)):
            named, earlier, frames = (cause, line), frames + earlier, []
        elif not (frames or earlier) and (own := _type_in(line)):
            # Later lines of a message may have any words.
            is_plain = EXCEPTION.match(line.strip().removeprefix("---> ")) or "." in own
            named = (own, line) if is_plain or not named else named
    frames += earlier
    return Trace(named[0], _top(frames), named[1]) if named and frames else None


_READERS: tuple[Callable[[Sequence[str]], Trace | None], ...] = (_python, _go, _ruby, _with_at)


def trace_in(text: str) -> Trace | None:
    lines = [line[:LONGEST_LINE].rstrip() for line in text.split("\n")]
    if len(lines) > MOST_LINES:
        lines = lines[: MOST_LINES // 2] + lines[-MOST_LINES // 2 :]
    if len(lines) == 1 and PYTHON_START not in text and ":in " not in text:
        return None
    return next(filter(None, (read(lines) for read in _READERS)), None)


def _steady(name: str) -> str:
    """Without the numbers and hashes that a compiler or a bundler gives anew in each build."""
    name = re.sub(r"\$\$[^.]*|[.-](?=[a-z]*\d)[\da-z]{6,}(?=\.)|(?:\$|`|[db]__)[\d_]+", "", name)
    return re.sub(r"(?<=\.func)[\d.]+|(?<=_method)\d+|\[[^\[\]]*\]|[()*]", "", name)


def short_type(trace: Trace) -> str:
    return _steady(trace.type).rpartition(".")[2]


def parts_of(frame: Frame) -> tuple[str, str]:
    """The file or class, without its folders or package, and the function."""
    is_class = frame.place.endswith(".")
    place = re.split(r"\." if is_class else r"[/\\]", frame.place.rstrip("."))[-1]
    return _steady(place.partition("?")[0]), _steady(frame.function)
