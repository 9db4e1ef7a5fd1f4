"""A comparison of detectors as a table, a CSV file and a page with plots."""

from collections.abc import Sequence
from pathlib import Path

from rollwatch.benchmark.detectors.runner import Entry
from rollwatch.core.files import write_csv
from rollwatch.evaluation.detectors.report import TITLES, cell
from rollwatch.evaluation.pages import BLUE, Plot, drawing, write_page

COLUMNS = (
    "peak_f1",
    "auprc",
    "f1",
    "range_f1",
    "vus_pr",
    "alarm_rate",
    "false_alarms_per_week",
    "delay_seconds",
    "train_seconds",
    "points_per_second",
)


def table_of(entries: Sequence[Entry]) -> tuple[list[str], list[list[str]]]:
    """The detectors that ran, best AUPRC first."""
    ran = _ranked(entries)
    columns = [name for name in COLUMNS if any(name in entry.figures for entry in ran)]
    rows = [[entry.label, *(cell(entry.figures, name) for name in columns)] for entry in ran]
    return ["Detector", *(TITLES[name] for name in columns)], rows


def _ranked(entries: Sequence[Entry]) -> list[Entry]:
    ran = [entry for entry in entries if entry.skipped is None]
    return sorted(ran, key=lambda entry: -entry.figures.get("auprc", 0))


def _bars(ran: Sequence[Entry], name: str) -> Plot:
    plot = Plot(TITLES[name])
    with drawing(plot, TITLES[name], "") as axes:
        axes.figure.set_figheight(1.2 + 0.24 * len(ran))  # type: ignore[union-attr]
        axes.barh(range(len(ran)), [one.figures[name] for one in ran], color=BLUE, alpha=0.35)
        for row, entry in enumerate(ran):
            values = [one[name] for one in entry.services.values() if name in one]
            axes.plot(values, [row] * len(values), ".", color=BLUE, markersize=4)
        axes.set_yticks(range(len(ran)), [one.label for one in ran], fontsize=8, parse_math=False)
        axes.set_ylim(len(ran) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=4)
    return plot


def write_comparison(folder: Path, entries: Sequence[Entry], sentences: Sequence[str]) -> None:
    """Writes report.html, and results.csv with every figure of every service."""
    ran = _ranked(entries)
    names = sorted({name for entry in ran for name in entry.figures})
    lines = [
        [entry.label, service, *(figures.get(name) for name in names)]
        for entry in ran
        for service, figures in [("", entry.figures), *entry.services.items()]
    ]
    write_csv(folder / "results.csv", ["detector", "service", *names], lines)
    plotted = [
        name for name in ("auprc", "peak_f1", "range_f1", "points_per_second") if name in names
    ]
    header, rows = table_of(entries)
    services = sorted({service for entry in ran for service in entry.services})
    write_page(
        folder / "report.html",
        "detectors.html",
        title="Detectors compared",
        sentences=sentences,
        header=header,
        rows=rows,
        plots=[_bars(ran, name) for name in plotted],
        services_header=["Detector", *services],
        services=[
            [entry.label, *(cell(entry.services.get(one, {}), "peak_f1") for one in services)]
            for entry in ran
            if "peak_f1" in entry.figures
        ],
        skipped=[[entry.label, entry.skipped] for entry in entries if entry.skipped],
    )
