"""Makes the tiny home that later releases must open: `python -m tests.releases.keep_home`.

Run it once for each release that changes a stored format, and never replace an earlier one.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from fastapi.testclient import TestClient

from rollwatch import __version__
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Rollout, SeriesKey, ServiceFrame
from rollwatch.datasets.demo.fleet import Size
from rollwatch.datasets.demo.writer import write_demo
from rollwatch.decision.judge import Judge
from rollwatch.features.extractor import Extractor
from rollwatch.features.pooling import pool
from rollwatch.lake import revisions
from rollwatch.lake.parquet import stored_of
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.registry.registry import Registry
from rollwatch.service.app import create_app
from rollwatch.settings import Settings
from rollwatch.store import deployments, histories
from tests.support.service_traffic import finish, ok, play

HOMES = Path(__file__).absolute().with_name("homes")
FLEET = Size(2, 4, step_seconds=300, deployments=130, fault_share=0.3, reviewed_share=0.9)
SMALL_MELODY = "[model]\nname = 'melody-s'\n[melody]\nwidth = 8\n[detector]\nenabled = false\n"
LIVE = "/v1/deployments/kept-open"
START = 1_800_000_000


def rollwatch(*words):
    command = [sys.executable, "-m", "rollwatch", *map(str, words)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def own_score(judge, rollout):
    """The model's, before the built-in judge's odds, which change from release to release."""
    spec, extractor = judge.bundle.spec, judge.open(rollout).extractor
    if "evidence" not in spec.families:
        extractor = Extractor(spec, rollout, judge.decision)
    pooled = pool(extractor.signals)
    return float(judge.bundle.model.score(pooled).max(initial=0)) if len(pooled.values) else 0.0


def contents(home):
    """What a home holds, and what each of its bundles says about its own data."""
    settings, found = Settings(home=home), {}
    with Registry(settings) as registry:
        for version in registry.versions("model"):
            dataset = open_snapshot(version.data_version, settings)
            judge = Judge(registry.load(version), settings.decision)
            rollouts = map(dataset.rollout, dataset.deployments[-25:])
            found[f"model {version.number}"] = [own_score(judge, one) for one in rollouts]
        for version in registry.versions("detector"):
            frame = dataset.frame(dataset.services[0])
            past = type(frame)(**{**vars(frame), "values": frame.values[:, :-25]})
            scores = registry.load(version).stream(past).push(frame.values[:, -25:]).scores
            found[f"detector {version.number}"] = scores.tolist()
        found["tables"] = [len(dataset.deployments), len(dataset.labels), len(dataset.incidents)]
        found["events"] = [len(registry.events())]
    return found


def observe(client, step, value):
    point = {"service": "shop", "metric": "cpu", "timestamp": START + 300 * step, "value": value}
    return client.post(f"{LIVE}/observations", json={"points": [point]}).raise_for_status().json()


def add_a_step(settings):
    """So that a week of the lake, and of the next snapshot, has an addition."""
    lake = revisions.open_lake(settings)
    frame = lake.frame(lake.services[0])
    later = replace(frame, first_slot=frame.end_slot, values=frame.values[:, -1:])
    revisions.ingest(Dataset.of([later]), settings, source="test")
    # A series on a step of its own.
    slow = ServiceFrame("batch", ("jobs",), frame.first_slot // 12, 3600, np.ones((1, 48)))
    revisions.ingest(Dataset.of([slow]), settings, source="test")
    assert b'"format":3' in stored_of(revisions.open_lake(settings)).manifest.to_bytes()


def served(client):
    """What the database holds of the finished rollout."""
    database = client.app.state.engine.database
    history = histories.of(database, deployments.find(database, "kept-done"))
    timeline, memory = (ok(client.get(f"/v1/{one}/kept-done")) for one in ("timeline", "memory"))
    return {
        "history": {one.metric: [one.start, float(one.values.sum())] for one in history},
        "events": [one["kind"] for one in timeline["events"]],
        "memory": [one["remembered"] for one in memory["releases"]],
    }


def leave_a_rollout_finished(home):
    """Its history is long enough to be stored in blocks, and it enters the memory."""
    series = tuple(SeriesKey("cart", f"pool_{number}_latency_ms") for number in range(20))
    values = 50.0 + np.arange(20 * 1112).reshape(20, -1) % 7
    rollout = Rollout(series, START // 300, 300, values[:, :-12], values[:, -12:])
    with TestClient(create_app(Settings(home=home))) as client:
        play(client, "kept-done", rollout)
        finish(client, "kept-done", outcome="succeeded")
        return served(client)


def leave_a_rollout_open(home):
    values = [50 + index % 7 for index in range(100)]
    history = [{"service": "shop", "metric": "cpu", "start": START - 30_000, "values": values}]
    opening = {"services": ["shop"], "start": START, "step_seconds": 300, "history": history}
    with TestClient(create_app(Settings(home=home))) as client:
        client.put(LIVE, json=opening).raise_for_status()
        client.post(f"{LIVE}/labels", json={"labeler": "on-call", "score": 1}).raise_for_status()
        for step in range(3):
            observe(client, step, 58)


if __name__ == "__main__":
    HOMES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        home, data, melody = (Path(scratch, name) for name in ("home", "data", "melody.toml"))
        # MLflow records the current folder, which must not be anybody's checkout.
        os.chdir(scratch)
        write_demo(data, FLEET)
        melody.write_text(SMALL_MELODY)
        rollwatch("run", "--home", home, "--data", data)
        add_a_step(Settings(home=home))
        rollwatch("run", "--home", home, "--config", melody)
        expected = {"contents": contents(home), "served": leave_a_rollout_finished(home)}
        leave_a_rollout_open(home)
        # Nothing reads these again, and they would be most of the archive.
        shutil.rmtree(home / "runs")
        for page in home.rglob("*.html"):
            page.write_text("<p>Left out.</p>")
        rollwatch("backup", "--home", home, "--out", HOMES / f"{__version__}.tar.gz")
    (HOMES / f"{__version__}.json").write_text(json.dumps(expected) + "\n")
