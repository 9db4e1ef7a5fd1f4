"""Whether a detector's score helps the deployment model: replay AUPRC on validation.

`python -m benchmarks.detector_feature DIR [DETECTOR]` measures a dataset, or else the demo.
The test split is never read.
"""

import json
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from rollwatch.datasets.demo.writer import write_demo
from rollwatch.decision.judge import Judge
from rollwatch.evaluation.replay import replay
from rollwatch.labels.truth import assign
from rollwatch.models.training import plan
from rollwatch.numerics.bootstrap import interval
from rollwatch.numerics.precision_recall import average_precision
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.training.batch import featurize
from rollwatch.training.stacking import train_model

MOST_UNLABELLED = 400


def _compare(folder: Path, settings: Settings) -> dict:
    dataset = read_dataset(folder, settings)
    truths = assign(dataset, settings)
    labelled = {name for name, truth in truths.items() if truth.by == "people"}
    training = [one for one in dataset.deployments if one.split == "train"]
    others = [one for one in training if one.id not in labelled]
    # Validation stands in for test, so that the model does not see it.
    judged = [
        replace(one, split="test")
        for one in dataset.deployments
        if one.split == "validation" and one.id in labelled
    ]
    kept = [one for one in training if one.id in labelled]
    kept += others[:: max(len(others) // MOST_UNLABELLED, 1)]
    dataset = replace(dataset, deployments=(*kept, *judged))
    faulty = np.array([truths[one.id].faulty for one in judged])
    featurized = featurize(dataset, plan(dataset, truths, settings), settings)
    found: dict = {"faulty": int(faulty.sum()), "healthy": int((~faulty).sum())}
    scores = []
    for name, used in (("without", False), ("with", True)):
        own, began = settings.changed(features={"detector": used}), time.process_time()
        judge = Judge(train_model(dataset, truths, featurized, own), own.decision)
        assessments = replay(judge, dataset, judged, own)
        scores.append(np.array([assessments[one.id].score for one in judged]))
        found[f"auprc_{name}"] = average_precision(faulty, scores[-1])
        found[f"cpu_seconds_{name}"] = time.process_time() - began

    def gain(truth, without, with_it):
        return average_precision(truth, with_it) - average_precision(truth, without)

    return found | {"gain": interval(gain, faulty, *scores, strata=faulty)._asdict()}


def measure(folder: Path | None = None, detector: str = "default") -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        if folder is None:
            write_demo(folder := Path(scratch) / "data")
        settings = Settings(home=Path(scratch) / "home").changed(detector={"name": detector})
        return _compare(folder, settings)


if __name__ == "__main__":
    print(json.dumps(measure(*map(Path, sys.argv[1:2]), *sys.argv[2:]), indent=2))
