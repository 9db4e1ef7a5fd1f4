"""The DAG files and the compiled pipeline that users copied from a release, on today's package."""

import importlib.util
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from pipelines.local import STORES
from rollwatch.registry.kinds import KINDS
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings

HERE = Path(__file__).parent


@pytest.fixture(params=["0.1.0"])
def copies(request, tmp_path):
    with tarfile.open(HERE / "copies" / f"{request.param}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    (tmp_path / "home").mkdir()
    return tmp_path


def run(folder, variables, *words):
    variables = {**os.environ, **variables, "PYTHONPATH": str(folder)}
    done = subprocess.run([sys.executable, *words], cwd=folder, env=variables, capture_output=True)
    assert done.returncode == 0, (done.stdout[-4000:] + done.stderr[-4000:]).decode()


def champions(home):
    with Registry(Settings(home=home)) as registry:
        return [registry.find("champion", kind).number for kind in KINDS]


def test_the_dags_get_to_both_champions(copies, trained_home):
    if not importlib.util.find_spec("airflow"):
        pytest.skip("needs Airflow")
    variables = {
        "AIRFLOW_HOME": str(copies / "airflow"),
        "AIRFLOW__CORE__DAGS_FOLDER": str(copies / "dags"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        "AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT": "600",
        "ROLLWATCH_HOME": str(copies / "home"),
        "ROLLWATCH_ORCHESTRATION__SOURCES": json.dumps([str(trained_home.data)]),
    }
    run(copies, variables, "-m", "airflow", "db", "migrate")
    run(copies, variables, HERE / "run_copies.py", "run_dags")
    assert champions(copies / "home") == [1, 1]


def test_the_compiled_pipeline_gets_to_both_champions(copies, trained_home, no_networks):
    pytest.importorskip("kfp")
    settings = Settings(home=copies / "home")
    stores = {
        f"ROLLWATCH_STORES__{one}".upper(): getattr(settings, f"{one}_address") for one in STORES
    }
    run(copies, stores, HERE / "run_copies.py", "run_pipeline", trained_home.data)
    assert champions(copies / "home") == [1, 1]
