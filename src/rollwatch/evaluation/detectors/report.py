"""One detector's evaluation as a page."""

from collections.abc import Mapping
from pathlib import Path

from rollwatch.core.time import minute
from rollwatch.evaluation import slate
from rollwatch.evaluation.detectors.results import DetectorEvaluation, Figures, Points
from rollwatch.evaluation.pages import Plot, drawing, write_page
from rollwatch.numerics.ranges import LEVELS

TITLES = {
    "range_f1": "Range F1 (AD2)",
    "auprc": "AUPRC",
    "incident_rate": "AUPRC of chance",
    "f1": "F1",
    "peak_f1": "Peak F1",
    "vus_pr": "VUS-PR",
    "alarm_rate": "Alarm rate outside incidents",
    "false_alarms_per_week": "False alarms a week (median)",
    "delay_seconds": "Delay (s)",
    "train_seconds": "Training (s)",
    "points_per_second": "Steps scored a second",
}
LEVEL_MEANINGS = ("is noticed", "is covered", "is covered early", "raises exactly one alarm")
LEVEL_FIGURES = ("precision", "recall", "f1", "peak_f1", "area")
THRESHOLD_RULES = {
    "false_alarms": "an allowance of {:g} false alarms a week",
    "range_f1": "the best range F1 on validation",
    "f1": "the best F1 on validation",
    "pot": "peaks over threshold",
    "sigma": "the mean plus k standard deviations",
    "mad": "the median absolute deviation",
    "iqr": "the interquartile range",
}


def cell(figures: Figures, name: str) -> str:
    if name not in figures:
        return "-"
    value = figures[name]
    if "second" in name or "week" in name:
        return f"{value:,.0f}" if value >= 10 else f"{value:.1f}"
    return f"{value:.2%}" if name == "alarm_rate" else f"{value:.3f}"


def curve_plot(title: str, curves: Mapping[str, Points]) -> Plot:
    plot = Plot(title)
    with drawing(plot, "Recall", "Precision") as axes:
        for name, curve in curves.items():
            axes.plot(curve.recall, curve.precision, label=name, linewidth=1.3)
        axes.set(xlim=(0, 1), ylim=(0, 1.02))
    return plot


def write_report(evaluation: DetectorEvaluation, path: Path) -> None:
    figures, curves = evaluation.figures, evaluation.curves
    compared = {"This detector": figures}
    if evaluation.champion is not None:
        compared["Champion"] = evaluation.champion
    by_service = [
        name for name in TITLES if any(name in one for one in evaluation.services.values())
    ]
    plots = []
    if curves:
        plots.append(curve_plot("Ranges", {level: curves[level] for level in LEVELS}))
        plots.append(curve_plot("Single steps", {"All services": curves["points"]}))
    write_page(
        path,
        "detector.html",
        title=f"Detector {evaluation.detector}",
        evaluation=evaluation,
        slate=evaluation.slate and slate.table(evaluation.slate),
        period=f"{minute(evaluation.start)} to {minute(evaluation.end)}",
        rule=THRESHOLD_RULES[evaluation.threshold_rule].format(evaluation.false_alarms_allowed),
        summary_header=["Mean over services", *compared],
        summary=[
            [title, *(cell(one, name) for one in compared.values())]
            for name, title in TITLES.items()
            if name in figures
        ],
        levels=[
            [level, meaning, *(cell(figures, f"{level.lower()}_{name}") for name in LEVEL_FIGURES)]
            for level, meaning in zip(LEVELS, LEVEL_MEANINGS, strict=True)
        ],
        plots=plots,
        types=[[name, f"{recall:.3f}"] for name, recall in evaluation.recall_by_type.items()],
        services_header=["Service", *(TITLES[name] for name in by_service)],
        services=[
            [service, *(cell(one, name) for name in by_service)]
            for service, one in evaluation.services.items()
        ],
    )
