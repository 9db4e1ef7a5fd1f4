"""The page of the CloudWatch console that graphs some statistics."""

import re
from collections.abc import Sequence
from itertools import chain

from rollwatch.core.time import iso
from rollwatch.sources.base import Ask, Query
from rollwatch.sources.cloudwatch.api import Statistic

CONSOLES = {"cn": "console.amazonaws.cn", "us-gov": "console.amazonaws-us-gov.com"}
MOST_STATISTICS = 12


def _escaped(found: re.Match[str]) -> str:
    units = found[0].encode("utf-16-be", "replace").hex()
    codes = (units[at : at + 4] for at in range(0, len(units), 4))
    return "".join(f"*{code[2:]}" if code.startswith("00") else f"**{code}" for code in codes)


def _jsurl(value: object) -> str:
    """JSON as the console writes it in an address."""
    if isinstance(value, dict):
        return f"~({'~'.join(key + _jsurl(one) for key, one in value.items())})"
    if isinstance(value, list):
        return f"~({''.join(map(_jsurl, value))})"
    if isinstance(value, str):
        return "~'" + re.sub(r"[^\w.-]", _escaped, value, flags=re.ASCII)
    return f"~{value}"


def graph(region: str, statistics: Sequence[Statistic], ask: Ask) -> Query:
    shown = statistics[:MOST_STATISTICS]
    metrics = [
        [one.namespace, one.name, *chain(*one.dimensions), {"stat": one.stat}] for one in shown
    ]
    start, end = (iso(slot * ask.step_seconds) for slot in (ask.first, ask.end))
    about = {"period": ask.step_seconds, "start": start, "end": end, "region": region}
    own = (host for prefix, host in CONSOLES.items() if region.startswith(f"{prefix}-"))
    page = (
        f"/cloudwatch/home?region={region}#metricsV2:graph={_jsurl({'metrics': metrics} | about)}"
    )
    text = ", ".join(dict.fromkeys(f"{one.stat} of {one.name}" for one in shown))
    return Query("cloudwatch", text, f"https://{next(own, 'console.aws.amazon.com')}", page)
