"""Bad requests, limits and tokens."""

import json

import pytest
from fastapi.testclient import TestClient

from rollwatch.cli.main import main
from rollwatch.errors import InputError
from rollwatch.service.app import create_app
from rollwatch.service.http.auth import Tokens
from rollwatch.service.server import check_exposure
from rollwatch.settings import Settings
from rollwatch.settings.service import Token
from tests.support.service_traffic import (
    START,
    begin,
    finish,
    made_up,
    ok,
    opening,
    points,
    read,
    send,
)

POINT = {"service": "shop", "metric": "latency_ms", "timestamp": START, "value": 1}
TOKENS = {
    role: {"token": f"{role}-secret-0123456789", "roles": [role]}
    for role in ("score", "label", "override", "promote")
}


def bearing(role):
    return {"Authorization": f"Bearer {TOKENS[role]['token']}"}


def test_a_bad_point_is_named_and_stores_nothing_of_its_request(replica):
    client, rollout = replica(), made_up()
    begin(client, "d", rollout)
    for change, named in [
        ({"value": float("nan")}, "null marks a gap"),
        ({"value": "12"}, "points.36.value"),
        ({"value": True}, "points.36.value"),
        ({"timestamp": "yesterday"}, "'yesterday' is not a time. Use ISO 8601"),
        ({"timestamp": 10**40}, "is not ISO 8601"),
        ({"timestamp": START + 10**8}, "service.limits.steps"),
        ({"timestamp": 0}, "more than a week before"),
        ({"service": "other"}, "'other' is not one of the deployment's services"),
        ({"metric": "a\0b"}, "control characters"),
    ]:
        body = json.dumps({"points": [*points(rollout), POINT | change]})
        refusal = client.post("/v1/deployments/d/observations", content=body)
        assert refusal.status_code == 422
        assert named in refusal.json()["detail"]
    assert read(client, "d")["steps"] == 0
    assert send(client, "d", points(rollout, range(2)))["steps"] == 2


def test_a_bad_opening_is_named_and_opens_nothing(replica):
    client, body = replica(), opening(made_up(history=3))
    for content, named in [
        (json.dumps(body | {"services": []}), "services"),
        (json.dumps(body | {"services": ["other"]}), "'shop' is not one of"),
        (json.dumps(body | {"step_seconds": 0}), "step_seconds"),
        (json.dumps(body | {"step_seconds": 1.5}), "step_seconds"),
        (json.dumps(body | {"histroy": []}), "histroy: there is no such field"),
        (json.dumps(body | {"services": ["\ud800"]}), "JSON"),
        (json.dumps(body)[:-9], "JSON"),
        ("[" * 100_000, "JSON"),
        ("", "services"),
    ]:
        refusal = client.put("/v1/deployments/d", content=content)
        assert refusal.status_code == 422
        assert named in refusal.json()["detail"]
    assert client.get("/v1/deployments/d").status_code == 404


@pytest.mark.parametrize("score", [4, -2, 1.5, "3", None, True])
def test_a_label_is_a_whole_number_from_minus_one_to_three(replica, score):
    client = replica()
    begin(client, "d", made_up())
    answer = client.post("/v1/deployments/d/labels", json={"labeler": "ana", "score": score})
    assert answer.status_code == 422


def test_a_large_body_gets_413_whether_or_not_it_declares_its_length(replica):
    client = replica(service={"limits": {"body_megabytes": 0.01}})
    for content in (b" " * 20_000, iter([b" " * 6000] * 3)):
        refusal = client.put("/v1/deployments/d", content=content)
        assert refusal.status_code == 413
        assert "body_megabytes" in refusal.json()["detail"]


def test_too_many_series_get_422_at_opening_and_later(replica):
    client, body = replica(service={"limits": {"series": 3}}), opening(made_up())
    more = body | {"history": [*body["history"], body["history"][0] | {"metric": "fourth"}]}
    assert "service.limits.series" in client.put("/v1/deployments/d", json=more).json()["detail"]
    ok(client.put("/v1/deployments/d", json=body))
    batch = {"points": [POINT | {"metric": "fourth"}]}
    assert client.post("/v1/deployments/d/observations", json=batch).status_code == 422


def test_a_small_body_cannot_claim_gigabytes(replica):
    history = [
        {"service": "shop", "metric": str(name), "start": 0, "values": [1]} for name in range(900)
    ]
    body = {"services": ["shop"], "start": START, "step_seconds": 1, "history": history}
    refusal = replica().put("/v1/deployments/d", json=body)
    assert refusal.status_code == 422
    assert "service.limits.points" in refusal.json()["detail"]


def test_one_deployment_too_many_gets_429_until_another_finishes(replica):
    first, second = (replica(service={"limits": {"open_deployments": 1}}) for _ in range(2))
    begin(first, "a", made_up())
    refusal = second.put("/v1/deployments/b", json=opening(made_up()))
    assert (refusal.status_code, refusal.headers["Retry-After"]) == (429, "5")
    begin(second, "a", made_up())
    finish(first, "a")
    begin(second, "b", made_up())


def test_every_route_needs_a_token_and_every_change_its_role(replica):
    client = replica(service={"tokens": TOKENS})
    for path, methods in ok(client.get("/openapi.json"))["paths"].items():
        if not path.startswith("/v1/") or path.startswith(("/v1/argo", "/v1/flagger")):
            continue
        url = path.format(id="d", service="s", kind="model", version=1, token="wrong")
        if "{token}" in path:
            assert client.post(url, headers=bearing("score")).status_code == 401
            continue
        needed = "label" if path.endswith(("/labels", "/strike", "/restore")) else "score"
        needed = "promote" if path.startswith(("/v1/mode", "/v1/meanings")) else needed
        if path.startswith("/v1/labels"):
            needed = "label" if path.endswith("/scoring") else "promote"
        allowed = ("override", "promote") if path.endswith("override") else (needed,)
        own = path.startswith(("/v1/deployments", "/v1/timeline"))
        for method in methods:
            for headers in ({}, {"Authorization": "Bearer wrong"}):
                assert client.request(method, url, headers=headers).status_code == 401, path
            for role in TOKENS:
                status = client.request(method, url, headers=bearing(role)).status_code
                assert status != 401
                if method == "get":
                    refused = role == "score" and not own
                else:
                    # A watch takes `score` and one more role.
                    refused = role not in allowed or path.startswith("/v1/services")
                assert (status == 403) == refused, (path, role)
    for path in ("/healthz", "/readyz", "/metrics"):
        assert client.get(path).status_code == 200


def test_a_token_may_come_from_a_file_and_must_be_long(tmp_path):
    (tmp_path / "token").write_text("0123456789abcdef\n")
    tokens = Tokens({"ci": Token(token_file=tmp_path / "token", roles=("score",))})
    assert tokens.caller("0123456789abcdef", "score").name == "ci"
    with pytest.raises(InputError, match=r"service\.tokens\.ci: a token needs 16"):
        Tokens({"ci": Token(token="")})
    with pytest.raises(InputError, match="absent"):
        Tokens({"ci": Token(token_file=tmp_path / "absent")})


def test_it_listens_beyond_loopback_only_with_tokens_or_leave():
    with pytest.raises(InputError, match="with no tokens"):
        check_exposure(Settings(), "0.0.0.0")
    assert check_exposure(Settings(), "127.0.0.1")
    assert not check_exposure(Settings(service={"tokens": TOKENS}), "0.0.0.0")
    assert not check_exposure(Settings(service={"allow_unauthenticated": True}), "0.0.0.0")


def test_a_port_that_cannot_be_had_is_one_message(tmp_path, capsys):
    assert main(["serve", "--home", str(tmp_path), "--port", "70000"]) == 2
    assert "cannot listen on 127.0.0.1, port 70000" in capsys.readouterr().err


def test_pages_of_other_sites_cannot_use_an_open_service(tmp_path):
    app, body = create_app(Settings(home=tmp_path), loopback_names=True), {"mode": "enforce"}
    with TestClient(app, base_url="http://localhost:8000") as client:
        for headers in (
            {"Origin": "https://shop.example"},
            {"Sec-Fetch-Site": "cross-site"},
            {"Host": "shop.example:8000"},
        ):
            assert client.put("/v1/modes", json=body, headers=headers).status_code == 403
        assert (
            ok(client.get("/v1/modes", headers={"Sec-Fetch-Site": "cross-site"}))["changes"] == []
        )
        ok(client.put("/v1/modes", json=body, headers={"Origin": "http://localhost:8000"}))


@pytest.mark.parametrize("id", ["a%00b", "x" * 257])
def test_points_for_an_impossible_id_are_refused_as_any_other_request_is(replica, id):
    client = replica()
    refusal = client.post(f"/v1/deployments/{id}/observations", json={"points": []})
    assert refusal.status_code == 422
    assert refusal.json() == client.post(f"/v1/deployments/{id}/finish").json()


def test_json_sent_to_an_adapter_as_a_form_is_told_its_type(replica):
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    refusal = replica().post("/v1/argo/measure", content='{"name": "shop"}', headers=headers)
    assert refusal.status_code == 422
    assert "Content-Type: application/json" in refusal.json()["detail"]
