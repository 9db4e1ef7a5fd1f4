"""A kill or a full disk at any write leaves the lake and its snapshots whole."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from rollwatch.lake import revisions, snapshots
from rollwatch.settings.root import Settings
from rollwatch.sources.files.ingest import ingest_folder
from tests.support.datasets import content, deployments, wide, write


@pytest.mark.parametrize(("fault", "status"), [("kill", -signal.SIGKILL), ("full", 2)])
def test_every_interrupted_write_leaves_the_old_state_or_the_new(tmp_path, fault, status):
    settings = Settings(home=tmp_path / "home")
    ingest_folder(write(tmp_path / "data", {"metrics/api.csv": wide(range(20))}), settings)
    snapshots.take(revisions.open_lake(settings), settings)
    old = content(revisions.open_lake(settings))
    more = {
        "metrics/api.csv": wide(range(30)),
        "deployments.csv": deployments(("d", "api", 20, 25)),
    }
    folder, script = write(tmp_path / "data", more), Path(__file__).with_name("interrupted.py")
    output = subprocess.check_output(
        [sys.executable, script, fault, folder, settings.home],
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
    )
    statuses = {int(number): int(code) for number, code in map(str.split, output.splitlines())}
    assert set(statuses.values()) - {0} == {status}
    ingest_folder(folder, settings)
    new, version = (
        content(revisions.open_lake(settings)),
        snapshots.take(revisions.open_lake(settings), settings),
    )
    survived = []
    for number in statuses:
        struck = Settings(home=tmp_path / f"home-{number}")
        survived.append([old, new].index(content(revisions.open_lake(struck))))
        for each in {*snapshots.versions(struck), snapshots.latest(struck)}:
            assert content(snapshots.open_snapshot(each, struck)) in (old, new)
        ingest_folder(folder, struck)
        assert content(revisions.open_lake(struck)) == new
        if number % 5 == 0:
            assert snapshots.take(revisions.open_lake(struck), struck) == version
            assert content(snapshots.open_snapshot(version, struck)) == new
    assert set(survived) == {0, 1}
