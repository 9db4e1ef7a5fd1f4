"""Every home that a release has made must open whole, and its bundles must keep their scores."""

import json

import pytest
from fastapi.testclient import TestClient

from rollwatch.cli.main import main
from rollwatch.service.app import create_app
from rollwatch.settings import Settings
from rollwatch.store import feedback
from tests.releases.keep_home import HOMES, contents, observe, served
from tests.support.console_pages import counts_on, get, text_of
from tests.support.servers import wait_for
from tests.support.service_traffic import made_up, ok, play, read

# These read the evidence of today's judge, and not that of the judge they were trained with.
ON_EVIDENCE = {("0.2.0", "model 1")}
BEFORE_THE_TIMELINE = ("0.1.0", "0.2.0")


@pytest.mark.parametrize(("release", "serving"), [("0.1.0", "1"), ("0.2.0", None), ("0.3.0", "1")])
def test_an_old_home_opens_and_scores_as_it_did(release, serving, tmp_path):
    home, expected = tmp_path / "home", json.loads((HOMES / f"{release}.json").read_text())
    assert main(["restore", str(HOMES / f"{release}.tar.gz"), "--home", str(home)]) == 0
    assert main(["doctor", "--home", str(home)]) == 0
    assert contents(home) == {
        name: pytest.approx(values, rel=1e-4, abs=0.2 if (release, name) in ON_EVIDENCE else 1e-6)
        for name, values in expected["contents"].items()
    }
    # However long ago the rollout was opened, it must not expire before it is looked at.
    settings = Settings(home=home).changed(service={"expire_seconds": 10**10})
    with TestClient(app := create_app(settings)) as client:
        assert "served" not in expected or served(client) == expected["served"]
        verdict = observe(client, 3, 50)
        assert (verdict["steps"], verdict["model_version"]) == (4, serving)
        assert verdict["verdict"] == "healthy" and 0 < verdict["score"] < verdict["threshold"]
        assert [one.score for one in feedback.labels(app.state.engine.database)] == [1]
        page = text_of(get(client, "deployment", id=verdict["deployment_id"]))
        assert "the rollout goes on" in page
        assert ("were not recorded" in page) == (release in BEFORE_THE_TIMELINE)
        counts = counts_on(client, "overview", "services", "data", "review?version=1")
        findings = client.get(next(link for link in counts if "findings" in link))
        assert "What validation found" in findings.text and "not on record" not in findings.text


@pytest.mark.parametrize(("release", "champions"), [("0.1.0", ["2"]), ("0.2.0", ["1", "2"])])
def test_an_old_home_serves_and_can_be_reverted_to_the_built_in_judge(
    release, champions, rollwatch, replica, tmp_path
):
    def models(*words):
        said = rollwatch("models", *words, "--home", home, "--by", "dana")
        assert said.status == 0, said.err
        client.app.state.engine.models.refresh()
        return said.out

    def disaster(id):
        verdict = play(client, id, made_up(faulty=True, step_seconds=300))
        return verdict["model_version"], verdict["verdict"]

    home = tmp_path / "kept"
    assert rollwatch("restore", HOMES / f"{release}.tar.gz", "--home", home).status == 0
    client = replica(Settings(home=home))
    # So that each kept bundle has served: the gates refused some, and one still waited.
    for version in champions:
        models("promote", version, "--force")
    assert ok(client.get("/readyz"))["detector_version"] == "1"
    assert disaster("second") == ("2", "rollback")
    models("revert")
    assert disaster("first") == ("1", "rollback")
    assert play(client, "open", made_up(steps=1, step_seconds=300))["model_version"] == "1"

    assert models("revert") == "The built-in judge is in service now.\n"
    assert models("revert", "--kind", "detector") == "No detector is in service now.\n"
    serving = ok(client.get("/v1/models/serving"))
    assert serving == {"model_version": None, "detector_version": None, "problems": []}
    wait_for(lambda: read(client, "open")["judged_by"] == "rule", "the open rollout")
    assert disaster("built-in") == (None, "rollback")
    assert play(client, "good", made_up(step_seconds=300))["verdict"] == "healthy"
    assert rollwatch("doctor", "--home", home).status == 0


def test_a_version_of_the_last_release_is_shown_reviewed_and_promoted(rollwatch, tmp_path):
    def models(*words):
        said = rollwatch("models", *words, "--home", home, "--json")
        assert said.status == 0, said.err
        return said.json

    home = tmp_path / "kept"
    assert rollwatch("restore", HOMES / "0.2.0.tar.gz", "--home", home).status == 0
    assert models("show", 2)["review"]["gates"]
    models("promote", 1, "--force")
    review = models("review", 2)["review"]
    assert {"gross_faults", "cost_against_champion"} <= {one["name"] for one in review["gates"]}
    assert review["added"].startswith("Training") and review["champion_gates"]
    assert models("promote", 2, "--force")["status"] == "champion"
