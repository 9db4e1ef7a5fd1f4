"""Takes ids out of a slice's value, so that `/orders/17` and `/orders/18` are one route."""

import re
from functools import lru_cache

from rollwatch.core.slices import Dimension

MASK = "{id}"
LONG_ID = re.compile(
    r"(?<![0-9a-z])(?:[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|(?=[a-f]*\d)[0-9a-f]{12,}|\d{6,})"
    r"(?![0-9a-z])",
    re.IGNORECASE,
)
# A number, an address, or a token with several digits. `v2`, `oauth2` and `sha256` are words.
SEGMENT = re.compile(
    r"(?<=/)(?:\d+|[^/]+@[^/]+|[a-z]+[-_]\d+|(?![a-z]+\d{1,3}(?:/|$))(?:[\w-]*?\d){3}[\w-]*)"
    r"(?=\.\w+$|/|$)",
    re.IGNORECASE,
)
QUERY_STRING = re.compile(r"\?[\w.%-]+=.*")


@lru_cache(maxsize=32_768)
def masked(dimension: Dimension, value: str) -> str:
    """A pod, a tenant or a zone is named by its id, and so keeps it."""
    if dimension == "route":
        return LONG_ID.sub(MASK, SEGMENT.sub(MASK, QUERY_STRING.sub("", value[:300])))
    return LONG_ID.sub(MASK, value) if dimension in ("queue", "topic", "part") else value
