"""People read the memory, strike from it, and see what a label forgives before they give it."""

from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from rollwatch.client import Client
from rollwatch.lake import revisions
from rollwatch.steps.remembering import remember
from tests.service.console.test_browser import chart_of, drawn
from tests.service.console.test_on_call import at_once
from tests.support.canaries import between, release
from tests.support.connected import rollout_of
from tests.support.console_pages import button, fits_a_phone, get, text_of
from tests.support.habit_fleet import SLOW_START, habit_fleet
from tests.support.served import served
from tests.support.service_traffic import finish, ok

FLEET = habit_fleet()
HABIT = "latency_p50_ms is about 3 times as high in the first 12 min, and then settles."


def later(service="jvm", hours=1, **changes):
    rollout = rollout_of(service, weight=0.2, **changes)
    return replace(rollout, first_slot=FLEET.deployments[-1].end // 60 + 60 * hours)


@pytest.fixture
def filled(settings):
    remember(FLEET, settings, "folder")
    return settings


def rounded(text):
    return text.replace("3.1 times", "3 times").replace("2.9 times", "3 times")


def test_the_page_lists_the_memory_and_one_strike_takes_a_label_out(page, site, filled):
    api = site()
    api.visit("service?name=jvm")
    expect(page.locator("#memory h2")).to_have_text("7 good releases remembered")
    assert HABIT in rounded(page.locator("#habits").inner_text())
    rows = page.locator("#memory tbody tr")
    expect(rows.filter(has_text="jvm-7")).to_contain_text("ana called it faulty")
    expect(rows.filter(has_text="jvm-3")).to_contain_text("its outcome is rolled_back")
    label = rows.filter(has_text="jvm-4")
    expect(label).to_contain_text("Forgives cpu_cores about 2.")
    assert at_once(api, "before", later(cpu_cores=2.2))["verdict"] != "rollback"

    label.get_by_text("Strike", exact=True).click()
    fits_a_phone(page)
    label.get_by_label("Why").fill("<b>a leak")
    label.get_by_label("Your name").fill("bo")
    button(label, "Strike it out").click()
    expect(label).to_contain_text("bo struck it out: <b>a leak")
    assert at_once(api, "after", later(hours=2, cpu_cores=2.2))["verdict"] == "rollback"

    label.get_by_text("Restore", exact=True).click()
    button(label, "Restore it").click()
    expect(label).to_contain_text("ana called it normal")
    page.locator("#strikes summary").click()
    expect(page.locator("#strikes li").first).to_contain_text("bo restored jvm-4")


def test_a_rollback_shows_the_band_and_what_normal_would_forgive(page, site, filled):
    api = site()
    at_once(api, "d", later(cpu_cores=4, **SLOW_START))
    finish(api, "d")
    api.visit("deployment?id=d")
    expect(page.locator(".legend")).to_contain_text("Good releases")
    drawn(chart := chart_of(page, "cpu_cores"))
    assert int(chart.get_attribute("data-remembered")) > 0
    for place in ("#forgives", "#override"):
        expect(page.locator(place)).to_contain_text("next releases: cpu_cores about 4")
    expect(page.locator("#forgives")).not_to_contain_text("latency")
    fits_a_phone(page)

    api.visit("label?id=d")
    expect(page.locator("#forgives p")).to_be_hidden()
    page.locator("#forgives summary").click()
    expect(page.locator("#forgives p")).to_contain_text("cpu_cores about 4")
    page.locator("#label-form button[value='0']").click()
    expect(page.locator("body")).to_contain_text("That forgives cpu_cores about 4")


@pytest.mark.parametrize("id", ["served", "jvm-8"])
def test_the_band_is_in_the_metrics_own_unit(id, replica, filled):
    revisions.ingest(FLEET, filled, source="files")
    client = replica(filled)
    at_once(client, "served", later(**SLOW_START))
    names = sorted(one.metric for one in release().series)
    query = {"id": id, "from": 0, "to": 2**33}
    p50, errors = (
        ok(client.get("/console/deployment/series", params=query | {"series": row}))[0]
        for row in map(names.index, ("latency_p50_ms", "error_rate"))
    )
    for chart, ages, level in ((p50, slice(5, 11), 105), (p50, slice(17, 20), 35)):
        low, high = (np.array(chart["good"][side][ages]) for side in ("low", "high"))
        assert (0.8 * level < low).all() and (low < level).all()
        assert (level < high).all() and (high < 1.25 * level).all()
    assert p50["forgiven_up"]["value"][5] == pytest.approx(1.25 * 105, rel=0.1)
    assert p50["forgiven_up"]["value"][19] is None
    assert min(errors["good"]["low"]) >= 0 and 0.0015 < max(errors["good"]["high"]) < 0.006


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({}, "forgives nothing for now"),
        ({"error_rate": 0.3}, "forgives nothing. A guard stopped it"),
        (
            {"error_rate": between(0, 4, 0.04, 0), "volume": 10**6},
            "error_rate about 4 percentage points higher, in the first 4 min.",
        ),
    ],
)
def test_what_a_label_would_forgive_is_said_before_it_is_given(changes, said, replica):
    client = replica()
    at_once(client, "a/b", release(**changes))
    before = ok(client.get("/v1/memory/a/b"))
    assert said in before["normal_label"]
    assert said in text_of(get(client, "deployment", id="a/b"))
    given = ok(client.post("/v1/deployments/a/b/labels", json={"labeler": "ana", "score": 0}))
    assert given["forgives"] == before["normal_forgives"]
    disputed = ok(client.post("/v1/deployments/a/b/labels", json={"labeler": "bo", "score": 3}))
    assert disputed["forgives"] == []


def test_reading_needs_read_and_a_strike_needs_label_and_bears_its_token(replica, filled):
    tokens = {
        role: {"token": f"{role}-secret-0123456789", "roles": [role]}
        for role in ("score", "read", "label")
    }
    client = replica(filled, service={"tokens": tokens})

    def ask(role, path, body=None):
        headers = {"Authorization": f"Bearer {tokens[role]['token']}"}
        return client.request("POST" if body else "GET", path, json=body, headers=headers)

    for path in ("/v1/memory", "/v1/memory/jvm-4"):
        assert [ask(role, path).status_code for role in tokens] == [403, 200, 200]
    for action in ("strike", "restore"):
        path, body = f"/v1/memory/jvm-4/{action}", {"reason": action, "by": "someone else"}
        assert [ask(role, path, body).status_code for role in tokens] == [403, 403, 200]
    [jvm] = ok(ask("read", "/v1/memory?service=jvm"))["services"]
    trail = [(one["action"], one["by"], one["reason"]) for one in jvm["strikes"]]
    assert trail == [("restored", "label", "restore"), ("struck", "label", "strike")]
    assert ask("label", "/v1/memory/jvm-4/strike", {"reason": " "}).status_code == 422
    assert ask("label", "/v1/memory/nope/strike", {"reason": "x"}).status_code == 404
    assert ask("read", "/v1/memory?service=nope").status_code == 404


@pytest.mark.parametrize("remote", [False, True])
def test_the_commands_say_the_same_at_home_and_through_a_service(remote, rollwatch, filled):
    with served(filled) as api:
        where = ("--url", api.base_url) if remote else ("--home", filled.home)

        def out(*words):
            said = rollwatch(*words, *where)
            assert said.status == 0, said.err
            return " ".join(said.out.split())

        assert "go 9 7 1 0 0 jvm 9 7 1 0 2" in out("memory", "list")
        assert HABIT in rounded(out("memory", "list", "jvm"))
        assert "jvm-4 of jvm is remembered: ana called it normal." in out("memory", "show", "jvm-4")
        struck = out("memory", "strike", "jvm-4", "--reason", "a leak", "--by", "bo")
        assert struck == "jvm-4 of jvm is not remembered: bo struck it out: a leak."
        assert "while the release is struck out" in out("memory", "show", "jvm-4")
        assert "is remembered" in out("memory", "restore", "jvm-4")
        assert rollwatch("memory", "show", "nope", *where).status == 2

        at_once(api, "d", later(cpu_cores=4))
        finish(api, "d")
        assert "cpu_cores about 4" in out("override", "d", "--reason", "it is fine")
        with Client(str(api.base_url)) as client:
            assert "cpu_cores about 4" in client.normal_label("d")
