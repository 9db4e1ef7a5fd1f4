"""The DAGs under a real scheduler, beside a running service. One start serves every test.

A task reads the settings when it starts, so each test writes the ones that it needs.
"""

import importlib.util
import json
import shutil
import time
import uuid

import httpx
import pytest

from rollwatch.lake import snapshots
from rollwatch.registry.registry import Registry
from rollwatch.steps import graph
from tests.orchestration.live_airflow import live_airflow
from tests.support.past_verdicts import add_verdicts
from tests.support.servers import free_port

BY_HAND = {"ingest_schedule": "", "retrain_schedule": "", "watch_schedule": "", "retry_seconds": 1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not importlib.util.find_spec("airflow"):
        pytest.skip("needs Airflow")
    return tmp_path_factory.mktemp("airflow")


@pytest.fixture(scope="module")
def installation(trained_home, folder):
    return trained_home.copy(folder / "home")


@pytest.fixture(scope="module")
def configure(folder):
    def write(more="", **orchestration):
        lines = [f"{key} = {json.dumps(to)}" for key, to in (BY_HAND | orchestration).items()]
        (folder / "next.toml").write_text("\n".join(["[orchestration]", *lines, more]))
        return (folder / "next.toml").replace(folder / "rollwatch.toml")

    return write


@pytest.fixture(scope="module")
def airflow(folder, installation, configure, postgres):
    with (
        postgres.database() as database,
        live_airflow(folder, installation.home, configure(), database) as started,
    ):
        yield started


@pytest.fixture
def registry(installation):
    with Registry(installation.settings) as opened:
        yield opened


def version_answering(service):
    """The version that judges a rollout which is opened now."""
    start, path = int(time.time()) // 60 * 60, f"{service.url}/v1/deployments/{uuid.uuid4()}"
    series = {"service": "cart", "metric": "latency_p99_ms"}
    history = [{**series, "start": start - 600 * 60, "values": [100, 104, 98] * 200}]
    opening = {"services": ["cart"], "start": start, "step_seconds": 60, "history": history}
    httpx.put(path, json=opening, timeout=300).raise_for_status()
    points = [{**series, "timestamp": start + 60 * step, "value": 101} for step in range(10)]
    verdict = httpx.post(f"{path}/observations", json={"points": points}, timeout=300)
    return int(verdict.raise_for_status().json()["model_version"])


def last_decision(registry, kind="model"):
    event = registry.events(kind)[-1]
    return event.action, event.version, event.by, event.why


def test_from_ingest_through_retrain_and_approval_to_the_service(
    airflow, installation, configure, registry, serve, tmp_path
):
    data = shutil.copytree(installation.data, tmp_path / "data")
    # A second opinion on the newest deployment: new data, from which no worse a model comes.
    labels = (data / "labels.csv").read_text()
    deployment, _, score = labels.splitlines()[-1].split(",")
    (data / "labels.csv").write_text(f"{labels}{deployment},another,{score}\n")
    service = serve(installation.home)
    configure(sources=[str(data)], service_urls=[service.url], serving_seconds=600)
    champion = registry.champion()
    assert version_answering(service) == champion.number

    assert set(airflow.finish(airflow.trigger("ingest")).values()) == {"success"}
    data_version = snapshots.latest(installation.settings)
    [published] = airflow.call("GET", "assets/events?source_task_id=snapshot")["asset_events"]
    assert published["extra"] == {"data_version": data_version, "changed": True}

    states = airflow.finish(airflow.trigger("retrain", device="cpu"))
    assert set(states.values()) == {"success"}
    assert set(states) >= {step.name for step in graph.steps_of("retrain")}
    challengers = {kind: registry.challenger(kind) for kind in ("model", "detector")}
    assert {one.data_version for one in challengers.values()} == {data_version}
    assert version_answering(service) == champion.number

    # The two announcements start a review each, or one between them.
    waiting = dict(challengers)
    while waiting:
        run = airflow.next_run("review")
        asked = {kind: airflow.question(run, f"{kind}.ask") for kind in challengers}
        assert any(asked.values())
        for kind in filter(asked.get, asked):
            assert str(waiting.pop(kind)) in asked[kind]["subject"]
            assert "| gate | value | limit | result |" in asked[kind]["body"]
            assert ("Verdicts that would change" in asked[kind]["body"]) == (kind == "model")
            airflow.answer(run, f"{kind}.ask", "Approve", reason="no worse")
        states = airflow.finish(run)
        assert all(
            states[f"{kind}.check_service"] == "success" for kind in filter(asked.get, asked)
        )

    assert version_answering(service) == challengers["model"].number > champion.number
    for kind, version in challengers.items():
        assert last_decision(registry, kind) == ("promote", version.number, "admin", "no worse")


def test_a_rejection_is_recorded_and_the_champion_stays(
    airflow, installation, configure, registry, serve, add_challenger
):
    service, champion = serve(installation.home), registry.champion().number
    configure(service_urls=[service.url])
    challenger = add_challenger(installation.settings).number
    airflow.publish("rollwatch_model_challenger", version=challenger)
    run = airflow.next_run("review")
    assert airflow.question(run, "model.ask")
    airflow.answer(run, "model.ask", "Reject")
    assert airflow.finish(run)["model.check_service"] == "skipped"
    assert last_decision(registry) == ("reject", challenger, "admin", "rejected in Airflow")
    assert registry.champion().number == version_answering(service) == champion


def test_silence_rejects_and_an_automatic_promotion_that_is_not_served_is_reverted(
    airflow, installation, configure, registry, add_challenger
):
    auto_promote, down = "[gates]\nauto_promote = true", f"http://127.0.0.1:{free_port()}"
    configure(auto_promote, review_hours=0.004, service_urls=[down], serving_seconds=1)
    champion = registry.champion("detector").number
    undecided = add_challenger(installation.settings, outcome="undecided").number
    passed = add_challenger(installation.settings, "detector").number
    run = airflow.trigger("review")
    states = airflow.finish(run, expected="failed")

    assert last_decision(registry)[:3] == ("reject", undecided, "airflow")
    assert (states["detector.ask"], states["detector.check_service"]) == ("skipped", "failed")
    actions = [event.action for event in registry.events("detector") if event.version == passed]
    assert actions[-2:] == ["promote", "revert"]
    assert registry.champion("detector").number == champion
    assert "Matched rule for ConflictError" in airflow.log(run, "detector.check_service")


def test_the_watch_triggers_a_retrain_which_skips_with_nothing_new(
    airflow, installation, configure, registry
):
    configure()
    add_verdicts(
        installation.settings, 20, "rollback", time.time() - 60, registry.champion().number
    )
    states = airflow.finish(airflow.trigger("watch"))
    assert states["precision"] == "skipped"
    assert states["ask_for_retrain"] == states["tidy"] == "success"
    run = airflow.next_run("retrain")
    worked = {task for task, state in airflow.finish(run).items() if state != "skipped"}
    # These two do nothing. They mark the end of a slate, however it ended.
    assert worked == {"train_candidates_ended", "train_detector_candidates_ended"}
    assert "nothing new to learn from" in airflow.log(run, "plan")


# Last, because it changes the tasks of rollwatch_retrain.
def test_with_a_kubeflow_host_retraining_is_submitted_and_followed(
    airflow, installation, configure, kubeflow
):
    configure(f'[orchestration.kubeflow]\nhost = "{kubeflow.url}"\npoll_seconds = 3')
    airflow.parse_again("retrain", has_task="follow")
    run = airflow.trigger("retrain", model="rule")
    airflow.until(
        lambda: airflow.states(run)["follow"] == "up_for_reschedule" or airflow.has_ended(run),
        "the worker to be let go",
    )
    [submitted] = kubeflow.runs
    assert submitted["runtime_config"]["parameters"] == {
        "run_id": f"rollwatch_retrain-{run.rpartition('/')[2]}",
        "data_version": snapshots.latest(installation.settings),
        "model": "rule",
        "leave_to_review": True,
        "with_model": True,
        "with_detector": False,
    }
    submitted["state"] = "SUCCEEDED"
    assert airflow.finish(run)["follow"] == "success"
