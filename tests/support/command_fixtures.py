import json
import logging
import shutil
from dataclasses import dataclass

import pytest

from rollwatch.cli.main import main


@dataclass
class Said:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def rollwatch(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    log = logging.getLogger("rollwatch")
    monkeypatch.setattr(log, "handlers", [])
    monkeypatch.setattr(log, "propagate", True)

    def call(*words):
        status = main(list(map(str, words)))
        return Said(status, *capsys.readouterr())

    return call


@pytest.fixture
def data(trained_home, tmp_path):
    """A copy of the dataset that the trained home learned from."""
    return shutil.copytree(trained_home.data, tmp_path / "dataset")


@pytest.fixture
def no_networks(monkeypatch):
    """For tests of anything but the slate, which doubles the time of a run."""
    monkeypatch.setenv("ROLLWATCH_MODEL__NAME", "default")
    monkeypatch.setenv("ROLLWATCH_DETECTOR__NAME", "default")


@pytest.fixture
def quick_runs(monkeypatch):
    """Networks train in this process, and only three verdicts are stored for the console."""
    from rollwatch.steps import model
    from rollwatch.steps.slate import candidate

    score = model.score_deployments

    def score_three(bundle, dataset, deployments, *rest, **options):
        return score(bundle, dataset, deployments[:3], *rest, **options)

    monkeypatch.setattr(model, "score_deployments", score_three)
    monkeypatch.setattr(candidate, "_apart", lambda job, folder, _: candidate._here(job, folder))


@pytest.fixture
def no_detector(monkeypatch):
    monkeypatch.setenv("ROLLWATCH_DETECTOR__ENABLED", "false")


@pytest.fixture
def empty_home(trained_home, tmp_path):
    """A home with no versions, whose features and MLflow tables need not be built again."""
    import sqlite3
    from contextlib import closing

    home = trained_home.copy(tmp_path / "empty-home").home
    for path in set(home.iterdir()) - {home / "cache", home / "mlflow.db"}:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()
    with closing(sqlite3.connect(home / "mlflow.db")) as mlflow, mlflow:
        for table in ("registered_model_aliases", "model_version_tags", "model_versions"):
            mlflow.execute(f"DELETE FROM {table}")
    return home
