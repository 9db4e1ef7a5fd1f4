"""The ingest step on what is not a plain folder: a `.dvc` file, and Prometheus."""

import logging
import shutil

import pytest

from rollwatch.data.lake import open_lake
from rollwatch.settings import Settings
from tests.support import cluster
from tests.support.datasets import points, wide, write


@pytest.fixture
def ingest(rollwatch, tmp_path):
    step = ("--step", "ingest", "--run-id", "one", "--json")
    return lambda *words: rollwatch("run", "--home", tmp_path / "home", *step, *words)


@pytest.fixture
def pointer(tmp_path, monkeypatch, capsys):
    """A `.dvc` file as in a fresh clone: only the remote has its folder."""
    from dvc.repo import Repo

    # DVC's handlers keep the streams of whichever test imported it first.
    for name in ("dvc", "dvc_objects", "dvc_data"):
        monkeypatch.setattr(logging.getLogger(name), "handlers", [])
    monkeypatch.setenv("DVC_SITE_CACHE_DIR", str(tmp_path / "site"))
    files = {"data/metrics/cart.csv": wide([1, 2, 3]), "data/README.md": "Of the cart."}
    project = write(tmp_path / "project", files)
    remote = f"['remote \"store\"']\nurl = {tmp_path / 'remote'}\n"
    write(project, {".dvc/config": f"[core]\nno_scm = true\nremote = store\n{remote}"})
    with Repo(str(project)) as repo:
        repo.add(str(project / "data"))
        repo.push()
    for folder in ("data", ".dvc/cache"):
        shutil.rmtree(project / folder)
    capsys.readouterr()
    return project / "data.dvc"


def test_a_dvc_file_is_pulled_once_and_its_folder_is_never_replaced(ingest, pointer, tmp_path):
    assert ingest("--data", pointer).json["summary"] == "3 new points."
    write(pointer.parent, {"data/metrics/cart.csv": wide([1, 2, 3, 4, 5])})
    assert ingest("--data", "project/data.dvc").json["summary"] == "2 new points."
    stored = points(open_lake(Settings(home=tmp_path / "home")))
    assert stored == {("cart", "cpu"): {0: 1, 1: 2, 2: 3, 3: 4, 4: 5}}


@pytest.mark.parametrize("lost", ["everything", "one file"])
def test_a_failed_pull_leaves_no_folder_to_be_taken_for_the_data(ingest, pointer, tmp_path, lost):
    for path in (tmp_path / "remote").glob("files/md5/*/*"):
        if lost == "everything" or path.read_text() == "Of the cart.":
            path.unlink()
    said = ingest("--data", pointer)
    assert (said.status, said.out) == (2, "")
    assert f"{pointer}: DVC cannot fetch" in said.err
    assert not (pointer.parent / "data").exists()


def test_prometheus_alone_fills_the_lake_up_to_until(
    ingest, start_prometheus, tmp_path, monkeypatch
):
    url = start_prometheus(openmetrics=cluster.openmetrics())
    monkeypatch.setenv("ROLLWATCH_PROMETHEUS__URL", url)
    query = "[prometheus.metrics]\nminute = 'minute{job=\"$service\"}'\n"
    write(tmp_path, {"rollwatch.toml": query})
    said = [ingest("--until", cluster.time_at(end)).json["summary"] for end in (60, 200, 200)]
    assert said == ["60 new points.", "140 new points.", "Nothing new."]
    stored = open_lake(Settings(home=tmp_path / "home")).frame("clock")
    assert stored.values[0].tolist() == list(range(200))
