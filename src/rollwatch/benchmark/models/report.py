"""A benchmark's tables and label curves, for the terminal and as files."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rollwatch.benchmark.models.scenarios import Scenario
from rollwatch.benchmark.models.summary import Row, Summary
from rollwatch.core.files import atomic_file, write_json
from rollwatch.evaluation.pages import Plot, drawing, write_page

COLUMNS = {
    "f1": ("F1", ".2f"),
    "precision": ("Precision", ".2f"),
    "recall": ("Recall", ".2f"),
    "false_rollback_rate": ("False rollbacks", ".1%"),
    "steps_to_detection": ("Steps", ".1f"),
}
HEADER = ("Model", "AUPRC", "Interval", "Seed SD", *(title for title, _ in COLUMNS.values()))


class Table(NamedTuple):
    title: str
    rows: list[list[str]]
    notes: list[str]


def _cells(row: Row) -> list[str]:
    name = row.model if row.budget is None else f"{row.model}, budget {row.budget * 100:g}%"
    if row.auprc is None:
        return [name, *"-" * (len(HEADER) - 1)]
    return [
        name,
        f"{row.auprc.value:.3f}",
        f"{row.auprc.low:.2f} to {row.auprc.high:.2f}",
        f"{np.std(row.auprc_by_seed, ddof=1):.3f}" if row.seeds > 1 else "-",
        *(
            format(row.figures[key], form) if key in row.figures else "-"
            for key, (_, form) in COLUMNS.items()
        ),
    ]


def tables(summary: Summary) -> Iterator[Table]:
    for scenario in dict.fromkeys(row.scenario for row in summary.rows):
        rows = [row for row in summary.rows if row.scenario == scenario]
        most = max(rows, key=lambda row: row.seeds)
        sizes = f": {most.faulty:,} faulty, {most.healthy:,} healthy" if most.seeds else ""
        notes = [f"{gain}." for gain in summary.semidoc if gain.scenario == scenario]
        notes += dict.fromkeys(f"No {row.model}: {row.skipped}." for row in rows if row.skipped)
        if (scenario.protocol, scenario.on, scenario.train_before) == (
            "splits",
            "validation",
            None,
        ):
            notes.append("Thresholds were chosen on these deployments, so F1 is optimistic.")
        yield Table(f"On {scenario}{sizes}", [_cells(row) for row in rows], notes)


def _label_curve(scenario: Scenario, rows: Sequence[Row]) -> Plot:
    counts = sorted({row.scenario.labels for row in rows}, key=lambda n: np.inf if n is None else n)
    plot = Plot(f"AUPRC by the number of labels: {scenario}")
    with drawing(plot, "Labelled deployments in training and validation", "AUPRC", 6.0) as axes:
        for model in dict.fromkeys(row.model for row in rows):
            own = {counts.index(r.scenario.labels): r.auprc for r in rows if r.model == model}
            points = [(place, f.value, f.low, f.high) for place, f in sorted(own.items()) if f]
            if points:
                places, values, lows, highs = zip(*points, strict=True)
                [line] = axes.plot(places, values, "o-", label=model)
                axes.fill_between(places, lows, highs, color=line.get_color(), alpha=0.12, lw=0)
        axes.set_xticks(range(len(counts)), ["all" if n is None else f"{n:,}" for n in counts])
        axes.set(ylim=(0, 1.02))
    return plot


def label_curves(summary: Summary) -> list[Plot]:
    """One plot for each scenario that was run with several numbers of labels."""
    groups = defaultdict(list)
    for row in summary.rows:
        groups[row.scenario.model_copy(update={"labels": None})].append(row)
    return [
        _label_curve(scenario, rows)
        for scenario, rows in groups.items()
        if len({row.scenario.labels for row in rows}) > 1
    ]


def write_results(folder: Path, summary: Summary) -> None:
    curves = label_curves(summary)
    write_json(folder / "results.json", summary.model_dump(mode="json"))
    for number, curve in enumerate(curves, start=1):
        with atomic_file(folder / f"label-curve-{number}.svg") as scratch:
            scratch.write_bytes(curve.svg)
    write_page(
        folder / "report.html",
        "benchmark.html",
        title="Deployment models compared",
        header=HEADER,
        tables=list(tables(summary)),
        curves=curves,
    )
