import html
import re
import time

import pytest
from fastapi.testclient import TestClient

from rollwatch.service.app import create_app
from rollwatch.settings import Settings
from rollwatch.store import feedback
from tests.support import service_traffic as traffic
from tests.support.console_pages import get, proof_in, text_of

TOKENS = {
    name: {"token": f"the-secret-of-the-{name}", "roles": roles}
    for name, roles in {"reader": [], "labeler": ["label"], "ci": ["score", "read"]}.items()
}
LABEL = {"id": "d1", "score": 3}
FORMS = {
    "false-alarm": {"service": "shop", "start": 0},
    "label": LABEL,
    "mark": {
        "service": "shop",
        "start": traffic.START,
        "end": traffic.START + 60,
        "kind": "incident",
    },
    "unmark": {"service": "shop", "mark": 1},
    "decide": {"kind": "model", "version": 1, "decision": "reject", "reason": "no"},
}


@pytest.fixture
def open_client(replica):
    client = replica()
    traffic.play(client, "d1", traffic.made_up(steps=3))
    return client


@pytest.fixture
def guarded(open_client, replica):
    return replica(service={"tokens": TOKENS})


def log_in(client, name, **fields):
    form = {"token": TOKENS[name]["token"], "proof": proof_in(get(client, "login")), **fields}
    return client.post("/console/login", data=form, follow_redirects=False)


def post(client, action, **options):
    proof = proof_in(get(client, "deployment", id="d1"))
    return client.post(f"/console/{action}", data=FORMS[action] | {"proof": proof}, **options)


def stored(client):
    database = client.app.state.engine.database
    return feedback.labels(database) + feedback.marks(database)


def is_logged_in(client):
    return client.get("/console/", follow_redirects=False).status_code == 200


def test_every_route_but_the_login_needs_a_token(guarded):
    console = next(
        route.app for route in guarded.app.routes if getattr(route, "name", "") == "console"
    )
    routes = [
        (method, address)
        for address, methods in console.openapi()["paths"].items()
        for method in methods
        if address not in ("/login", "/login/unsent", "/logout", "/charts/{name}")
    ]

    assert len(routes) > 12
    for method, address in routes:
        response = guarded.request(method, f"/console{address}", follow_redirects=False)
        assert response.headers["location"].startswith("/console/login"), address


def test_every_form_is_kept_through_a_login_and_not_acted_on(guarded):
    console = next(one.app for one in guarded.app.routes if getattr(one, "name", "") == "console")
    sent = {"reason": "a & b", "metrics": ["x", "y"], "seen": "7", "empty": ""}

    def fields(response):
        found = re.findall(r'<input[^>]* name="(\w+)" value="([^"]*)"', response.text)
        return [(name, html.unescape(value)) for name, value in found]

    assert len(console.state.forms) > 12
    for action in console.state.forms:
        guarded.cookies.clear()
        asked = guarded.post(f"/console{action}", data=sent)
        assert "a+%26+b" not in str(asked.url)
        login = dict(fields(asked)) | {"token": TOKENS["labeler"]["token"]}
        shown = guarded.post("/console/login", data=login)
        assert f'action="/console{action}"' in shown.text
        kept = [
            ("empty", ""),
            ("metrics", "x"),
            ("metrics", "y"),
            ("reason", "a & b"),
            ("seen", "7"),
        ]
        assert sorted(one for one in fields(shown) if one[0] != "proof") == kept


def test_a_kept_form_never_leads_away(guarded):
    unsent = "action=https://other.test/console/label&back=/console/&reason=x"

    assert log_in(guarded, "reader", unsent=unsent).headers["location"] == "/console/"


def test_a_login_with_another_browsers_proof_logs_nobody_in(guarded):
    assert "out of date" in log_in(guarded, "reader", proof="0").text
    assert not is_logged_in(guarded)


def test_no_page_is_stored_but_its_styles_are(open_client):
    assert open_client.get("/console/").headers["cache-control"] == "no-store"
    assert "no-cache" in open_client.get("/console/static/console.css").headers["cache-control"]


def test_a_login_returns_to_the_page_and_its_cookie_holds_no_token(guarded):
    assert "next=%2Fconsole%2Fdeployment%3Fid%3Dd1" in str(
        guarded.get("/console/deployment?id=d1").url
    )

    response = log_in(guarded, "reader", next="/console/deployment?id=d1")

    assert response.headers["location"] == "/console/deployment?id=d1"
    cookie = response.headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=lax" in cookie and "secret" not in cookie
    guarded.post("/console/logout", data={"proof": proof_in(get(guarded))})
    assert not is_logged_in(guarded)


@pytest.mark.parametrize(
    "next", ["//other.test/", "https://other.test/console/", "/console/\r\nA: b"]
)
def test_a_login_never_leads_away(guarded, next):
    assert log_in(guarded, "reader", next=next).headers["location"] == "/console/"


def test_a_wrong_token_is_refused(guarded):
    form = {"token": "not-one-of-the-tokens", "proof": proof_in(get(guarded, "login"))}

    assert guarded.post("/console/login", data=form).status_code == 401
    assert not is_logged_in(guarded)


def test_a_login_holds_on_other_replicas_until_it_is_changed_replaced_or_old(
    guarded, replica, monkeypatch
):
    log_in(guarded, "reader")
    login = guarded.cookies["rollwatch_login"]

    def accepted(cookie, tokens=TOKENS):
        other = replica(service={"tokens": tokens})
        other.cookies["rollwatch_login"] = cookie
        return is_logged_in(other)

    assert accepted(login)
    assert not accepted(login.replace("reader", "labeler"))
    assert not accepted(login, {"reader": {"token": "a-secret-that-replaces-it"}})
    tomorrow = time.time() + 86_400
    monkeypatch.setattr("rollwatch.service.console.access.time.time", lambda: tomorrow)
    assert not accepted(login)


@pytest.mark.parametrize("name", ["reader", "ci"])
def test_a_token_without_the_role_changes_nothing(guarded, name):
    log_in(guarded, name)

    assert "needs the role label" in text_of(get(guarded, "deployment", id="d1"))
    assert [post(guarded, action).status_code for action in FORMS] == [403] * len(FORMS)
    assert not stored(guarded)


def test_a_labeler_labels_and_marks_but_does_not_decide(guarded):
    log_in(guarded, "labeler")

    assert [post(guarded, action).status_code for action in ("label", "mark")] == [200, 200]
    assert post(guarded, "decide").status_code == 403
    label, mark = stored(guarded)
    assert (label.labeler, mark.by) == ("labeler", "labeler")


def test_with_no_tokens_a_form_still_needs_this_browsers_proof(open_client, replica):
    anothers = proof_in(get(replica(), "deployment", id="d1"))
    get(open_client)

    for action, form in FORMS.items():
        for proof in ("", anothers):
            response = open_client.post(f"/console/{action}", data=form | {"proof": proof})
            assert response.status_code == 403
        for headers in ({"Origin": "https://other.test"}, {"Sec-Fetch-Site": "same-site"}):
            assert post(open_client, action, headers=headers).status_code == 403
    assert not stored(open_client)
    assert post(open_client, "label").status_code == 200


def test_on_loopback_a_page_is_not_served_under_another_name(tmp_path):
    app = create_app(Settings(home=tmp_path), loopback_names=True)

    with TestClient(app, base_url="http://127.0.0.1") as client:
        assert client.get("/console/", headers={"Sec-Fetch-Site": "cross-site"}).status_code == 200
        assert client.get("/console/", headers={"Host": "rebound.test"}).status_code == 403


@pytest.mark.parametrize("page", ["", "nowhere", "static/console.js", "charts/bokeh.min.js"])
def test_every_answer_forbids_foreign_and_inline_scripts(open_client, page):
    policy = open_client.get(f"/console/{page}").headers["content-security-policy"]

    assert "default-src 'none'; script-src 'self';" in policy and "frame-ancestors 'none'" in policy


@pytest.mark.parametrize("page", ["charts/compiler.js", "charts/..", "static/%2e%2e/routes.py"])
def test_no_other_file_is_served(replica, page):
    assert replica().get(f"/console/{page}".replace("..", "%2e%2e")).status_code == 404
