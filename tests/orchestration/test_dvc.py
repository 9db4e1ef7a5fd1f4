"""`dvc.yaml` in a user's own repository. One test runs the real `dvc` command."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from rollwatch.core.files import read_json
from rollwatch.lake import revisions, snapshots
from rollwatch.settings import load_settings
from rollwatch.steps import graph
from tests.support.datasets import deployments, points, wide, write

ROOT = Path(__file__).parents[2]
CHEAP = '[model]\nname = "rule"\n[detector]\nname = "{}"\n[service]\ntokens = {{}}\n'


def stages_in(path):
    return yaml.safe_load(path.read_text())["stages"]


def test_the_committed_file_is_current_and_has_the_graphs_edges(rollwatch, tmp_path):
    shutil.copy(ROOT / "params.toml", tmp_path)
    assert rollwatch("dvc", "init", "--config", "params.toml").status == 0
    assert (tmp_path / "dvc.yaml").read_text() == (ROOT / "dvc.yaml").read_text(), "make reference"
    stages = stages_in(ROOT / "dvc.yaml")
    del stages["settings"]
    makers = {
        out if isinstance(out, str) else next(iter(out)): name
        for name, stage in stages.items()
        for out in stage["outs"]
        if out != "outputs/lake"
    }
    edges = {(makers[x], name) for name, one in stages.items() for x in one["deps"] if x in makers}
    assert edges == graph.edges()


@pytest.fixture
def shell(tmp_path):
    """Runs a command in the user's repository, and gives what it printed."""
    variables = {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "DVC_SITE_CACHE_DIR": str(tmp_path / ".site"),
        "DVC_NO_ANALYTICS": "1",
    }

    def call(*words):
        done = subprocess.run(
            words, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

    return call


def ran(printed):
    return {line.split("'")[1] for line in printed.splitlines() if line.startswith("Running stage")}


def test_dvc_repro_runs_the_pipeline_once_and_metrics_diff_shows_a_change(
    rollwatch, shell, trained_home, empty_home, tmp_path
):
    shutil.copytree(trained_home.data, tmp_path / "my data")
    dvc = "[core]\nanalytics = false\ncheck_update = false\n"
    files = {".dvc/config": dvc, ".dvc/.gitignore": "/tmp\n/cache\n", ".dvcignore": ""}
    files |= {
        ".gitignore": f".site\n{empty_home.name}\n",
        "rollwatch.toml": CHEAP.format("default"),
    }
    write(tmp_path, files)
    shell("git", "init")
    shell("dvc", "add", "my data")
    pinned = (tmp_path / "my data.dvc").read_text()
    assert rollwatch("dvc", "init", "--data", "my data", "--home", empty_home.name).status == 0

    assert ran(shell("dvc", "repro")) == {"settings", *(step.name for step in graph.STEPS)}
    again = shell("dvc", "repro")
    assert ran(again) == set() and "up to date" in again
    outputs = tmp_path / "outputs"
    assert read_json(outputs / "data-version.json") == snapshots.latest(trained_home.settings)
    decided = {"decision": "passed", "status": "champion", "version": 1}
    assert read_json(outputs / "metrics/gate_detector.json") == decided
    assert "Model version 1 (rule" in (outputs / "gate/review.html").read_text()
    assert read_json(outputs / "plots/evaluate.json")[-1]["recall"] == 1
    assert "tokens" not in (tmp_path / "dvc.lock").read_text()
    shell("git", "add", ".")
    shell("git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "One")

    # As in a colleague's clone, whose home has never held the data version.
    shutil.rmtree(empty_home / "snapshots")
    write(tmp_path, {"rollwatch.toml": CHEAP.format("pca")})
    changed = ran(shell("dvc", "repro", "gate", "evaluate_detector"))
    assert changed == {"settings", "train_detector", "evaluate_detector"}
    [(file, figures)] = json.loads(shell("dvc", "metrics", "diff", "--json")).items()
    assert file == "outputs/metrics/evaluate_detector.json"
    assert figures["auprc"]["new"] == read_json(tmp_path / file)["auprc"] != figures["auprc"]["old"]
    assert (tmp_path / "my data.dvc").read_text() == pinned


def test_the_stages_read_the_folder_alone_less_what_was_forgotten(rollwatch, tmp_path, monkeypatch):
    """The installation's lake and its latest version stay as they were."""
    files = {f"{at}/metrics/{name}.csv": wide(range(40)) for at, name in ("aa", "bb", "ba", "ac")}
    write(tmp_path, files | {"b/deployments.csv": deployments(("d", "b", 20, 30))})
    for step in graph.steps_of("ingest"):
        assert rollwatch("run", "--step", step.name, "--run-id", "1", "--data", "a").status == 0
    assert rollwatch("forget", "--service", "a").status == 0
    settings = load_settings()
    before = revisions.revision(settings), snapshots.latest(settings)
    for name in ("settings", *(step.name for step in graph.steps_of("ingest"))):
        said = rollwatch("dvc", "stage", name, "--data", "b")
        assert said.status == 0, said.err
    made = snapshots.open_snapshot(read_json(tmp_path / "outputs/data-version.json"), settings)
    assert [*points(made)] == [("b", "cpu")]
    assert (revisions.revision(settings), snapshots.latest(settings)) == before

    monkeypatch.setenv("ROLLWATCH_SEED", "5")
    assert "dvc repro --force settings" in rollwatch("dvc", "stage", "featurize").err


def test_init_overwrites_nothing_of_the_users(rollwatch, tmp_path):
    mine = {"dvc.yaml": "stages: {}\n", "outputs/train/weights": "1", "data/README.md": ""}
    write(tmp_path, mine | {"rollwatch.toml": '[data.suites]\nlabels = "gx/labels.json"\n'})
    for words, cause in {
        (): "outputs holds other files",
        ("--outputs", "made"): "dvc.yaml is your own",
        ("--outputs", "data/made"): "outside the dataset",
        ("--data", "data.dvc"): "name a local folder",
        ("--outputs", "made", "--out", "other.yaml"): "named dvc.yaml",
    }.items():
        said = rollwatch("dvc", "init", *words)
        assert (said.status, cause in said.err) == (2, True)
    for _ in range(2):
        assert rollwatch("dvc", "init", "--outputs", "${a}", "--out", "ours/dvc.yaml").status == 0
    validate = stages_in(tmp_path / "ours/dvc.yaml")["validate"]
    assert validate["wdir"] == ".." and r"--outputs '\${a}'" in validate["cmd"]
    assert "gx/labels.json" in validate["deps"]
    assert all((tmp_path / name).read_text() == text for name, text in mine.items())
