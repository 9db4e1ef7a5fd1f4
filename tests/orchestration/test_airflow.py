"""The DAGs under a real scheduler, beside a running service. One start serves every test.

A task reads the settings when it starts, so each test writes the ones that it needs.
"""

import importlib.util
import json
import re
import shutil
import time
import uuid
from dataclasses import replace
from itertools import repeat
from urllib.parse import unquote

import httpx
import pytest
from playwright.sync_api import expect

from rollwatch.lake import snapshots
from rollwatch.lake.object_store import safe_name
from rollwatch.models.bundle import save_bundle
from rollwatch.registry.registry import Registry
from rollwatch.steps import graph
from tests.orchestration.live_airflow import live_airflow
from tests.support.homes import QUICK_EVALUATION
from tests.support.past_verdicts import add_verdicts
from tests.support.readiness import answering, ready
from tests.support.receiver_fixtures import receiving
from tests.support.servers import free_port

BY_HAND = {"ingest_schedule": "", "retrain_schedule": "", "watch_schedule": "", "retry_seconds": 1}
BY_HAND |= {"review_check_seconds": 15}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not importlib.util.find_spec("airflow"):
        pytest.skip("needs Airflow")
    return tmp_path_factory.mktemp("airflow")


@pytest.fixture(scope="module")
def installation(trained_home, folder):
    return trained_home.copy(folder / "home")


@pytest.fixture(scope="module")
def service():
    """The address of the service that starts with Airflow."""
    return f"http://127.0.0.1:{free_port()}"


@pytest.fixture(scope="module")
def team():
    with receiving() as inbox:
        yield inbox


@pytest.fixture(scope="module")
def configure(folder, service, team):
    def write(more="", **orchestration):
        chosen = BY_HAND | {"service_urls": [service], "serving_seconds": 600} | orchestration
        lines = [f"{key} = {json.dumps(to)}" for key, to in chosen.items()]
        lines += ["[evaluation]", *(f"{key} = {to}" for key, to in QUICK_EVALUATION.items())]
        lines += ["[notifications.receivers.team]", f'url = "{team.url}"']
        (folder / "next.toml").write_text("\n".join(["[orchestration]", *lines, more]))
        return (folder / "next.toml").replace(folder / "rollwatch.toml")

    return write


@pytest.fixture(scope="module")
def airflow(folder, installation, configure, postgres, service):
    port = httpx.URL(service).port
    with (
        postgres.database() as database,
        live_airflow(folder, installation.home, configure(), database, port) as started,
    ):
        # Each of its looks takes a process, so it runs only in the test that is about it.
        started.pause("waiting")
        yield started


@pytest.fixture
def registry(installation):
    with Registry(installation.settings) as opened:
        yield opened


@pytest.fixture
def stuck():
    """The address of a service that is up, and takes up no version."""
    with answering(repeat(ready(None, None))) as address:
        yield address


def version_answering(service):
    """The version that judges a rollout which is opened now."""
    start, path = int(time.time()) // 60 * 60, f"{service}/v1/deployments/{uuid.uuid4()}"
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


def test_make_airflow_starts_the_service_and_leaves_no_red_light(airflow, service, registry):
    def all_healthy():
        parts = airflow.call("GET", "monitor/health")
        return {part["status"] for part in parts.values()} == {"healthy"} and "triggerer" in parts

    airflow.until(all_healthy, "every part of Airflow to be healthy")
    assert version_answering(service) == registry.champion().number


def test_an_ingest_reports_a_bad_file_and_goes_on(
    airflow, installation, configure, team, folder, page
):
    data = shutil.copytree(installation.data, folder / "data")
    # A second opinion on the newest deployment: new data, from which no worse a model comes.
    labels = (data / "labels.csv").read_text()
    deployment, _, score = labels.splitlines()[-1].split(",")
    (data / "labels.csv").write_text(f"{labels}{deployment},another,{score}\n")
    for name in ("metrics/export.csv", "stray.csv"):
        (data / name).write_text("timestamp,cpu\nyesterday,1\n")
    configure(sources=[str(data)])

    run = airflow.trigger("ingest")
    assert set(airflow.finish(run).values()) == {"success"}
    data_version = snapshots.latest(installation.settings)
    [published] = airflow.call("GET", "assets/events?source_task_id=snapshot")["asset_events"]
    assert published["extra"] == {"data_version": data_version, "changed": True}
    stray, told = team.messages("failure")
    assert stray["title"].endswith("stray.csv is not ingested")
    assert "export.csv, line 2" in told["text"]
    assert "Files that could not be read" in httpx.get(told["link"]).text

    bad, away = data / "metrics/export.csv", folder / "export.csv"
    for source, target, count in ((bad, away, 2), (away, bad, 3)):
        source.rename(target)
        airflow.clear(run, "ingest", downstream=False)
        airflow.finish(run)
        assert len(team.messages("failure")) == count

    listed = (data / "deployments.csv").read_text()
    (data / "deployments.csv").write_text(re.sub(r"(?m)^([^,]+),cart,", r"\1,nowhere,", listed))
    airflow.clear(run, "ingest", downstream=False)
    assert airflow.finish(run)["ingest"] == "failed"
    page.expected_errors.append("Failed to load resource")
    task = f"{run.replace('dagRuns', 'runs')}/tasks/ingest"
    airflow.visit(page, f"{task}/details")
    with page.context.expect_page() as opened:
        page.get_by_role("link", name="Validation findings").click()
    expect(opened.value.locator("#fault")).to_contain_text("deployments are unusable")
    opened.value.get_by_role("link", name="Data Docs").click()
    expect(opened.value.locator("#data-docs .failed").first).to_be_visible()
    told = airflow.until(lambda: team.messages("failure")[3:], "the failure to be told")[0]
    assert unquote(told["links"][0]["url"]) == f"{airflow.client.base_url}/{task}"
    page.goto(told["link"])
    with page.context.expect_page() as opened:
        page.get_by_role("link", name="Open in Airflow").click()
    expect(opened.value.get_by_text(run.rpartition("/")[2]).first).to_be_visible()


def choose(page, field, entry):
    menu = page.locator(f"#element_{field}")
    menu.click()
    page.get_by_role("option", name=entry).click()


def test_from_the_trigger_form_through_the_report_and_an_approval_to_the_service(
    airflow, installation, configure, registry, service, team, page
):
    configure()
    champion = registry.champion()
    page.expected_errors.append("Failed to load resource")
    airflow.visit(page, "dags/rollwatch_retrain")
    page.get_by_role("button", name="Trigger").first.click()
    expect(page.get_by_role("dialog")).to_contain_text("As in the settings: default or generalist")
    choose(page, "device", re.compile("^cpu: "))
    choose(page, "model", re.compile("^default: "))
    page.get_by_role("checkbox", name="Force").press("Space")
    page.get_by_role("dialog").get_by_role("button", name="Trigger").click()
    run = airflow.next_run("retrain")
    states = airflow.finish(run)
    assert set(states.values()) == {"success"}
    assert set(states) >= {step.name for step in graph.steps_of("retrain")}
    challengers = {kind: registry.challenger(kind) for kind in ("model", "detector")}
    assert [one.lineage["slate"] for one in challengers.values()] == [
        ["default"],
        ["default", "generalist"],
    ]
    latest = snapshots.latest(installation.settings)
    assert {one.data_version for one in challengers.values()} == {latest}
    assert version_answering(service) == champion.number

    airflow.visit(page, f"{run.replace('dagRuns', 'runs')}/tasks/gate_detector/details")
    with page.context.expect_page() as opened:
        page.get_by_role("link", name="Report").click()
    expect(opened.value.locator("#version")).to_contain_text("Detector version 2 (")

    # The two announcements start a review each, or one between them.
    waiting, reviews = dict(challengers), []
    while waiting:
        reviews.append(run := airflow.next_run("review"))
        asked = {kind: airflow.question(run, f"{kind}.ask") for kind in challengers}
        assert any(asked.values())
        for kind in filter(asked.get, asked):
            assert str(waiting.pop(kind)) in asked[kind]["subject"]
            assert "| gate | result | what it asks |" in asked[kind]["body"]
            assert ("Verdicts that would change" in asked[kind]["body"]) == (kind == "model")
            if kind == "model":
                airflow.answer(run, "model.ask", "Approve", reason="no worse")
                continue
            tasks = f"{run.replace('dagRuns', 'runs')}/tasks"
            airflow.visit(page, f"{tasks}/detector.ask/required_actions")
            expect(page.get_by_text("On held-out time it")).to_be_visible()
            page.locator("#element_reason").fill("no worse")
            page.get_by_role("button", name="Approve").click()
    checked = [
        task for run in reviews for task, to in airflow.finish(run).items() if to == "success"
    ]
    assert {"model.check_service", "detector.check_service"} <= set(checked)

    assert version_answering(service) == challengers["model"].number > champion.number
    assert httpx.get(f"{service}/readyz").json()["detector_version"] == "2"
    for kind, version in challengers.items():
        assert last_decision(registry, kind) == ("promote", version.number, "admin", "no worse")
    assert ["waits for review until" in one["title"] for one in team.messages("review")] == [
        True
    ] * 2


def as_if_never_registered(registry, version):
    """Gives its run in Airflow's API. Another bundle than the registered one is a new version."""
    evaluated = registry.artifacts.local / f"runs/{safe_name(version.run_id)}/evaluate/bundle"
    bundle = registry.model(version)
    shutil.rmtree(evaluated)
    save_bundle(replace(bundle, threshold=bundle.threshold * (1 - 1e-12)), evaluated)
    return "dags/{}/dagRuns/{}".format(*version.run_id.split("-", 1))


def test_a_waiting_version_has_one_question_whatever_is_cleared(
    airflow, installation, configure, registry, service, add_challenger, team, page
):
    configure()
    champion, told = registry.champion(), len(team.messages("review"))
    challenger = add_challenger(installation.settings).number
    airflow.pause("waiting", False)
    first = airflow.next_run("review")
    assert f"version {challenger} in place of" in airflow.question(first, "model.ask")["subject"]

    airflow.clear(old := as_if_never_registered(registry, champion), "register")
    assert airflow.finish(old)["announce_model"] == "skipped"
    older = registry.find(challenger + 1)
    assert (older.status, older.created_at) == ("superseded", champion.created_at)
    airflow.answer(first, "model.ask", "Reject")
    assert airflow.finish(first)["model.check_service"] == "skipped"
    assert last_decision(registry) == ("reject", challenger, "admin", "rejected in Airflow")
    airflow.clear(first, "model.ask")
    assert airflow.finish(first)["model.ask"] == "skipped"

    page.expected_errors.append("Failed to load resource")
    airflow.visit(page, "dags/rollwatch_review")
    page.goto(f"{service}/console/review?version={challenger}")
    page.get_by_role("button", name="Review again").click()
    second = airflow.next_run("review")
    assert airflow.question(second, "model.ask")
    airflow.pause("waiting")
    assert len(team.messages("review")) == told + 2
    page.reload()
    with page.context.expect_page() as opened:
        page.get_by_role("link", name="Answer in Airflow").click()
    expect(opened.value.get_by_text(f"Promote model version {challenger} in").first).to_be_visible()
    opened.value.close()

    add_challenger(installation.settings)
    assert airflow.finish(second)["model.ask"] == "skipped"
    assert f"superseded version {challenger}" in airflow.log(second, "model.follow_question")
    assert registry.champion().number == version_answering(service) == champion.number


def test_silence_rejects_and_an_automatic_promotion_that_is_not_served_is_reverted(
    airflow, installation, configure, registry, add_challenger, team, stuck
):
    auto_promote = "[gates]\nauto_promote = true"
    configure(auto_promote, review_hours=0.004, service_urls=[stuck], serving_seconds=1)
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
    assert "It is reverted" in team.messages("failure")[-1]["text"]


def test_the_watch_triggers_a_retrain_which_skips_with_nothing_new(
    airflow, installation, configure, registry
):
    configure('[model]\nname = "default"')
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
    assert "Skipped: model: nothing new to learn from" in airflow.log(run, "plan")


# Last, because it changes the tasks of rollwatch_retrain.
def test_with_a_kubeflow_host_retraining_is_submitted_and_followed(
    airflow, installation, configure, kubeflow
):
    configure(f'[orchestration.kubeflow]\nhost = "{kubeflow.url}"\npoll_seconds = 3')
    airflow.parse_again("retrain", has_task="follow")
    pasted = f"{snapshots.latest(installation.settings)} "
    run = airflow.trigger("retrain", model="rule", data_version=pasted)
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
