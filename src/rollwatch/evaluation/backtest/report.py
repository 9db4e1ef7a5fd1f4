"""A backtest as tables, sentences and one HTML file."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import MaxNLocator

from rollwatch.core.files import write_csv
from rollwatch.core.slices import whole_of
from rollwatch.core.time import iso
from rollwatch.evaluation.backtest.releases import Release
from rollwatch.evaluation.backtest.summary import KNOWN, Backtest, Row, changed_verdicts, headline
from rollwatch.evaluation.pages import BLUE, GREY, ORANGE, RED, Plot, drawing, write_page
from rollwatch.meaning.coverage import Coverage

REPORT, RELEASES = "report.html", "releases.csv"
COLUMNS = ("deployment_id", "services", "start", "verdict", "seconds", "cause", "metric", "where")
COLUMNS_IN_HINDSIGHT = ("known", "known_by", "reason")
HEADER = (
    "service",
    "releases",
    "harmful stopped",
    "harmless stopped",
    "others stopped",
    "waiting",
    "to rollback",
    "to healthy",
    "errors caught from",
    "latency caught from",
    "advice",
)
ROLLBACK_HEADER = ("deployment", "known as", "cause", "metric", "where")
COLOURS = {"healthy": BLUE, "waiting": ORANGE, "rollback": RED}
SEEN = ("covered", "not_covered")
MOST_LISTED = 100


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{seconds:g} s" if seconds < 120 else f"{seconds / 60:,.0f} min"


def service_table(result: Backtest) -> list[list[str]]:
    def size(value: float | None, unit: str) -> str:
        return "-" if value is None else f"+{value:g} {unit}"

    return [
        [
            row["service"],
            f"{row['releases']:,}",
            *(f"{row[f'{kind}_stopped']:,} of {row[kind]:,}" for kind in KNOWN),
            f"{row['waiting']:,}",
            _duration(row["seconds_to_rollback"]),
            _duration(row["seconds_to_healthy"]),
            size(row["smallest_error_points"], "points"),
            size(row["smallest_latency_percent"], "%"),
            row["advice"],
        ]
        for row in result.services
    ]


def rollback_table(result: Backtest) -> list[list[str]]:
    return [
        [
            one.deployment_id,
            one.known,
            one.cause or "-",
            whole_of(one.metric or "-"),
            one.where or "-",
        ]
        for one in sorted(result.releases, key=lambda one: -one.start)
        if one.stopped
    ]


def coverage_line(row: Row) -> str:
    """The advice to enforce has named the gaps already."""
    return str(
        Coverage.from_json(row | ({"not_covered": ()} if row["advice"] == "enforce" else {}))
    )


def change_table(result: Backtest, other: Backtest) -> list[list[str]]:
    return [
        [one.deployment_id, one.known, one.verdict, theirs.verdict]
        for one, theirs in changed_verdicts(result, other)
    ]


def release_rows(result: Backtest) -> list[Row]:
    return [
        {name: getattr(one, name) for name in COLUMNS + COLUMNS_IN_HINDSIGHT}
        | {"services": " ".join(one.services), "start": iso(one.start)}
        for one in result.releases
    ]


def _verdicts_plot(releases: Sequence[Release]) -> Plot:
    plot, counts = (
        Plot("Verdicts, by what became known"),
        Counter((one.known, one.verdict) for one in releases),
    )
    with drawing(plot, "Releases", "") as axes:
        left = [0] * len(KNOWN)
        for verdict, colour in COLOURS.items():
            widths = [counts[known, verdict] for known in KNOWN]
            axes.barh(KNOWN, widths, left=left, color=colour, label=verdict)
            left = [before + width for before, width in zip(left, widths, strict=True)]
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return plot


def _timeline_plot(releases: Sequence[Release]) -> Plot:
    plot = Plot("Each release, and the minutes to its verdict")
    with drawing(plot, "Start (UTC)", "Minutes") as axes:
        groups = {
            name: [one for one in releases if one.verdict == name]
            for name in ("healthy", "rollback")
        }
        groups["wrong"] = [one for one in releases if one.wrong and one.seconds]
        for name, own in groups.items():
            starts = [date2num(datetime.fromtimestamp(one.start, UTC)) for one in own]
            minutes = [(one.seconds or 0) / 60 for one in own]
            if name == "wrong":
                axes.plot(starts, minutes, "o", label=name, color=GREY, ms=9, fillstyle="none")
            else:
                axes.plot(starts, minutes, "o", label=name, color=COLOURS[name], ms=4)
        axes.xaxis.set_major_locator(dates := AutoDateLocator(minticks=2, maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(dates))
        axes.set_ylim(bottom=0)
    return plot


def write_backtest(
    folder: Path, result: Backtest, other: Backtest | None, notes: Sequence[str]
) -> None:
    rows = release_rows(result)
    write_csv(
        folder / RELEASES,
        list(rows[0]),
        (["" if x is None else x for x in row.values()] for row in rows),
    )
    listed = [one for one in result.releases if one.stopped or one.wrong]
    listed.sort(key=lambda one: (not one.wrong, one.known != "unknown", -one.start))
    write_page(
        folder / REPORT,
        "backtest.html",
        title="What rollwatch would have done",
        notes=notes,
        header=[name.capitalize() for name in HEADER],
        results=[(headline(one), service_table(one), one) for one in (result, other) if one],
        plots=[_verdicts_plot(result.releases), _timeline_plot(result.releases)],
        changes=change_table(result, other) if other else None,
        listed=[
            [
                one.deployment_id,
                iso(one.start),
                f"{one.known} {one.known_by and f'({one.known_by})'}",
                one.verdict,
                one.where or "-",
                one.reason,
            ]
            for one in listed[:MOST_LISTED]
        ],
        coverage=[
            [row["service"], row["role"], *(", ".join(row[key]) or "-" for key in SEEN)]
            for row in result.services
        ],
        listed_count=len(listed),
    )
