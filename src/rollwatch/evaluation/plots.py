"""The plots of a model's report."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from rollwatch.evaluation.pages import BLUE, GREY, ORANGE, RED, Plot, drawing
from rollwatch.evaluation.results import Case
from rollwatch.numerics.precision_recall import point_curve, point_quality
from rollwatch.numerics.reliability import Bin, calibration_error

COLOURS = {
    "healthy": BLUE,
    "faulty": RED,
    "unlabelled": GREY,
    "injected": ORANGE,
    "suspect": RED,
    "window": GREY,
    "launch": BLUE,
}
UNIT = (-0.02, 1.02)


def precision_recall(cases: Sequence[Case]) -> Plot:
    faulty = [case.kind == "faulty" for case in cases]
    curve = point_curve(faulty, [case.score for case in cases]).thinned(400)
    chosen = point_quality(faulty, [case.verdict == "rollback" for case in cases])
    plot = Plot("Precision and recall at every threshold")
    with drawing(plot, "Recall", "Precision") as axes:
        axes.step([0, *curve.recall], [curve.precision[0], *curve.precision], color=BLUE)
        axes.plot(chosen.recall, chosen.precision, "o", color=RED, label="threshold in use")
        axes.axhline(float(np.mean(faulty)), color=GREY, linestyle=":", label="chance")
        axes.set(xlim=UNIT, ylim=UNIT)
    return plot


def score_spread(cases: Sequence[Case], threshold: float) -> Plot:
    plot = Plot("Highest scores")
    with drawing(plot, "Score", "Deployments") as axes:
        for kind, colour in COLOURS.items():
            if scores := [case.score for case in cases if case.kind == kind]:
                axes.hist(scores, 25, range=(0, 1), color=colour, alpha=0.6, label=kind, log=True)
        axes.axvline(threshold, color="black", linestyle="--", label="threshold")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.set(xlim=UNIT, ylim=(0.7, None))
    return plot


def reliability_diagram(bins: Sequence[Bin]) -> Plot:
    plot = Plot(f"Reliability: scores are off by {calibration_error(bins):.3f} on average")
    with drawing(plot, "Mean score", "Share that was faulty") as axes:
        axes.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="true probabilities")
        scores, shares, _ = zip(*bins, strict=True)
        axes.plot(scores, shares, "o-", color=BLUE, label="bands of scores, with their sizes")
        for number, (score, share, count) in enumerate(bins):
            # Neighbours crowd near zero, so the sizes go above and below in turn.
            offset = (3, 7 if number % 2 else -13)
            axes.annotate(f"{count:,}", (score, share), offset, textcoords="offset points", size=8)
        axes.set(xlim=(-0.03, 1.07), ylim=(-0.1, 1.1))
    return plot


def detection_speed(faults: Sequence[Case]) -> Plot:
    delays = [case.delay for case in faults if case.delay is not None]
    caught = np.cumsum(np.bincount(delays, minlength=6)) / len(faults)
    plot = Plot("How soon faults are called")
    with drawing(plot, "Steps after the onset", "Share of faults called") as axes:
        axes.step(range(len(caught)), caught, where="post", color=COLOURS[faults[0].kind])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(ylim=UNIT)
    return plot
