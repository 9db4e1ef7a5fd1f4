"""`score`, `models`, `demo`, and their agreement with the evaluation and the service."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from fastapi.testclient import TestClient

from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import resampled
from rollwatch.core.records import Label
from rollwatch.datasets.demo import fleet
from rollwatch.lake.snapshots import open_snapshot, take
from rollwatch.registry.records import EVALUATION
from rollwatch.registry.registry import Registry
from rollwatch.registry.review import review
from rollwatch.service.app import create_app
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.files.writer import write_dataset
from rollwatch.steps.runner import run_pipeline
from rollwatch.store import feedback
from tests.support.homes import NO_KINDS, add_challenger
from tests.support.service_traffic import begin, finish, play


@pytest.fixture
def score(rollwatch, trained_home, tmp_path):
    def scored(data, *words):
        out = tmp_path / "scores.csv"
        said = rollwatch("score", "--home", trained_home.home, "--data", data, "--out", out, *words)
        assert said.status == 0, said.err
        with out.open() as file:
            return {row["deployment_id"]: row for row in csv.DictReader(file)}

    return scored


@pytest.fixture(scope="module")
def dataset(trained_home):
    return read_dataset(trained_home.data, trained_home.settings)


def serve(client, dataset, deployment, name):
    """Sends a past rollout to the service step by step, and returns the last answer."""
    return play(client, name, dataset.rollout(deployment))


def test_the_evaluation_the_score_command_and_the_service_agree(score, home, dataset):
    rows = score(home.data, "--split", "test")
    with Registry(home.settings) as registry:
        cases = registry.document(registry.champion(), EVALUATION)["cases"]
        listed = registry.verdicts(registry.champion()).set_index("deployment_id")
    cases = [case for case in cases if case["id"] in rows]
    assert {case["verdict"] for case in cases} >= {"healthy", "rollback"}
    assert len(cases) > 15
    deployments = {one.id: one for one in dataset.deployments}
    with TestClient(create_app(home.settings)) as client:
        # How a service's earlier releases started is evidence, so the service hears of them.
        for one in dataset.deployments:
            if one.id not in rows:
                rollout = dataset.rollout(one)
                begin(client, one.id, replace(rollout, history=rollout.history[:, -2:]))
                finish(client, one.id)
        for case in sorted(cases, key=lambda case: case["start"]):
            row, served = (
                rows[case["id"]],
                serve(client, dataset, deployments[case["id"]], case["id"]),
            )
            assert float(row["score"]) == case["score"] == listed.score[case["id"]]
            assert served["score"] == pytest.approx(case["score"], abs=1e-9)
            assert row["verdict"] == case["verdict"] == served["verdict"]
            assert row["decided_at"] == (served["decided_at"] or "")
            if row["verdict"] == "rollback":
                assert row["top_metrics"].split()[0] == served["evidence"][0]["metric"]
                assert list(listed.top_metrics[case["id"]]) == row["top_metrics"].split()


def test_score_reads_no_rollouts_own_label(score, trained_home, data, dataset):
    last = max(dataset.deployments, key=lambda one: one.start).id
    with (data / "labels.csv").open(newline="") as file:
        header = next(csv.reader(file))
    with (data / "labels.csv").open("a", newline="") as file:
        csv.DictWriter(file, header).writerow({"deployment_id": last, "labeler": "zo", "score": 3})
    rows = score(data, "--model", "1")
    assert rows == score(trained_home.data)
    assert list(next(iter(rows.values()))) == [
        *("deployment_id", "score", "verdict", "decided_at", "top_metrics")
    ]


def test_score_says_when_the_model_has_learned_from_what_it_scores(rollwatch, trained_home):
    words = ("--home", trained_home.home, "--data", trained_home.data, "--out", "own.csv")
    assert "has learned from" in rollwatch("score", *words).err
    assert "has learned from" not in rollwatch("score", *words, "--model", "built-in").err


def test_finer_input_is_resampled_and_other_input_is_reported(
    score, rollwatch, trained_home, dataset, tmp_path
):
    last = [one for one in dataset.deployments if one.services == ("cart",)][-6:]
    frame = dataset.frame("cart")
    halves = np.repeat(frame.values, 2, axis=1)
    finer = replace(frame, step_seconds=30, first_slot=2 * frame.first_slot, values=halves)
    for name, variant in {"same": frame, "finer": finer, "coarser": resampled(frame, 300)}.items():
        write_dataset(Dataset.of([variant], deployments=last), tmp_path / name)
    assert score(tmp_path / "finer") == score(tmp_path / "same")
    words = ("--home", trained_home.home, "--data", tmp_path / "coarser", "--out", "coarse.csv")
    said = rollwatch("score", *words)
    assert said.status == 2
    assert "a step of 300 s, coarser than the model's 60 s" in said.err
    assert not (tmp_path / "coarse.csv").exists()


def test_a_service_without_metrics_is_not_healthy_and_ids_are_no_formulas(score, dataset, tmp_path):
    first = next(one for one in dataset.deployments if one.services == ("cart",))
    deployments = [replace(first, id="ghost", services=("ghost",)), replace(first, id="PLACE")]
    write_dataset(Dataset.of([dataset.frame("cart")], deployments=deployments), tmp_path / "odd")
    table = tmp_path / "odd" / "deployments.csv"
    table.write_text(table.read_text().replace("PLACE", "=1+1"))
    rows = score(tmp_path / "odd")
    assert set(rows) == {"ghost", "'=1+1"}
    assert rows["ghost"]["verdict"] == "waiting"


def test_a_served_false_rollback_is_ingested_and_replayed_in_the_next_review(home, dataset):
    settings = home.settings.changed(model={"name": "default"}, detector={"enabled": False})
    with Registry(settings) as registry:
        verdicts = registry.verdicts(registry.champion())
        wrong = verdicts[verdicts.verdict == "rollback"].deployment_id.iloc[-1]
        deployment = next(one for one in dataset.deployments if one.id == wrong)
        with TestClient(create_app(settings)) as client:
            for name in ("closed", "still-open"):
                assert serve(client, dataset, deployment, name)["verdict"] == "rollback"
                client.post(f"/v1/deployments/{name}/labels", json={"labeler": "sre", "score": 0})
            client.post("/v1/deployments/closed/finish", json={"outcome": "rolled_back"})
        marked = ("cart", deployment.start - 7_200, deployment.start - 6_600)
        feedback.add_mark(registry.database, *marked, "incident", "sre")
        cleared = ("cart", deployment.start - 3_600, deployment.start - 3_000)
        feedback.add_mark(registry.database, *cleared, "false_alarm", "sre")
        run_pipeline(settings)
        version = registry.find(2)
    learned = open_snapshot(version.data_version, settings)
    assert {"closed", "still-open"} & {one.id for one in learned.deployments} == {"closed"}
    assert ("closed", 0) in {(label.deployment_id, label.score) for label in learned.labels}
    assert marked in {(one.service, one.start, one.end) for one in learned.incidents}
    assert [(one.service, one.start, one.end) for one in learned.false_alarms] == [cleared]
    replayed = [(one.deployment_id, one.champion) for one in version.review.false_rollbacks]
    assert replayed == [("closed", "rollback"), ("still-open", "rollback")]


def test_only_a_rollback_that_people_agree_was_normal_is_a_confirmed_false_one(home):
    said = {"normal": [0, 1, -1], "unsure": [-1], "disputed": [0, 0, 3], "faulty": [3, 3]}
    with Registry(home.settings) as registry:
        version = add_challenger(home.settings)
        known = open_snapshot(version.data_version, home.settings)
        obeyed = [
            replace(known.deployments[0], id=name, outcome="rolled_back_by_rollwatch")
            for name in said
        ]
        labels = [Label(name, f"sre{n}", x) for name in said for n, x in enumerate(said[name])]
        more = replace(
            known, deployments=(*known.deployments, *obeyed), labels=(*known.labels, *labels)
        )
        version = replace(version, data_version=take(more, home.settings))
        replayed = review(registry, version, by="sre").review.false_rollbacks
    assert [one.deployment_id for one in replayed] == ["normal"]


def test_a_reviewed_detectors_report_shows_the_champion_beside_it(home):
    with Registry(home.settings) as registry:
        version = add_challenger(home.settings, "detector")
        assert ">Champion</th>" not in registry.report(version)
        assert ">Champion</th>" in registry.report(review(registry, version, by="sre"))


def test_models_records_who_decided_and_why(rollwatch, home, monkeypatch):
    monkeypatch.setenv("ROLLWATCH_DECISION__METRICS", json.dumps(NO_KINDS))

    def models(*words):
        return rollwatch("models", *words, "--home", home.home)

    add_challenger(home.settings), add_challenger(home.settings, threshold=0.999)
    assert "challenger (waiting)" in models("list").out
    assert models("promote", "2", "--by", "ana", "--reason", "fewer alarms").status == 0
    stale = models("promote")
    assert (stale.status, "rollwatch models review 3" in stale.err) == (2, True)
    found = models("review", "--json").json["review"]
    assert found["champion"] == 2
    changes = {(one["champion"], one["challenger"]) for one in found["changes"]}
    assert changes - {("rollback", "waiting")} == {("rollback", "healthy")}
    assert "Verdicts that would change" in models("show", "3").out
    assert models("reject", "3", "--by", "bo", "--why", "misses faults").status == 0
    assert models("revert", "--by", "cy").out == "Model version 1 is now the champion.\n"
    trail = [(one["action"], one["by"], one["why"]) for one in models("history", "--json").json]
    assert ("promote", "ana", "fewer alarms") in trail
    assert trail[-2:] == [("reject", "bo", "misses faults"), ("revert", "cy", "no reason given")]
    listed = models("list", "--kind", "model", "--json").json
    assert [one["status"] for one in listed] == ["champion", "reverted", "rejected"]


def test_a_champion_that_cannot_be_compared_leaves_the_decision_to_a_person(rollwatch, home):
    add_challenger(home.settings)
    with Registry(home.settings) as registry:
        shutil.rmtree(registry.bundle_folder(registry.champion()))
    found = rollwatch("models", "review", "--home", home.home, "--json").json["review"]
    assert found["outcome"] == "undecided"
    assert "the champion cannot be loaded" in found["gates"][-1]["note"]
    assert rollwatch("models", "promote", "--home", home.home).status == 0


def test_commands_in_an_empty_home_say_what_to_do(rollwatch, trained_home):
    assert rollwatch("models", "list", "--json").json == []
    score = ("score", "--data", trained_home.data, "--split", "test", "--out", "o.csv")
    for words in (("models", "show"), (*score, "--model", "champion")):
        said = rollwatch(*words)
        assert (said.status, "rollwatch run --data DIR" in said.err) == (2, True)


def test_with_no_champion_score_uses_the_built_in_judge(rollwatch, score, trained_home, tmp_path):
    words = ("--data", trained_home.data, "--split", "test", "--out", tmp_path / "alone.csv")
    assert "with the built-in judge" in rollwatch("score", *words).out
    with (tmp_path / "alone.csv").open() as file:
        rows = {row["deployment_id"]: row for row in csv.DictReader(file)}
    assert rows == score(trained_home.data, "--split", "test", "--model", "built-in")
    assert {row["verdict"] for row in rows.values()} >= {"healthy", "rollback"}


def test_the_demo_leaves_a_users_data_and_stores_alone(
    rollwatch, tmp_path, monkeypatch, quick_runs
):
    monkeypatch.setattr(fleet, "FULL", fleet.TINY)
    monkeypatch.setenv("ROLLWATCH_STORES__LAKE", str(tmp_path / "their-lake"))
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "deployments.csv").write_text("theirs")
    first = rollwatch("demo")
    assert first.out.index("KEPT") < first.out.index("ROLLED BACK") < first.out.index("at fault")
    again = rollwatch("demo", "--json").json
    kept, rolled_back = again["rollouts"]
    assert (kept["verdict"], kept["generated_faults"]) == ("healthy", [])
    assert rolled_back["evidence"][0]["metric"] in rolled_back["generated_faults"][0]["metrics"]
    assert [path.read_text() for path in (tmp_path / "data").iterdir()] == ["theirs"]
    assert [path.name for path in (tmp_path / ".rollwatch").iterdir()] == ["demo"]
    assert len(list(tmp_path.glob(".rollwatch/demo/runs/*"))) == 1
    assert not (tmp_path / "their-lake").exists()
