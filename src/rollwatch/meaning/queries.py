"""What a metric's own query says of it, where no preset does."""

import json
import re
from functools import lru_cache
from typing import NamedTuple

from rollwatch.core.slices import KINDS_OF_WORK, dimension_of
from rollwatch.settings.decision import Form, Unit

# Labels to group by, ranges and placeholders, none of which names a series.
ASIDES = re.compile(r"\b(by|without|on|ignoring)\s*[({][^)}]*[)}]|\[[^\]]*\]|\$\{\w+\}|\$\w+")
SELECTOR = re.compile(r"(?<![\w.:])([a-zA-Z_][\w.:]*)(?![\w.:]|\s*\()\s*(\{[^}]*\})?")
MATCHER = re.compile(r"""(\w+)\s*(=~|=|:)\s*"?([\w.*|\[\]-]+)""")
PICKED = re.compile(r"""[{,]\s*([\w.]+)\s*(?:=~|=|:)\s*["']?(?!\.[*+]|\*|\$)([^"',}~]+)""")
AGGREGATOR = re.compile(r"^(avg|sum|min|max|count|p\d+):")
OPERATORS = ("sum", "avg", "min", "max", "count", "or", "and", "offset", "bool")
# After any of these, the value is no longer that of the series, or has another direction.
RESHAPED = re.compile(r"[-*^<>]|==|\b(absent|deriv|delta|changes|count|time|unless)\b")


class Query(NamedTuple):
    series: str
    """The name of what it reads, with the labels that it asks for."""
    form: Form | None = None
    unit: Unit | None = None


def _selected(name: str, matchers: str) -> str:
    # `5..` and `5*` are how queries ask for a class of status codes.
    pairs = (
        key + "=" + re.sub(r"^([45])[.*x\[].*", r"\1xx", value)
        for key, _, value in MATCHER.findall(matchers)
    )
    return f"{name}{{{','.join(pairs)}}}"


@lru_cache(maxsize=1024)
def parts_picked(definition: str) -> frozenset[tuple[str, str]]:
    """The routes, queues or topics to which a query keeps."""
    picked = ((dimension_of(key), value) for key, value in PICKED.findall(definition))
    return frozenset((one, value) for one, value in picked if one and one in KINDS_OF_WORK)


def _of_cloudwatch(asked: dict[str, str]) -> Query:
    name, statistic = str(asked.get("name")), asked.get("stat")
    if asked.get("per"):
        return Query(name, "ratio", "share")
    return Query(name, "count", "per_step") if statistic == "Sum" else Query(name)


@lru_cache(maxsize=1024)
def read(definition: str) -> Query | None:
    """Of PromQL, a Datadog query or a CloudWatch statistic. None if it is not a plain one."""
    if definition.startswith('{"namespace"'):
        try:
            return _of_cloudwatch(json.loads(definition))
        except ValueError:
            return None
    text = ASIDES.sub(" ", AGGREGATOR.sub("", definition))
    found = [pair for pair in SELECTOR.findall(text) if pair[0] not in OPERATORS]
    bare = re.sub(r"\{[^}]*\}", "", text)
    if not found or RESHAPED.search(bare):
        return None
    name, matchers = found[0]
    if "histogram_quantile" in bare:
        return Query(name.removesuffix("_bucket"), "quantile")
    if "/" in bare:
        is_mean = len(found) == 2 and found[1][0] == name.removesuffix("_sum") + "_count"
        if is_mean:
            return Query(name.removesuffix("_sum"), "gauge")
        is_share = len(found) == 2 and found[1][0] == name
        return Query(_selected(name, matchers), "ratio", "share") if is_share else None
    if re.search(r"\bi?rate\s*\(|as_rate", bare):
        return Query(_selected(name, matchers), "count", "per_second")
    return Query(_selected(name, matchers))
