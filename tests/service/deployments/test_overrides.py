import json
import time

import pytest

from rollwatch.cli.main import main
from rollwatch.core.records import Label
from rollwatch.settings import Settings
from rollwatch.store import feedback, overrides
from tests.support import service_traffic as traffic
from tests.support.connected import rollout_of
from tests.support.console_pages import TOKENS
from tests.support.served import served

BAD = traffic.made_up(faulty=True)


def override(client, id, **body):
    return client.post(f"/v1/deployments/{id}/override", json={"reason": "known"} | body)


@pytest.fixture
def client(replica):
    client = replica()
    traffic.enforce(client)
    assert traffic.play(client, "first", BAD, scope={"revision": "v2"})["action"] == "rollback"
    return client


def test_it_covers_the_revision_on_every_replica_until_it_expires(client, replica, monkeypatch):
    other = replica()
    traffic.begin(other, "beside", BAD, scope={"revision": "v2"})
    said = traffic.ok(override(client, "first", hours=1, by="dana", label_normal=True))
    assert (said["verdict"], said["action"], said["override"]["by"]) == ("rollback", "pass", "dana")
    assert feedback.labels(client.app.state.engine.database) == [Label("first", "dana", 0)]
    assert traffic.send(other, "beside", traffic.points(BAD))["action"] == "pass"
    assert traffic.play(other, "retry", BAD, scope={"revision": "v2"})["action"] == "pass"
    assert traffic.play(other, "next", BAD, scope={"revision": "v3"})["override"] is None
    later = time.time() + 3601
    monkeypatch.setattr(time, "time", lambda: later)
    assert traffic.read(other, "beside")["action"] == "rollback"
    assert traffic.begin(other, "late", BAD, scope={"revision": "v2"})["override"] is None


def test_it_can_be_ended_and_is_audited_once(client):
    override(client, "first", by="dana")
    override(client, "first", by="dana")
    ending = "/v1/deployments/first/end-override"
    assert traffic.ok(client.post(ending, json={"by": "kim"}))["action"] == "rollback"
    assert client.post(ending).status_code == 409
    (entry,) = traffic.ok(client.get("/v1/overrides"))["overrides"]
    assert (entry["by"], entry["reason"], entry["ended_by"]) == ("dana", "known", "kim")


@pytest.mark.parametrize(
    ("id", "body", "status"),
    [("first", {"reason": " "}, 422), ("first", {"hours": 1000}, 422), ("none", {}, 404)],
)
def test_a_refused_one_changes_nothing(client, id, body, status):
    assert override(client, id, label_normal=True, **body).status_code == status
    database = client.app.state.engine.database
    assert overrides.trail(database) == feedback.labels(database) == []


def test_the_command_overrides_and_lists(client, tmp_path, capsys):
    home = ["--home", str(tmp_path / "home")]
    assert main(["override", "first", *home]) == 2
    assert main(["override", "first", "--reason", "known", "--by", "dana", *home]) == 0
    assert "every attempt at this revision passes until" in capsys.readouterr().out
    assert traffic.read(client, "first")["action"] == "pass"
    assert main(["override", "first", "--end", "--by", "kim", *home]) == 0
    capsys.readouterr()
    assert main(["override", "--json", *home]) == 0
    assert json.loads(capsys.readouterr().out)["overrides"][0]["ended_by"] == "kim"


def test_the_command_reaches_a_service_with_its_token(tmp_path, monkeypatch, capsys):
    token = TOKENS["dana"]["token"]
    tokens = {"dana": {"token": token, "roles": ["score", "override"]}}
    monkeypatch.setenv("ROLLWATCH_TOKEN", token)
    with served(Settings(home=tmp_path / "far", service={"tokens": tokens})) as far:
        traffic.begin(far, "d", BAD)
        url = str(far.base_url)
        command = ["override", "d", "--url", url, "--reason", "known", "--by", "kim", "--json"]
        assert main([*command, "--label-normal"]) == 2
        assert main(command) == 0
    said = json.loads(capsys.readouterr().out)
    assert said["override"]["by"] == "dana" and "dana said" in said["situation"]["notes"][0]


def test_an_expected_change_is_given_at_the_opening(replica):
    client, heavier = replica(), rollout_of("shop", cpu_cores=2.2)
    assert traffic.play(client, "plain", heavier)["verdict"] == "rollback"
    assert (
        traffic.play(client, "told", heavier, expected_change="cpu +150%")["verdict"] == "healthy"
    )
    refused = client.put("/v1/deployments/d", json=traffic.opening(heavier, expected_change="more"))
    assert refused.status_code == 422 and "cpu +60%" in refused.text


def test_a_renamed_metric_keeps_its_past(replica):
    client = replica()
    traffic.begin(client, "d", BAD, expected_change="latency_ms -> http_ms")
    sent = [
        one | {"metric": one["metric"].replace("latency", "http")} for one in traffic.points(BAD)
    ]
    said = traffic.send(client, "d", sent)
    assert (said["verdict"], said["evidence"][0]["metric"]) == ("rollback", "latency_ms")
