"""Which version judges what, as champions come and go."""

from dataclasses import replace

import pytest

from rollwatch.decision.judge import Judge
from rollwatch.decision.memory import PastMemory
from rollwatch.errors import UnavailableError
from rollwatch.models.bundle import save_bundle
from rollwatch.registry.registry import Registry
from rollwatch.sources.files.reader import read_dataset
from rollwatch.steps.remembering import with_memory
from tests.support.homes import NO_KINDS
from tests.support.servers import wait_for
from tests.support.service_traffic import (
    begin,
    finish,
    made_up,
    ok,
    outcome_of,
    play,
    points,
    read,
    send,
)

WHY = {"reason": "the test says so"}


@pytest.fixture
def registry(home):
    with Registry(home.settings) as registry:
        yield registry


def serving(client):
    return ok(client.get("/v1/models/serving"))


def damage(registry, version):
    (registry.bundle_folder(version) / "seen.json").write_text("[0]")


def test_the_service_scores_as_a_replay_of_the_dataset_does(replica, home, registry):
    client, dataset = replica(home.settings), read_dataset(home.data, home.settings)
    judge = Judge(registry.load(registry.champion()), home.settings.decision)
    said, memory = set(), PastMemory(with_memory(dataset, home.settings), home.settings)
    for deployment in dataset.deployments[-60::5]:
        rollout = dataset.rollout(deployment)
        expected = judge.replay(memory.rollout(dataset, deployment))
        verdict = play(client, deployment.id, rollout)
        assert (verdict["verdict"], verdict["score"]) == (expected.verdict, expected.score)
        assert (verdict["model_version"], verdict["threshold"]) == ("1", expected.threshold)
        said.add(verdict["verdict"])
    assert said >= {"healthy", "rollback"}


def test_finer_input_is_resampled_to_the_models_step(replica, home):
    client, fine = replica(home.settings), made_up(steps=24, history=800, step_seconds=30)
    means = [(part[:, ::2] + part[:, 1::2]) / 2 for part in (fine.history, fine.live)]
    coarse = play(client, "coarse", replace(made_up(), history=means[0], live=means[1]))
    verdict = play(client, "fine", fine)
    assert outcome_of(verdict) == outcome_of(coarse)
    assert (verdict["model_version"], verdict["steps"]) == ("1", 12)


def test_coarser_input_and_changed_definitions_are_named_and_go_to_the_rule(
    replica, home, registry, tmp_path
):
    champion = registry.champion()
    save_bundle(replace(registry.load(champion), definitions={"latency_ms": "p99"}), tmp_path / "b")
    version = registry.register(
        "model", tmp_path / "b", run_id="r", name="default", data_version=None
    )
    registry.promote(version.number, against=1, by="test", why="", force=True)
    client = replica(home.settings)
    coarse = play(client, "coarse", made_up(step_seconds=300))
    changed = play(client, "changed", made_up(faulty=True), definitions={"latency_ms": "p50"})
    assert "step of 300 s, coarser than the model's 60 s" in coarse["reason"]
    assert "metric latency_ms is now defined as 'p50'" in changed["reason"]
    assert (coarse["judged_by"], changed["judged_by"], changed["verdict"]) == (
        "rule",
        "rule",
        "rollback",
    )
    assert (
        begin(client, "same", made_up(), definitions={"latency_ms": "p99"})["model_version"] == "2"
    )


def test_a_rollout_keeps_its_version_unless_that_is_reverted(replica, home, judged, add_challenger):
    client, rollout = replica(home.settings), judged.good
    undisturbed = play(client, "undisturbed", rollout)
    begin(client, "before", rollout)
    add_challenger(home.settings, threshold=0.9)
    assert ok(client.post("/v1/models/model/2/promote", json=WHY))["status"] == "champion"
    other = replica(home.settings)
    assert outcome_of(send(other, "before", points(rollout))) == outcome_of(undisturbed)
    assert read(other, "before")["model_version"] == "1"
    during, bad = play(other, "during", rollout), play(other, "bad", made_up(faulty=True))
    assert (during["model_version"], during["threshold"]) == ("2", 0.9)

    assert ok(client.post("/v1/models/model/revert", json=WHY | {"champion": 2}))["version"] == 1
    wait_for(lambda: read(other, "during")["model_version"] == "1", "the other replica")
    assert read(client, "during") == undisturbed | {"deployment_id": "during"}
    assert read(client, "bad") == bad
    assert client.post("/v1/models/model/revert", json=WHY | {"champion": 2}).status_code == 409
    statuses = [each["status"] for each in ok(client.get("/v1/models"))["versions"]]
    assert statuses == ["champion", "reverted"]


def test_reverting_the_first_champions_leaves_the_built_in_judge_and_no_detector(
    replica, home, judged
):
    client, other = replica(home.settings), replica(home.settings)
    assert play(other, "during", judged.good)["model_version"] == "1"
    for kind in ("model", "detector"):
        restored = ok(client.post(f"/v1/models/{kind}/revert", json=WHY))
        assert (restored["version"], restored["name"]) == (0, "built-in")
        assert client.post(f"/v1/models/{kind}/revert", json=WHY).status_code == 409
    nothing = {"model_version": None, "detector_version": None, "problems": []}
    wait_for(lambda: serving(other) == nothing, "the other replica")
    wait_for(lambda: read(other, "during")["judged_by"] == "rule", "the open rollout")
    bad = play(other, "bad", made_up(faulty=True))
    assert (bad["judged_by"], bad["verdict"]) == ("rule", "rollback")


def test_a_reverted_version_stops_though_a_replica_cannot_load_the_restored_one(
    replica, home, registry, add_challenger
):
    add_challenger(home.settings)
    registry.promote(2, against=1, by="test", why="")
    client = replica(home.settings, service={"refresh_seconds": 3600})
    damaged = registry.revert(by="test", why="")
    damage(registry, damaged)
    client.app.state.engine.models.refresh()
    assert serving(client)["model_version"] is None


def test_a_damaged_champion_leaves_the_old_one_serving(replica, home, registry, add_challenger):
    client = replica(home.settings, service={"refresh_seconds": 3600})
    version = add_challenger(home.settings)
    registry.promote(2, against=1, by="test", why="")
    damage(registry, version)
    client.app.state.engine.models.refresh()
    for each in (client, replica(home.settings)):
        status = ok(each.get("/readyz"))
        assert status["model_version"] == "1"
        assert "model version 2 cannot be used" in status["problems"][0]
        assert "rollwatch_unusable_champions 1.0" in each.get("/metrics").text
    assert play(client, "d", made_up())["model_version"] == "1"


def test_with_no_usable_version_the_verdict_says_why(replica, home, registry):
    damage(registry, registry.champion())
    verdict = play(replica(home.settings), "d", made_up())
    assert verdict["judged_by"] == "rule"
    assert "model version 1 cannot be used" in verdict["reason"]


def test_an_unreachable_registry_leaves_the_model_serving(replica, home, monkeypatch):
    def unreachable(*_):
        raise UnavailableError("the registry is down")

    client = replica(home.settings)
    monkeypatch.setattr(Registry, "_reading", unreachable)
    wait_for(lambda: 'failures_total{job="registry"}' in client.get("/metrics").text, "a refresh")
    assert play(client, "d", made_up())["model_version"] == "1"


def test_decisions_that_cannot_stand_are_refused(replica, home, registry, add_challenger):
    client = replica(home.settings)
    version = add_challenger(home.settings)
    damage(registry, version)
    assert client.post("/v1/models/model/2/promote", json=WHY).status_code == 409
    assert client.post("/v1/models/model/9/promote", json=WHY).status_code == 404
    assert client.post("/v1/models/model/2/reject", json={}).status_code == 422
    assert ok(client.post("/v1/models/model/2/reject", json=WHY))["status"] == "rejected"
    last = registry.events()[-1]
    assert (last.action, last.by, last.why) == ("reject", "anonymous", WHY["reason"])
    assert serving(client) == {"model_version": "1", "detector_version": "1", "problems": []}


def test_the_challenger_scores_in_shadow(replica, home, registry, judged, add_challenger):
    by_model = {judged.good.series[0].service: {"metrics": NO_KINDS}}
    client = replica(home.settings.changed(decision={"services": by_model}))
    rollouts = {
        "good": judged.good,
        "bad": made_up(faulty=True),
        "coarse": made_up(step_seconds=300),
    }
    challenger = add_challenger(home.settings, threshold=1e-300)
    served = {id: play(client, id, rollout) for id, rollout in rollouts.items()}
    for id in rollouts:
        finish(client, id)

    def settled():
        results = ok(client.get("/v1/models/model/2/shadow"))
        found = [
            (each["deployment_id"], each["served_verdict"], each["shadow_score"])
            for each in results["disagreements"]
        ]
        return (results["scored"], found) == (2, [("good", "healthy", served["good"]["score"])])

    wait_for(settled, "the shadow scores")
    (change,) = registry.shadow_disagreements(challenger)
    assert (change.champion, change.challenger) == ("healthy", "rollback")
    assert read(client, "good")["verdict"] == "healthy"
