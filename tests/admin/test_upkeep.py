"""`doctor`, `backup` and `restore`."""

import io
import json
import shutil
import sqlite3
import tarfile
from contextlib import closing

import pytest

from rollwatch.admin.backup import back_up
from rollwatch.registry.registry import Registry
from rollwatch.registry.tracking import registered_name, tracking
from rollwatch.settings import Settings
from rollwatch.store import feedback
from rollwatch.store.database import open_database
from tests.support.homes import add_challenger
from tests.support.servers import free_port


@pytest.fixture
def problems(rollwatch):
    def found(home, *words):
        said = rollwatch("doctor", "--home", home, "--json", *words)
        checks = json.loads(said.out)["checks"]
        failed = {one["check"]: one["message"] for one in checks if one["status"] == "problem"}
        assert said.status == (1 if failed else 0)
        return failed

    return found


def spoil(file):
    content = file.read_bytes()
    file.write_bytes(content[:-8] + bytes(255 - byte for byte in content[-8:]))


def test_doctor_finds_nothing_wrong_with_a_new_or_trained_home(problems, home, tmp_path):
    assert problems(home.home) == problems(tmp_path / "new") == {}
    assert not (tmp_path / "new").exists()


def test_doctor_names_each_damaged_store(problems, home):
    with Registry(home.settings) as registry:
        spoil(registry.bundle_folder(registry.champion()) / "seen.json")
    for file in (
        *home.home.glob("lake/objects/**/*.parquet"),
        *home.home.glob("snapshots/remote/*/*/*/*"),
    ):
        spoil(file)
    (home.home / "mlflow.db").unlink()
    found = problems(home.home)
    assert set(found) == {"lake", "snapshots", "registry", "champion model"}
    assert "seen.json is damaged" in found["champion model"]


def test_doctor_names_a_database_from_a_newer_release(problems, home):
    with closing(sqlite3.connect(home.home / "rollwatch.db")) as database, database:
        database.execute("UPDATE rollwatch_schema SET version_num = '9999'")
    assert "newer release" in problems(home.home)["database"]


def test_doctor_reports_servers_that_are_down_without_their_passwords(
    problems, tmp_path, monkeypatch
):
    nobody = f"127.0.0.1:{free_port()}"
    for name in ("DATABASE", "REGISTRY"):
        monkeypatch.setenv(f"ROLLWATCH_STORES__{name}", f"postgresql://sre:hunter2@{nobody}/db")
    monkeypatch.setenv("ROLLWATCH_PROMETHEUS__URL", f"http://{nobody}")
    monkeypatch.setenv("ROLLWATCH_MODEL__NAME", "oracle")
    found = problems(tmp_path / "home")
    assert {"settings", "database", "registry", "prometheus"} <= set(found)
    assert "hunter2" not in str(found)


def test_an_alias_moved_in_mlflow_serves_nothing_and_is_repaired(problems, home):
    add_challenger(home.settings, outcome="failed")
    with tracking(home.settings) as mlflow:
        mlflow.client.set_registered_model_alias(registered_name("model"), "champion", "2")
    with Registry(home.settings) as registry:
        assert registry.champion().number == 1
    assert "--repair" in problems(home.home)["registry"]
    assert problems(home.home, "--repair") == {}


def test_a_restored_home_scores_trains_and_remembers_as_the_lost_one(
    no_networks, rollwatch, problems, home, tmp_path, no_detector, quick_runs
):
    def state(folder):
        rollwatch("score", "--home", folder, "--data", home.data, "--out", "scores.csv")
        trail = rollwatch("models", "history", "--home", folder, "--json").json
        return (tmp_path / "scores.csv").read_text(), trail

    restored, before = tmp_path / "elsewhere", state(home.home)
    with open_database(home.settings) as in_use:
        feedback.put_label(in_use, "only-in-the-journal", "sre", 3, "sre")
        assert rollwatch("backup", "--home", home.home, "--out", "home.tar.gz").status == 0
    shutil.rmtree(home.home)
    assert rollwatch("restore", "home.tar.gz", "--home", restored).status == 0
    assert problems(restored) == {}
    assert state(restored) == before
    run = rollwatch("run", "--home", restored, "--json").json
    with Registry(Settings(home=restored)) as registry, tracking(registry.settings) as mlflow:
        assert registry.find(run["model"]["version"]).checksum == registry.champion().checksum
        assert len(feedback.labels(registry.database)) == 1
        assert mlflow.client.list_artifacts(registry.champion().lineage["mlflow_run"])
    assert not home.home.exists()


def repacked(archive, change):
    with tarfile.open(archive) as tar:
        files = {one.name: tar.extractfile(one).read() for one in tar if one.isfile()}
    change(files)
    with tarfile.open(archive, "w") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))


def newer(files):
    manifest = json.loads(files["./manifest.json"]) | {"format_version": 2}
    files["./manifest.json"] = json.dumps(manifest).encode()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9_000]), "is damaged"),
        (lambda path: path.write_text("a,b\n"), "is not a rollwatch backup"),
        (lambda path: repacked(path, newer), "Upgrade rollwatch"),
        (lambda path: repacked(path, lambda files: files.pop("./home/mlflow.db")), "mlflow.db"),
        (lambda path: repacked(path, lambda files: files.update({"../../x": b""})), "holds"),
    ],
)
def test_a_bad_archive_restores_nothing(rollwatch, home, tmp_path, damage, message):
    back_up(home.settings, tmp_path / "home.tar.gz")
    damage(tmp_path / "home.tar.gz")
    said = rollwatch("restore", "home.tar.gz", "--home", "new")
    assert (said.status, message in said.err) == (2, True)
    assert list((tmp_path / "new").iterdir()) == []
    assert not (tmp_path / "x").exists()


def test_neither_command_replaces_anything(rollwatch, home):
    backup = ("backup", "--out", "home.tar.gz", "--home")
    assert "nothing to back up" in rollwatch(*backup, "nowhere").err
    assert rollwatch(*backup, home.home).status == 0
    assert "exists already" in rollwatch(*backup, home.home).err
    assert "is not empty" in rollwatch("restore", "home.tar.gz", "--home", home.home).err


def test_a_backup_says_which_stores_it_cannot_hold(home, tmp_path):
    on_s3 = home.settings.changed(stores={"lake": "s3://bucket/lake"})
    assert back_up(on_s3, tmp_path / "home.tar.gz").left_out == ("lake",)
