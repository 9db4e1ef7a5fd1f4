"""A challenger that judges some of the live rollouts."""

import pytest

from rollwatch.errors import ConflictError
from rollwatch.registry import trial
from rollwatch.registry.brief import brief
from rollwatch.registry.records import Trial
from tests.support import service_traffic as traffic
from tests.support.connected import rollout_of


def test_a_share_is_kept_to_and_a_release_always_falls_on_one_side():
    def taken(share, services=(), of=("cart",)):
        return {n for n in range(2000) if trial.takes(Trial(share, services, 0), str(n), of)}

    assert len(taken(0.2)) == pytest.approx(400, abs=50)
    assert taken(0.2) < taken(0.5) < taken(1, ("ca*",)) == set(range(2000))
    assert not taken(1, ("web",)) and not taken(1, ("cart",), of=("cart", "web"))


def test_the_challenger_judges_its_services_and_is_compared_on_the_labels(
    home, replica, add_challenger, rollwatch
):
    add_challenger(home.settings)
    client = replica(home.settings)
    registry = client.app.state.engine.registry
    asked = {"share": 1, "services": ["cart"], "reason": "a first look", "seen": 1}
    assert client.post("/v1/models/model/2/trial", json=asked).status_code == 409
    asked["seen"] = traffic.ok(client.get("/v1/models"))["versions"][1]["seen"]
    misspelt = client.post("/v1/models/model/2/trial", json=asked | {"services": ["ca*", "catr"]})
    assert misspelt.status_code == 422 and "Did you mean 'cart'?" in misspelt.text
    assert traffic.ok(client.post("/v1/models/model/2/trial", json=asked))["trial"]["share"] == 1

    for id, service, errors, score, version in [
        ("caught", "cart", 0.2, 3, "2"),
        ("wrong", "cart", 0.2, 0, "2"),
        ("open", "cart", None, None, "2"),
        ("usual", "web", 0.2, 3, "1"),
    ]:
        rollout = rollout_of(service, **({"error_rate": errors} if errors else {}))
        traffic.begin(client, id, rollout)
        assert traffic.send(client, id, traffic.points(rollout))["model_version"] == version
        if score is not None:
            label = {"labeler": "kim", "score": score}
            traffic.ok(client.post(f"/v1/deployments/{id}/labels", json=label))
    assert trial.arms(registry, registry.find(2)) == (
        trial.Arm("Version 2", 3, 2, caught=1, false_rollbacks=1, missed=0, unlabelled_rollbacks=0),
        trial.Arm("The champion", 1, 1, 1, 0, 0, 0),
    )
    assert "more mistakes in its trial" in brief(registry, registry.find(2)).recommendation
    assert "(1 rightly, 1 wrongly" in rollwatch("models", "show", 2, "--home", home.home).out

    shown = trial.arms(registry, registry.find(2))
    for share in (0.5, 0):
        traffic.ok(client.post("/v1/models/model/2/trial", json={"share": share, "reason": "r"}))
    traffic.play(client, "between", rollout_of("cart"))
    registry.set_trial(2, 1, by="kim", why="once more")
    assert trial.arms(registry, registry.find(2)) == shown

    traffic.ok(client.post("/v1/models/model/2/reject", json={"reason": "too jumpy"}))
    assert traffic.read(client, "open")["model_version"] == "1"
    assert traffic.begin(client, "later", rollout_of("cart"))["model_version"] == "1"
    assert trial.arms(registry, registry.find(2))[1].rollouts == 2
    with pytest.raises(ConflictError, match="only the challenger"):
        registry.set_trial(2, 0.5, by="kim", why="again")


def test_a_trial_ends_when_its_version_is_superseded(home, add_challenger, rollwatch):
    def models(*words):
        return rollwatch("models", *words, "--home", home.home)

    add_challenger(home.settings)
    assert "needs --share" in models("trial").err
    assert "Did you mean 'cart'?" in models("trial", "--services", "catr").err
    assert "it judges 25 % of new rollouts" in models("trial", "--share", 0.25).out
    assert models("show", "challenger", "--json").json["trial"]["until"] is None
    add_challenger(home.settings)
    assert "test superseded version 2" in models("promote").err
    assert models("show", 2, "--json").json["trial"]["until"]
    assert models("show", 3).status == models("promote").status == 0
