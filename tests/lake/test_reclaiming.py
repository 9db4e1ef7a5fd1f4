"""The recipe in docs/data.md deletes data, so it is run as it stands there."""

import os
import re
import subprocess
import sys
from pathlib import Path

from rollwatch.core.dataset import Dataset
from rollwatch.lake import snapshots
from rollwatch.lake.object_store import ObjectStore
from tests.support.datasets import content, frame

PAGE = Path(__file__).parents[2] / "docs" / "data.md"


def test_only_old_snapshots_that_nothing_needs_are_removed(home, tmp_path):
    settings, store = home.settings, ObjectStore(home.settings.snapshots_address)
    trained_on = snapshots.latest(settings)
    unneeded, recent, latest = (
        snapshots.take(Dataset.of([frame("api", cpu=[value]), frame("web", cpu=[5])]), settings)
        for value in range(3)
    )
    for version in (trained_on, unneeded, latest):
        os.utime(store.address_of(f"{version}.dvc"), (0, 0))
    kept = {
        version: content(snapshots.open_snapshot(version, settings))
        for version in (trained_on, recent, latest)
    }
    files = len(store.keys("remote"))
    (tmp_path / ".rollwatch").symlink_to(settings.home)
    subprocess.run(
        ["sh", "-c", re.search(r"^\($.*?^\)$", PAGE.read_text(), re.MULTILINE | re.DOTALL)[0]],
        cwd=tmp_path,
        env=os.environ
        | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "ROLLWATCH_HOME": ".rollwatch",
            "DVC_SITE_CACHE_DIR": str(tmp_path / "site"),
        },
        check=True,
    )
    assert {
        version: content(snapshots.open_snapshot(version, settings))
        for version in snapshots.versions(settings)
    } == kept
    # Its listing, its manifest, and the one series that it shared with no other.
    assert len(store.keys("remote")) == files - 3
