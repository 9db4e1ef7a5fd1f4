"""Sends a recording made with `--late` to the service, and counts the alarms that name releases."""

import argparse
import json
import logging
import tempfile
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from fastapi.testclient import TestClient

from benchmarks.releases.fleet import ROLLOUT_STEPS
from benchmarks.releases.report import RECORDINGS, cases
from rollwatch.core.dataset import Dataset
from rollwatch.core.dates import parse_time
from rollwatch.core.records import Deployment, Incident
from rollwatch.detectors.fitting import fit_detector
from rollwatch.service.app import create_app
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from tests.support.service_traffic import begin, finish, ok, points, read, send


def champion(folder: Path, settings: Settings) -> object:
    """The default detector, fitted on another recording with its faults as the incidents."""
    dataset = read_dataset(folder, settings)
    known = {one.id: one for one in dataset.deployments}
    incidents = [
        Incident(one.services[0], one.start + int(case["onset"]) * dataset.step_seconds, one.end)
        for case in cases(folder)
        if case["harmful"] == "1" and (one := known[case["deployment_id"]])
    ]
    return fit_detector(replace(dataset, incidents=tuple(incidents)), settings)


def _release(client: TestClient, dataset: Dataset, stay: Deployment, at_once: int) -> str:
    """Rolls it out, sends what followed, and puts the stable pod back. Gives the verdict."""
    rollout, service = dataset.rollout(stay), stay.services[0]
    oldest = np.isfinite(rollout.history).any(axis=0).argmax()
    rollout = replace(rollout, history=rollout.history[:, oldest:])
    begin(client, stay.id, rollout, definitions=dict(dataset.definitions))
    send(client, stay.id, points(rollout, range(ROLLOUT_STEPS)))
    verdict = finish(client, stay.id, outcome="succeeded")["verdict"]
    steps = range(ROLLOUT_STEPS, rollout.live.shape[1])
    for first in range(0, len(steps), at_once):
        batch = points(rollout, steps[first : first + at_once])
        ok(client.post(f"/v1/services/{service}/observations", json={"points": batch}))
    revert = {"services": [service], "start": stay.end, "step_seconds": rollout.step_seconds}
    ok(client.put(f"/v1/deployments/{stay.id}-undone", json=revert | {"history": []}))
    return verdict


def replayed(folder: Path, trained_on: Path | None = None, at_once: int = 1) -> list[dict]:
    """Each row of cases.csv, with its rollout's verdict and the first alarm that blames it."""
    with tempfile.TemporaryDirectory() as home:
        settings = Settings(home=Path(home))
        dataset, app = read_dataset(folder, settings), create_app(settings)
        if trained_on:
            serving = "1", champion(trained_on, settings)
            app.state.engine.models.detector = lambda: serving
        known, found = {one.id: one for one in dataset.deployments}, []
        with TestClient(app) as client:
            for case in cases(folder):
                stay = known[case["deployment_id"]]
                verdict = _release(client, dataset, stay, at_once)
                [watch] = read(client, stay.id)["after_release"]
                alarm = next((one for one in watch["alarms"] if one["began"] != "before"), None)
                step = alarm and (parse_time(alarm["start"]) - stay.start) // dataset.step_seconds
                found.append(case | {"verdict": verdict, "alarm": alarm, "step": step})
        return found


def is_right(case: dict) -> bool:
    """An alarm before the fault began is no catch."""
    if case["harmful"] == "0":
        return case["alarm"] is None
    return case["alarm"] is not None and case["step"] >= int(case["onset"])


def summary(found: list[dict]) -> dict:
    harmful = [one for one in found if one["harmful"] == "1"]
    harmless = [one for one in found if one["harmful"] == "0"]
    caught, by_change = list(filter(is_right, harmful)), defaultdict(Counter)
    for one in found:
        by_change[one["change"]]["alarm" if one["alarm"] else "quiet"] += 1
    delays = [one["step"] + 1 - int(one["onset"]) for one in caught]
    return {
        "late_faults": len(harmful),
        "caught": len(caught),
        "said_to_begin_later": sum(one["alarm"]["began"] == "after" for one in caught),
        "median_steps_to_alarm": float(np.median(delays)) if delays else None,
        "harmless": len(harmless),
        "false_alarms": sum(not is_right(one) for one in harmless),
        "rollout_verdicts": dict(Counter(one["verdict"] for one in found)),
        "by_change": dict(sorted(by_change.items())),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=RECORDINGS / "late-held-out")
    parser.add_argument("--trained-on", type=Path, help="a recording for a champion detector")
    parser.add_argument("--at-once", type=int, default=1, help="steps in each request")
    parser.add_argument("--wrong", action="store_true", help="list the misses and false alarms")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    results = replayed(args.folder, args.trained_on, args.at_once)
    for case in results if args.wrong else ():
        if not is_right(case):
            why = case["alarm"] and case["alarm"]["explanation"]
            print(*(case[key] for key in ("deployment_id", "change", "size", "onset", "step")), why)
    print(json.dumps(summary(results), indent=2))
