"""The DAGs as Airflow parses them: their edges are the graph's, and they are cheap to import."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from infra.local_airflow import service_defaults
from rollwatch.settings import Settings
from rollwatch.steps import graph

HERE = Path(__file__).parent
STEPS = {step.name for step in graph.STEPS}
CONFIGS = {
    "plain": "",
    "gpu": '[orchestration]\ngpu_queue = "gpu"\nretrain_schedule = ""',
    "mistyped": '[orchestration]\nretrys = 1\n[service]\npublic_url = "http://rollwatch.example"',
    "kubeflow": '[orchestration.kubeflow]\nhost = "http://127.0.0.1:1"',
}


@pytest.fixture(scope="module")
def parsed(tmp_path_factory):
    if not importlib.util.find_spec("airflow"):
        pytest.skip("needs Airflow")
    folder = tmp_path_factory.mktemp("dags")
    for name, text in CONFIGS.items():
        (folder / f"{name}.toml").write_text(text)
    command = [sys.executable, HERE / "describe_dags.py", HERE.parents[1] / "dags", "dags.json"]
    variables = {"AIRFLOW_HOME": str(folder), "AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT": "600"}
    subprocess.run(
        [*command, *(f"{name}.toml" for name in CONFIGS)],
        cwd=folder,
        env={**os.environ, **variables},
        check=True,
    )
    described = json.loads((folder / "dags.json").read_text())
    assert [one["errors"] for one in described.values()] == [{}] * len(CONFIGS)
    assert not (folder / ".rollwatch").exists(), "parsing must not touch the home"
    return described


def task_edges(dags):
    """Every edge between two tasks: within a DAG, or through an asset that one reads or awaits."""
    tasks = {name: task for dag in dags.values() for name, task in dag["tasks"].items()}
    assert len(tasks) == sum(len(dag["tasks"]) for dag in dags.values())
    edges = {(parent, name) for name, task in tasks.items() for parent in task["upstream"]}
    for dag in dags.values():
        for name, task in dag["tasks"].items():
            assets = {*task["inlets"], *([] if task["upstream"] else dag["triggers"])}
            edges |= {(other, name) for other in tasks if assets & set(tasks[other]["outlets"])}
    return edges


def edges_among(kept, edges):
    """The edges that remain when every other task is joined into the paths through it."""

    def reached(name):
        children = {child for parent, child in edges if parent == name}
        return (children & kept).union(*map(reached, children - kept))

    return {(name, child) for name in kept for child in reached(name)}


@pytest.mark.parametrize("config", ["plain", "gpu"])
def test_the_steps_and_their_edges_are_the_graphs(parsed, config):
    dags = parsed[config]["dags"]
    assert edges_among(STEPS, task_edges(dags)) == graph.edges()
    for step in graph.STEPS:
        assert dags[step.stage]["tasks"][step.name]["runs"] == step.name


def test_assets_lead_from_the_gates_to_review_and_from_the_watch_to_retraining(parsed):
    dags = parsed["plain"]["dags"]
    crossing = {
        (parent, child)
        for parent, child in task_edges(dags)
        if not any(parent in dag["tasks"] and child in dag["tasks"] for dag in dags.values())
    }
    kinds = ("model", "detector")
    callers = ("announce_model", "announce_detector", "find_unasked")
    reviews = {(caller, f"{kind}.prepare") for caller in callers for kind in kinds}
    assert crossing == {("snapshot", "plan"), ("ask_for_retrain", "plan"), *reviews}
    retrain = dags["retrain"]
    assert retrain["tasks"]["announce_model"]["upstream"] == ["gate"]
    assert retrain["tasks"]["announce_detector"]["upstream"] == ["gate_detector"]
    assert retrain["triggers"] == ["rollwatch_retrain_wanted"]


def test_schedules_are_hourly_weekly_and_daily_and_can_be_turned_off(parsed):
    crons = {name: dag["cron"] for name, dag in parsed["plain"]["dags"].items()}
    assert crons == {
        "ingest": "0 * * * *",
        "retrain": "0 3 * * 1",
        "review": None,
        "waiting": None,
        "watch": "30 6 * * *",
    }
    by_hand = parsed["gpu"]["dags"]["retrain"]
    assert (by_hand["cron"], by_hand["triggers"]) == (None, ["rollwatch_retrain_wanted"])


def test_every_task_has_retries_and_a_timeout(parsed):
    for config in parsed.values():
        for dag in config["dags"].values():
            assert not dag["catchup"]
            for name, task in dag["tasks"].items():
                assert (name, task["retries"], task["has_timeout"]) == (name, 2, True)


def test_parsing_imports_no_numerical_library(parsed):
    heavy = {"numpy", "pandas", "pyarrow", "torch", "numba", "mlflow", "dvc", "kfp", "scipy"}
    for config in parsed.values():
        assert not heavy & set(config["imported"])
    assert "rollwatch" in parsed["plain"]["imported"]


def test_retraining_takes_typed_parameters(parsed):
    params = parsed["plain"]["dags"]["retrain"]["params"]
    assert set(params) == {
        *("data_version", "label_set", "model", "detector", "device", "force", "only", "budget")
    }
    assert params["label_set"]["enum"] == [None, "agreed", "hard", "soft", "naive"]
    assert params["device"]["enum"] == [None, "auto", "cpu", "cuda"]


def test_the_form_has_menus_in_plain_words_with_todays_defaults(parsed):
    params = parsed["plain"]["dags"]["retrain"]["params"]
    for name in ("only", "model", "detector", "label_set", "budget", "device"):
        entries = ["null" if one is None else str(one) for one in params[name]["enum"]]
        assert list(params[name]["values_display"]) == entries
    assert params["model"]["values_display"]["null"] == "As in the settings: default"
    assert params["detector"]["values_display"]["pca"].startswith("pca: what")


def test_with_a_mistyped_setting_every_dag_loads_with_its_docs_links_and_messages(parsed):
    dags = parsed["mistyped"]["dags"]
    assert set(dags) == {"ingest", "retrain", "review", "waiting", "watch"}
    for dag in dags.values():
        assert "|---|" in dag["docs"]
        assert all(task["tells_of_failure"] for task in dag["tasks"].values())
    for dag, task in (("retrain", "gate"), ("retrain", "train"), ("review", "detector.ask")):
        assert {"Report", "Review", "MLflow run"} < set(dags[dag]["tasks"][task]["links"])
    assert dags["ingest"]["tasks"]["validate"]["links"] == ["Run", "Validation findings"]


def test_make_airflow_points_at_its_service_unless_the_settings_name_another():
    assert service_defaults(Settings(), 8001) == {
        "ROLLWATCH_SERVICE__PUBLIC_URL": "http://127.0.0.1:8001",
        "ROLLWATCH_ORCHESTRATION__SERVICE_URLS": '["http://127.0.0.1:8001"]',
    }
    own = {"service": {"public_url": "http://a.example"}, "orchestration": {"service_urls": []}}
    assert service_defaults(Settings().changed(**own), 8001) == {}


def test_only_networks_go_to_the_gpu_queue(parsed):
    tasks = parsed["gpu"]["dags"]["retrain"]["tasks"]
    routed = {name for name, task in tasks.items() if task["queue"] == "gpu"}
    assert routed == {"train_gpu_candidate", "train_detector_gpu_candidate"}


@pytest.mark.parametrize("step", ["train", "train_detector"])
def test_candidates_are_mapped_tasks_whose_failure_does_not_stop_the_choice(parsed, step):
    tasks, ended = parsed["plain"]["dags"]["retrain"]["tasks"], f"{step}_candidates_ended"
    assert "MappedOperator" in tasks[f"{step}_candidate"]["operators"]
    assert ended in tasks[step]["upstream"]
    assert tasks[ended]["upstream"] == [f"{step}_candidate"]
    assert tasks[ended]["trigger_rule"] == "all_done"


def test_with_a_kubeflow_host_the_run_is_submitted_and_followed_without_a_worker(parsed):
    tasks = parsed["kubeflow"]["dags"]["retrain"]["tasks"]
    assert {name: task["upstream"] for name, task in tasks.items()} == {
        "plan": [],
        "submit": ["plan"],
        "follow": ["submit"],
        "announce_model": ["follow"],
        "announce_detector": ["follow"],
    }
    assert tasks["follow"]["mode"] == "reschedule"


@pytest.mark.parametrize("kind", ["model", "detector"])
def test_silence_rejects(parsed, kind):
    ask = parsed["plain"]["dags"]["review"]["tasks"][f"{kind}.ask"]
    assert "ApprovalOperator" in ask["operators"]
    assert ask["defaults"] == ["Reject"]
