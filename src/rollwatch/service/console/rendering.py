"""Templates, in which every value is escaped, and the words that they share."""

import re
from datetime import UTC, datetime
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from rollwatch.core import links, wording
from rollwatch.core.records import SCORE_NAMES
from rollwatch.core.slices import in_words
from rollwatch.steps.findings import key_in

ACRONYMS = {"auprc", "cpu", "f1", "vus", "pr", "ad1", "ad2", "ad3", "ad4"}


def when(timestamp: float, seconds: bool = False) -> str:
    """A time in UTC, with its seconds if they are asked for and it has any."""
    at = datetime.fromtimestamp(timestamp, UTC)
    return at.strftime("%Y-%m-%d %H:%M:%S" if seconds and at.second else "%Y-%m-%d %H:%M")


def moment(iso: str) -> str:
    """The same, for a time that is held as the API gives it."""
    return iso[:16].replace("T", " ")


def number(value: float | None) -> str:
    return "-" if value is None or value != value else wording.number(value, 4)


def amount(value: float | None, unit: str | None, digits: int = 3) -> str:
    """A value in a metric's unit, such as `share`, `ms` or `bytes`."""
    if value is None or value != value:
        return "-"
    return wording.amount(value, unit, digits).replace(" ", "\N{NO-BREAK SPACE}")


def percent(share: float | None) -> str:
    return amount(share, "share", 2)


def figure(value: float | None) -> str:
    """A score or a measured figure: three decimals unless it is large."""
    if value is None:
        return "-"
    if isinstance(value, int) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.3f}" if abs(value) < 10 else f"{value:.1f}"


def words(name: str) -> str:
    """One of rollwatch's own identifiers, as a heading."""
    text = " ".join(word.upper() if word in ACRONYMS else word for word in name.split("_"))
    return text[:1].upper() + text[1:]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def breakable(name: str) -> Markup:
    """A name that may wrap after its dots, slashes and underscores, and so need not elsewhere."""
    return Markup("<wbr>").join(re.split(r"(?<=[._/:])", name))


def prose(text: str) -> Markup:
    """One of rollwatch's own messages, in which backticks stand around commands."""
    parts = re.split(r"`([^`]+)`", text)
    return Markup().join(
        Markup("<code>{}</code>").format(part) if place % 2 else part
        for place, part in enumerate(parts)
    )


@cache
def templates() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(
        {
            each.__name__: each
            for each in (
                when,
                moment,
                wording.duration,
                number,
                amount,
                percent,
                figure,
                words,
                counted,
                in_words,
                breakable,
                prose,
            )
        }
    )
    environment.globals.update(
        path=links.path,
        deployment_path=links.deployment_path,
        service_path=links.service_path,
        review_path=links.review_path,
        report_path=links.report_path,
        run_path=links.run_path,
        data_path=links.data_path,
        findings_path=links.findings_path,
        findings_key=key_in,
        score_names=SCORE_NAMES,
    )
    return environment
