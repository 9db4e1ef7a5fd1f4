"""The page of Datadog's Metrics Explorer that shows a query."""

import re
from urllib.parse import quote, urlencode

from rollwatch.sources.base import Ask, Query

FIRST_TERM = re.compile(r"(?:(\w+):)?([\w.]+)\{([^{}]*)\}(?: by \{([^{}]*)\})?")


def explorer(site: str, query: str, ask: Ask) -> Query | None:
    """Its address takes one metric and no formula, so of a ratio it shows what is counted."""
    if not (term := FIRST_TERM.search(query)):
        return None
    names = ("exp_agg", "exp_metric", "exp_scope", "exp_group")
    form = {name: text for name, text in zip(names, term.groups(), strict=True) if text}
    start, end = (1000 * slot * ask.step_seconds for slot in (ask.first, ask.end))
    form |= {"live": "false", "from_ts": start, "to_ts": end}
    # Such as us3.datadoghq.com is the app's own name.
    host = site if site.count(".") > 1 else f"app.{site}"
    page = f"/metric/explorer?{urlencode(form, quote_via=quote)}"
    return Query("datadog", query, f"https://{host}", page)
