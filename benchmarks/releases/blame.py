"""Replays callers and callees that went out together, alone and with the call graph."""

import argparse
import json
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

from benchmarks.releases.report import RECORDINGS
from rollwatch.core.calls import CallGraph
from rollwatch.core.dataset import Dataset
from rollwatch.evaluation.scoring import score_deployments
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset


def parts(dataset: Dataset) -> dict[str, str]:
    """What each release was, by its own change and by those of its dependencies."""
    graph = CallGraph(dataset.dependencies)
    harmful = {label.deployment_id for label in dataset.labels if label.score}
    found = {}
    for one in dataset.deployments:
        below = dataset.beside(one, graph.dependencies(one.services))
        if any(other.id in harmful for other in below):
            found[one.id] = "faulty as well" if one.id in harmful else "bystander"
        else:
            found[one.id] = "culprit" if one.id in harmful else "harmless"
    return found


def verdicts(folder: Path) -> dict[str, dict[str, Counter[str]]]:
    dataset, found = read_dataset(folder, Settings()), {}
    part_of = parts(dataset)
    for name, data in (("alone", replace(dataset, dependencies=())), ("together", dataset)):
        found[name] = defaultdict(Counter)
        for one in score_deployments(None, data, data.deployments, Settings()):
            found[name][part_of[one.deployment_id]][one.verdict] += 1
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=RECORDINGS / "together-held-out")
    print(json.dumps(verdicts(parser.parse_args().folder), indent=2, sort_keys=True))
