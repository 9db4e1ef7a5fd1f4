"""Replays a recording through the built-in judge, with and without its memory, and two rivals."""

import argparse
import csv
import json
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.releases.changes import CHANGES
from rollwatch.core.records import Rollout
from rollwatch.core.slices import slice_of
from rollwatch.decision.judge import Judge
from rollwatch.decision.memory import PastMemory
from rollwatch.models.methods.baselines import BASELINES
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset

RECORDINGS = Path(__file__).parent / "recordings"
ERRORS = ("errors", "late-errors", "errors-in-an-outage")
# The values in Flagger's tutorials. A check that finds no value fails too.
FLAGGER_RANGES = {
    "error_rate": (0, 0.01),
    "success_pct": (99, np.inf),
    "latency_p99_ms": (0, 500),
    "latency_s": (0, 0.5),
}
FLAGGER_FAILED_CHECKS = 5
VOLUMES = ("request_rate", "jobs_rate")


class Call(NamedTuple):
    verdict: str
    step: int | None = None
    reason: str = ""


def built_in(rollout: Rollout) -> Call:
    said = Judge(None, Settings().decision).replay(rollout)
    return Call(said.verdict, said.decided_step, said.reason)


def _at_first(stopped: np.ndarray) -> Call:
    return Call("rollback", int(stopped.argmax())) if stopped.any() else Call("healthy")


def flagger(rollout: Rollout) -> Call:
    """A service that lacks a check's metric, as a worker does, is not given that check."""
    failed = np.zeros(rollout.live.shape[1], bool)
    for key, values in zip(rollout.series, rollout.live, strict=True):
        if key.metric in FLAGGER_RANGES:
            least, most = FLAGGER_RANGES[key.metric]
            failed |= ~((least <= values) & (values <= most))
    return _at_first(np.cumsum(failed) >= FLAGGER_FAILED_CHECKS)


def kayenta(rollout: Rollout) -> Call:
    """Once, at the end, on whole series, and without the volume, in which every canary differs."""
    names = enumerate(key.metric for key in rollout.series)
    rows = [row for row, name in names if name not in VOLUMES and not slice_of(name)]
    control = rollout.control if rollout.control is None else rollout.control[rows]
    series = tuple(rollout.series[row] for row in rows)
    own = (rollout.history[rows], rollout.live[rows], control)
    scores, threshold = BASELINES["kayenta"]
    failed = scores(Rollout(series, rollout.first_slot, rollout.step_seconds, *own)) > threshold
    failed[:-1] = False
    return _at_first(failed)


JUDGES = {"built-in": built_in, "with-memory": built_in, "flagger": flagger, "kayenta": kayenta}


def cases(folder: Path) -> list[dict[str, str]]:
    with (folder / "cases.csv").open() as file:
        return list(csv.DictReader(file))


def replayed(folder: Path, judge: str) -> list[tuple[dict[str, str], Call]]:
    """Each row of cases.csv, with its service, and what the judge said of it."""
    dataset = read_dataset(folder, Settings())
    rollout = dataset.rollout
    if judge == "with-memory":
        rollout = partial(PastMemory(dataset, Settings()).rollout, dataset)
    deployments = {one.id: one for one in dataset.deployments}
    return [
        (case | {"service": one.services[0]}, JUDGES[judge](rollout(one)))
        for case in cases(folder)
        for one in [deployments[case["deployment_id"]]]
    ]


def summary(calls: list[tuple[dict[str, str], Call]]) -> dict:
    """A delay counts the steps from the first failures up to the verdict, both included."""
    totals, by_change, delays = defaultdict(Counter), defaultdict(Counter), []
    by_service = defaultdict(Counter)
    for case, call in calls:
        truth = "harmful" if CHANGES[case["change"]].harmful else "harmless"
        totals[truth][call.verdict] += 1
        by_service[f"{case['service']}, {truth}"][call.verdict] += 1
        by_change[case["change"]][call.verdict] += 1
        if case["change"] in ERRORS:
            delays.append(np.inf if call.step is None else call.step + 1 - int(case["onset"]))
    harmful, harmless = totals["harmful"], totals["harmless"]
    delay = float(np.median(delays))
    return {
        "harmful": harmful.total(),
        "harmless": harmless.total(),
        "caught": harmful["rollback"] / harmful.total(),
        "stopped": harmless["rollback"] / harmless.total(),
        "left_waiting": harmless["waiting"] / harmless.total(),
        "median_steps_to_call_errors": delay if np.isfinite(delay) else None,
        "by_change": dict(sorted(by_change.items())),
        "by_service": dict(sorted(by_service.items())),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=RECORDINGS / "held-out")
    parser.add_argument("--wrong", action="store_true", help="list the judge's wrong verdicts")
    args = parser.parse_args()
    if args.wrong:
        for case, call in replayed(args.folder, "with-memory"):
            if call.verdict != ("rollback" if CHANGES[case["change"]].harmful else "healthy"):
                print(*case.values(), f"{call.verdict}:", call.reason)
    else:
        print(json.dumps({one: summary(replayed(args.folder, one)) for one in JUDGES}, indent=2))
