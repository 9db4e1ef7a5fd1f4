"""What serves after `rollwatch run`, against the built-in judge, as labels are added.

The test bed trains on its first recording and is measured on the second. The demo trains on the
first 70 % of its rollouts. Outcomes and incidents are hidden from training, so only labels teach.
"""

import argparse
import json
import random
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks.releases.report import RECORDINGS
from rollwatch.core.dataset import Dataset
from rollwatch.core.files import read_json, write_json
from rollwatch.core.records import Deployment
from rollwatch.datasets.demo import fleet
from rollwatch.datasets.demo.writer import write_demo
from rollwatch.decision.judge import Judge
from rollwatch.evaluation.backtest.releases import replay_releases
from rollwatch.evaluation.pages import BLUE, RED, Plot, drawing
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.files.writer import write_dataset
from rollwatch.steps.past import Contestant
from rollwatch.steps.runner import run_pipeline

LABELS = (0, 5, 20, 100, "all")
Row = dict[str, object]


def _demo(out: Path) -> tuple[Dataset, Dataset]:
    write_demo(out / "demo-data", fleet.FULL)
    whole = read_dataset(out / "demo-data", Settings())
    cut = sorted(one.start for one in whole.deployments)[len(whole.deployments) * 7 // 10]
    earlier = tuple(one for one in whole.deployments if one.end <= cut)
    later = tuple(one for one in whole.deployments if one.start >= cut)
    return replace(whole, deployments=earlier), replace(whole, deployments=later)


def _with_labels(dataset: Dataset, count: int | str) -> Dataset:
    held = {one.id for one in dataset.deployments}
    names = sorted(held & {label.deployment_id for label in dataset.labels})
    random.Random(0).shuffle(names)
    kept = set(names if isinstance(count, str) else names[:count])
    return replace(
        dataset,
        deployments=tuple(replace(one, outcome=None) for one in dataset.deployments),
        labels=tuple(label for label in dataset.labels if label.deployment_id in kept),
        incidents=(),
    )


def _trained(dataset: Dataset, count: int | str, home: Path) -> Settings:
    """A home that has been trained is kept, so that the benchmark resumes."""
    settings = Settings(home=home).changed(detector={"enabled": False})
    if not (home / "gate.json").exists():
        if not (home / "data").exists():
            write_dataset(_with_labels(dataset, count), home / "data", metrics_format="parquet")
        gate = run_pipeline(settings, home / "data").results["gate"]
        write_json(home / "gate.json", gate.summary)
    return settings


def _counts(judge: Judge, dataset: Dataset, deployments: Sequence[Deployment]) -> Row:
    releases, row = replay_releases(judge, dataset, deployments, Settings()), {}
    for known in ("harmful", "harmless"):
        own = [one.stopped for one in releases if one.known == known]
        row |= {known: len(own), f"{known}_stopped": sum(own)}
    return row


def curve(past: Dataset, later: Dataset, out: Path) -> list[Row]:
    """The built-in judge's row, and then one for each number of labels."""
    rows = [_counts(Judge(None, Settings().decision), later, later.deployments)]
    for count in LABELS:
        settings = _trained(past, count, out / f"{count}-labels")
        _, bundle = Contestant(settings, model=None).load()
        served = _counts(Judge(bundle, settings.decision), later, later.deployments)
        rows.append({"labels": count, "run": read_json(settings.home / "gate.json"), **served})
    return rows


def picture(curves: dict[str, list]) -> bytes:
    plot = Plot("")
    with drawing(plot, "Labelled rollouts", "Share rolled back", width=7.2) as axes:
        for (name, (built_in, *rows)), marker in zip(curves.items(), "os", strict=True):
            for known, colour in (("harmful", RED), ("harmless", BLUE)):
                first, *shares = (row[f"{known}_stopped"] / row[known] for row in (built_in, *rows))
                label = f"{name}, {known}"
                axes.plot(list(map(str, LABELS)), shares, marker=marker, color=colour, label=label)
                axes.axhline(first, color=colour, linestyle=":")
        axes.plot([], [], "k:", label="built-in judge")
        axes.set_ylim(-0.03, 1.03)
    return plot.svg


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/served-curve"))
    out = parser.parse_args().out.absolute()
    curves = {"demo": curve(*_demo(out), out / "demo")}
    recordings = (read_dataset(RECORDINGS / name, Settings()) for name in ("design", "held-out"))
    curves["test bed"] = curve(*recordings, out / "test-bed")
    (out / "served-curve.svg").write_bytes(picture(curves))
    print(json.dumps(curves, indent=2))
