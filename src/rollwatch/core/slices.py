"""Parts of a service. A slice is a series whose name has a label, as `error_rate{route="/cart"}`.

Since the name says it all, slices pass through files, the API, the lake and the memory unchanged.
"""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from typing import Literal, NamedTuple

from rollwatch.core.time import WEEK
from rollwatch.errors import InputError, shown

Dimension = Literal["pod", "message", "route", "queue", "topic", "tenant", "zone", "part"]
# Written without punctuation. Of several in one name, the first dimension here is the slice's.
LABELS: dict[Dimension, str] = {
    "pod": r"(k8s|kubernetes|kube)?pod(name)?|instance(id)?|serviceinstanceid|host(name)?|replica",
    "message": r"message",
    "route": r"(http)?(route|handler|endpoint|path|uri|url|view|action|operation)(name|template)?"
    r"|resource(name)?|(g?rpc)method|spanname|transaction",
    "queue": r"queue(name)?|task(name|type)?|job(name|type|class|kind)",
    "topic": r"topic(name)?|messagingdestination(name)?|stream(name)?|subscription(id)?",
    "tenant": r"(tenant|customer)(id|name)?",
    "zone": r"(availability)?zone|az",
    "part": r"part",
}
KINDS_OF_WORK: tuple[Dimension, ...] = ("route", "queue", "topic")
"""Any pod may be given work of each of these, unlike that of a zone or a tenant."""
NODE = r"(k8s|kubernetes|kube)?node(name)?"
REST = "(other)"
"""The value of the slice in which those beyond a source's bound are pooled."""
LOGGED_ERRORS = "logged_errors"
"""Error lines in a step. Each kind of them is a slice of it, by `message`."""
LONGEST_VALUE = 120
HISTORY_POINTS, FEWEST_STEPS = 1_500_000, 1440
_PAIR = re.compile(r"""\s*([^=:,\s]+)\s*[=:]\s*("(?:[^"\\]|\\.)*"|[^,]*)""")
_ESCAPE = re.compile(r"\\(.)")


class Slice(NamedTuple):
    whole: str
    """The name of the series that it is a part of."""
    dimension: Dimension
    value: str
    node: str | None = None
    """Where a pod runs, if its name says."""

    def __str__(self) -> str:
        return f"{self.dimension} {self.value}"


def _bare(label: str) -> str:
    return re.sub(r"[\W_]", "", label.lower())


def dimension_of(label: str) -> Dimension | None:
    return next((one for one, names in LABELS.items() if re.fullmatch(names, _bare(label))), None)


def sliced(metric: str, labels: Mapping[str, str]) -> str:
    """The name of one slice. Values are anybody's text, so they are cut, and kept on one line."""
    texts = {key: " ".join(value.split())[:LONGEST_VALUE] for key, value in labels.items()}
    pairs = (f"{key}={json.dumps(texts[key], ensure_ascii=False)}" for key in sorted(texts))
    return f"{metric}{{{','.join(pairs)}}}"


def labels_in(metric: str) -> list[tuple[str, str]]:
    """Each label with its value as it is written, in quotes or not."""
    return _PAIR.findall(metric.removesuffix("}").partition("{")[2])


def _unquoted(value: str) -> str:
    return _ESCAPE.sub(r"\1", value[1:-1]) if value.startswith('"') else value.strip()


@lru_cache(maxsize=32_768)
def slice_of(metric: str) -> Slice | None:
    pairs = labels_in(metric)
    found = [dimension_of(key) for key, _ in pairs]
    dimension = next((one for one in LABELS if one in found), None)
    if dimension is None:
        return None
    values, others, node = list[str](), [], None
    for (key, value), own in zip(pairs, found, strict=True):
        if own == dimension:
            # A pod's name says more than its address, which an export has too.
            values.insert(0 if "pod" in _bare(key) else len(values), _unquoted(value))
        elif dimension == "pod" and re.fullmatch(NODE, _bare(key)):
            node = _unquoted(value)
        else:
            others.append(f"{key}={value}")
    whole = metric.partition("{")[0] + (f"{{{','.join(others)}}}" if others else "")
    return Slice(whole, dimension, values[0] if dimension == "pod" else " ".join(values), node)


def history_steps(series: int, has_slices: bool, step_seconds: int) -> int:
    """How many steps of history a rollout is judged with: a week, unless slices make that large."""
    week = WEEK // step_seconds
    return min(week, max(HISTORY_POINTS // max(series, 1), FEWEST_STEPS)) if has_slices else week


def whole_of(metric: str) -> str:
    """The name without any slice's label, under which its query and its rules are found."""
    return whole_of(one.whole) if "{" in metric and (one := slice_of(metric)) else metric


def in_words(metric: str) -> str:
    """Such as "error_rate on route /cart"."""
    return f"{one.whole} on {one}" if "{" in metric and (one := slice_of(metric)) else metric


def with_labels(metric: str, labels: Mapping[str, str]) -> str:
    """The name that a client means. As in Prometheus, an empty label is none."""
    if labels and "{" in metric:
        raise InputError(f"{shown(metric)} has labels in its name, so it takes no `labels`")
    if wrong := [key for key in labels if not re.fullmatch(r"[\w./-]+", key)]:
        raise InputError(f"{shown(wrong[0])} cannot name a label: use letters, digits and _ . / -")
    given = {key: value for key, value in labels.items() if value.strip()}
    return sliced(metric, given) if given else metric


def covered(metrics: Collection[str]) -> set[str]:
    """The slices among some metrics whose whole is there too."""
    known = set(metrics)
    parts = ((name, slice_of(name)) for name in known if "{" in name)
    return {
        name for name, one in parts if one and not known.isdisjoint((one.whole, whole_of(name)))
    }


def spaced_list(metrics: Iterable[str]) -> str:
    """Space-separated. A space in a label is written `%20`, as in a path."""
    parts = (metric.partition("{") for metric in metrics)
    return " ".join(name + brace + labels.replace(" ", "%20") for name, brace, labels in parts)
