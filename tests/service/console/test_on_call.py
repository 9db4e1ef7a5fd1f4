"""The pages for whoever is on call, and the faults that they once had, in a real browser."""

import re
from dataclasses import replace

import httpx
from playwright.sync_api import expect

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Incident, Label
from rollwatch.evaluation.pages import write_page
from rollwatch.lake import revisions
from rollwatch.steps.inputs import from_service
from rollwatch.store import feedback, modes, readings
from tests.meaning import cases
from tests.service.console.test_browser import chart_of, drawn, press
from tests.support import service_traffic as traffic
from tests.support.canaries import between
from tests.support.connected import CHAIN, dataset_of, rollout_of, rollouts
from tests.support.console_pages import TOKENS, button, fits_a_phone
from tests.support.servers import wait_for

FAILING = {"error_rate": 0.2}


def at_once(api, id, rollout, **extra):
    traffic.begin(api, id, rollout, **extra)
    stable = [] if rollout.control is None else traffic.points(rollout, None, rollout.control)
    return traffic.send(api, id, traffic.points(rollout), control=stable)


def log_in(page, api, name):
    api.visit()
    page.get_by_label("Token").fill(TOKENS[name]["token"])
    button(page, "Log in").click()
    expect(button(page, "Log out")).to_be_visible()


def test_an_empty_console_leads_to_a_first_verdict(page, site, settings):
    api = site()
    api.visit("overview")
    expect(page.locator("#backtest")).to_contain_text("no past rollouts")
    api.visit()
    expect(page.locator("#first-steps")).to_contain_text(f"--url {api.base_url}")
    fits_a_phone(page)
    button(page, "Judge a sample rollout").click()
    expect(page.locator("#situation")).to_contain_text("made-up sample")
    expect(page.locator("#verdict .lead")).to_contain_text(re.compile(r"error_rate .*\d %"))
    page.get_by_role("link", name="How to connect one").click()
    expect(page.locator("#first-steps")).to_contain_text("No real deployments yet")
    assert from_service(settings)["deployments_added"] == 0
    traffic.begin(api, "real", traffic.made_up())
    expect(page.locator("#first-steps")).to_have_count(0)
    expect(page.locator("#list tbody th")).to_contain_text(["real"])
    expect(page.locator("main")).not_to_contain_text("sample")


def test_from_a_held_rollout_to_its_culprit_and_an_override(page, site):
    api = site(dependencies=CHAIN)
    traffic.enforce(api)
    for name, one in rollouts(stock=FAILING, cart=FAILING, web=FAILING).items():
        at_once(api, f"{name}-7", one)
    api.visit("deployment?id=web-7")
    expect(page.locator("#situation")).to_contain_text("Look at stock-7 first")
    expect(page.locator(".calls .node .note")).to_have_text(
        ["this rollout", "rollout: waiting", "likelier culprit"]
    )
    expect(page.locator(".calls line")).to_have_count(2)
    fits_a_phone(page)
    page.locator(".calls a").last.click()
    expect(page.locator("#situation")).to_contain_text("to roll this release back")
    expect(page.locator("#warnings")).to_have_count(0)
    page.get_by_label("Why it should ship").fill("<b>known</b>")
    page.get_by_label("It passes for").select_option("1 hour")
    page.locator("#override").get_by_label("Your name").fill("dana")
    page.get_by_label("The rollback was false").check()
    button(page, "Ship this revision anyway").dblclick()
    expect(page.locator("#situation")).to_contain_text("dana said to ship this revision anyway")
    assert traffic.read(api, "stock-7")["action"] == "pass"
    assert feedback.labels(api.database) == [Label("stock-7", "dana", 0)]
    button(page, "End the override").click()
    expect(button(page, "Ship this revision anyway")).to_be_visible()
    api.visit("overview")
    expect(page.locator("#overrides li")).to_contain_text(["“<b>known</b>”"])
    expect(page.locator("#live-trend .legend")).to_contain_text("False rollbacks: 1")


def test_the_overview_runs_a_backtest_and_enforces_on_its_advice(page, site, settings):
    faults = {"error_rate": between(250, 260, 0.2, 0), "steps": 260}
    dataset = dataset_of({"cart": rollout_of("cart", **faults)})
    start = dataset.deployments[0].start
    releases = [
        Deployment(f"d{at}", ("cart",), start + 60 * at, start + 60 * (at + 10), outcome=outcome)
        for at, outcome in [*((20 * n, "succeeded") for n in range(12)), (250, "rolled_back")]
    ]
    revisions.ingest(replace(dataset, deployments=tuple(releases)), settings, source="test")
    api = site()
    readings.put(api.database, "drift", start, readings.Reading(0.5, 0.3, True, "cpu has drifted"))
    api.visit("overview")
    expect(page.locator("#drift")).to_contain_text("cpu has drifted")
    button(page, "Run the backtest").click()
    expect(page.locator("#backtest tbody tr")).to_contain_text("It stops 0 of 12 sound releases")
    assert page.locator("#backtest tbody tr").inner_text().count("It cannot see: routes") == 1
    expect(page.locator("#past-trend .legend")).to_contain_text("Caught faults: 1")
    fits_a_phone(page)
    button(page, "Enforce: cart").click()
    expect(button(page, "Observe: cart")).to_be_visible()
    assert modes.by_service(api.database) == {"": "observe", "cart": "enforce"}


def test_modes_are_switched_and_told_truly(page, site):
    api, bad = site(), rollout_of("checkout.shop", **FAILING)
    at_once(api, "earlier", bad)
    traffic.finish(api, "earlier")
    api.visit("services")
    page.get_by_label("One service").fill("checkout")
    button(page, "Set its mode").click()
    expect(page.locator("#warning")).to_contain_text("Did you mean 'checkout.shop'?")
    button(page, "Remove: checkout").click()
    button(page, "Enforce: checkout.shop").click()
    expect(button(page, "Observe: checkout.shop")).to_be_visible()
    fits_a_phone(page)
    api.visit()
    expect(page.locator("#standing")).to_contain_text("Observe mode, except checkout.shop")
    api.visit("deployment?id=earlier")
    expect(page.locator("#situation")).to_contain_text("it was only observed")

    traffic.begin(api, "now", bad)
    api.visit("deployment?id=now")
    expect(page).to_have_title("now: waiting · rollwatch")
    modes.set_mode(api.database, "service", "checkout.shop", None, "test", "")
    expect(page.locator("h1 ~ .badge")).to_have_text(["Live", "Observe mode"])
    traffic.send(api, "now", traffic.points(bad))
    expect(page).to_have_title("now: rollback · rollwatch")


def test_updates_arrive_and_disturb_nothing(page, site):
    api, rollout = site(), rollout_of("cart", error_rate=between(8, 99, 0.2, 0))
    for id in ("listed", "opened"):
        traffic.begin(api, id, rollout)
        traffic.send(api, id, traffic.points(rollout, range(8)))
    api.visit()
    row = page.locator("#row-listed")
    row.locator("td").first.dblclick(position={"x": 15, "y": 15})
    row.get_by_role("link").evaluate("(link) => link.focus()")
    row.locator("td").first.select_text()
    traffic.begin(api, "newer", replace(rollout, first_slot=rollout.first_slot + 1))
    traffic.send(api, "listed", traffic.points(rollout))
    expect(row).to_contain_text("Rollback")
    expect(page.locator("#list tbody tr").first).to_contain_text("newer")
    assert page.evaluate("getSelection().toString()").strip() == "cart"
    expect(row.get_by_role("link")).to_be_focused()

    api.visit("deployment?id=opened")
    drawn(chart_of(page, "Score"))
    button(page, "6 h").click()
    shown = page.locator("#shown").inner_text()
    page.get_by_text("other series").click()
    page.get_by_label("Your name").press_sequentially("half-ty")
    traffic.send(api, "opened", traffic.points(rollout))
    expect(page.locator("#leading h2")).to_have_text("Series at fault")
    expect(page.locator("#label-form").get_by_label("Your name")).to_be_focused()
    expect(page.locator("#label-form").get_by_label("Your name")).to_have_value("half-ty")
    expect(page.locator("#shown")).to_have_text(shown)
    expect(page.locator("details")).to_have_attribute("open", "")
    expect(chart_of(page, "error_rate")).to_have_count(1)
    chart_of(page, "error_rate").scroll_into_view_if_needed()
    expect(chart_of(page, "error_rate")).to_have_attribute("data-highest", re.compile(r"0\.2"))


def test_stable_pods_in_trouble_are_shown(page, site):
    api, slow = site(decision={"warmup_steps": 2}), {"latency_p99_ms": 4}
    at_once(api, "d", rollout_of("cart", weight=0.2, stable=slow, **slow))
    api.visit("deployment?id=d")
    expect(page.locator("#situation")).to_contain_text("with warnings")
    expect(page.locator("#warnings")).to_contain_text("the stable pods are in trouble")
    cells = page.locator("#checks tbody tr").first.locator("td.number").all_inner_texts()
    new, stable, usual = (float(text.removesuffix("\xa0ms")) for text in cells[:3])
    assert min(new, stable) > 3 * usual and cells[3] == "25\xa0%"
    chart = chart_of(page, "latency_p99_ms")
    drawn(chart)
    box = chart.locator(".plot").bounding_box()
    page.mouse.move(box["x"] + 0.9 * box["width"], box["y"] + 50)
    expect(chart.locator("output")).to_contain_text(", stable ")
    asked = {"id": "d", "series": "score", "from": 0, "to": 2**36}
    (scores,) = api.get("/console/deployment/series", params=asked).json()
    assert [value is None for value in scores["live"]["value"][:3]] == [True, True, False]


def test_a_login_ends_everywhere_and_owns_its_labels(page, site):
    api = site(service={"tokens": TOKENS})
    traffic.begin(api, "d", traffic.made_up())
    feedback.put_label(api.database, "d", "kim", 3, "kim")
    log_in(page, api, "dana")
    api.visit("deployment?id=d")
    expect(page.get_by_label("Your name")).to_have_count(0)
    forged = '<input id="forged" data-keep name="name" value="kim">'
    adding = "(form, field) => form.insertAdjacentHTML('beforeend', field)"
    page.locator("#label-form").evaluate(adding, forged)
    button(page, "Normal").click()
    expect(page.locator("#labels")).to_contain_text("dana 0")
    assert (
        api.post("/v1/deployments/d/labels", json={"labeler": "kim", "score": 0}).status_code == 403
    )
    assert feedback.labels(api.database) == [Label("d", "dana", 0), Label("d", "kim", 3)]
    cookies = {one["name"]: one["value"] for one in page.context.cookies()}
    with httpx.Client(base_url=site(service={"tokens": TOKENS}).base_url, cookies=cookies) as thief:
        assert thief.get("/console/").status_code == 200
        button(page, "Log out").click()
        expect(button(page, "Log in")).to_be_visible()
        assert thief.get("/console/").status_code == 303
    log_in(page, api, "dana")


def test_unnamed_labelers_are_told_apart_and_can_take_a_label_back(page, site, settings):
    revisions.ingest(dataset_of(rollouts(cart={})), settings, source="test")
    api = site()
    for score in ("Faulty", "Normal"):
        page.context.clear_cookies()
        api.visit("deployment?id=cart")
        button(page, score).click()
        expect(page.locator("#note")).to_contain_text(score.lower())
    expect(page.locator("#labels")).to_contain_text("They disagree")
    from_service(settings)
    button(page, "Remove my label").click()
    expect(page.locator("#labels .badge")).to_have_text(["3 · Faulty"])
    from_service(settings)
    assert [label.score for label in revisions.open_lake(settings).labels] == [3]
    api.visit("label?id=cart")
    page.get_by_label("Your name").press_sequentially("kim\n")
    press(page, "v")
    expect(page.get_by_label("Your name")).to_have_value("kim")


def test_marks_never_lose_an_incident_or_contradict_each_other(page, site, settings):
    dataset = dataset_of(rollouts(cart={}))
    start = dataset.deployments[0].start
    filed = Incident("cart", start, start + 600, "outage")
    revisions.ingest(replace(dataset, incidents=(filed,)), settings, source="files")
    api, address = site(), f"service?name=cart&start={start}&end={start + 600}"

    def stands(*kinds):
        expect(page.locator("#labelled tbody .badge:visible")).to_have_text(list(kinds))
        from_service(settings)
        return revisions.open_lake(settings).incidents

    for mark, kind in (("incident", "Incident"), ("false alarm", "False alarm")):
        api.visit(address)
        button(page, f"Mark as {mark}").dblclick()
        expect(page.locator("#note")).to_contain_text("Marked")
        assert filed not in stands(kind)
        button(page, "Remove").click()
        expect(page.locator("#note")).to_contain_text("Removed")
        assert stands("Incident") == (filed,)
    for mark in ("false alarm", "incident", "incident"):
        api.visit(address)
        button(page, f"Mark as {mark}").click()
        expect(page.locator("#note")).to_contain_text("Marked")
    assert [mark.kind for mark in feedback.marks(api.database)] == ["incident"]

    field = page.get_by_label("From (UTC)")
    field.fill(f"{int(field.input_value()[:4]) - 1}{field.input_value()[4:]}")
    page.expected_errors.append("422")
    button(page, "Mark as incident").click()
    expect(page.get_by_role("alert")).to_contain_text("Check the dates")


def test_a_marked_watch_reaches_the_lake_and_approving_twice_is_no_error(
    page, site, home, add_challenger
):
    add_challenger(home.settings)
    api, rollout = site(home.settings), traffic.made_up()
    body = {key: traffic.opening(rollout)[key] for key in ("step_seconds", "history")}
    traffic.ok(api.put("/v1/services/shop/watch", json=body))
    api.visit(f"service?name=shop&start={rollout.time_of(-20)}&end={rollout.time_of(-10)}")
    button(page, "Mark as incident").click()
    expect(page.locator("#note")).to_contain_text("The next training run will use it")
    from_service(home.settings)
    assert revisions.open_lake(home.settings).frame("shop").values.shape == rollout.history.shape

    api.visit("review?kind=model&version=2")
    page.get_by_label("Reason").fill("better")
    form = page.locator("form:has([value=approve])").evaluate(
        "(form) => Object.fromEntries(new FormData(form))"
    )
    button(page, "Approve").dblclick()
    expect(page.locator("#status")).to_have_text("Champion")
    again = page.request.post(f"{api.base_url}/console/decide", form=form | {"decision": "approve"})
    assert again.status == 200


def test_an_ingested_id_is_not_taken_over_and_small_things_are_right(
    page, site, settings, tmp_path
):
    made = rollouts(cart={})
    past = dataset_of(made)
    unmeasured = Deployment(
        "bare", ("no-metrics",), past.deployments[0].start, past.deployments[0].end
    )
    revisions.ingest(past, settings, source="test")
    revisions.ingest(
        Dataset.of([], step_seconds=60, deployments=[unmeasured]), settings, source="test"
    )
    api = site()
    later = replace(made["cart"], first_slot=made["cart"].first_slot + 1440)
    wait_for(lambda: api.get("/readyz").is_success, "the service")
    refused = api.put("/v1/deployments/cart", json=traffic.opening(later))
    assert (refused.status_code, "has been ingested" in refused.text) == (409, True)
    api.visit("deployment?id=cart")
    expect(page.locator("#situation")).to_contain_text("This is a replay")
    assert at_once(api, "cart", made["cart"])["verdict"] == "healthy"

    api.visit("services")
    page.get_by_role("link", name="no-metrics").click()
    expect(page.locator("main")).to_contain_text("No metrics of this service are stored")
    guilty = rollout_of("a_service.with_a.very_long.name", weight=0.2, **FAILING)
    at_once(api, "guilty", guilty, start=guilty.time_of(0) + 12)
    api.visit("deployment?id=guilty")
    expect(page.locator("#verdict")).not_to_contain_text("before this deployment began")
    fits_a_phone(page)
    button(page, "Copy link").click()
    expect(button(page, "Copied")).to_be_visible()
    assert page.evaluate("navigator.clipboard.readText()") == page.url

    write_page(tmp_path / "report.html", "page.html", title="A report")
    page.emulate_media(color_scheme="dark")
    page.goto("about:blank")
    page.set_content((tmp_path / "report.html").read_text())
    expect(page.locator("body")).to_have_css("background-color", "rgb(15, 19, 26)")


def test_one_click_says_which_way_a_metric_is_bad(page, site):
    api = site()
    at_once(api, "d", cases.rollout(cases.gauge("<b>widgets"), 100, 20))
    api.visit("meanings")
    expect(page.locator("#guesses tbody tr").first).to_contain_text("Held a rollout")
    fits_a_phone(page)
    api.visit("deployment?id=d")
    expect(page.locator("#situation")).to_contain_text("<b>widgets is bad when it")
    button(page, "Rises: <b>widgets").click()
    expect(page.locator("#verdict .lead")).to_contain_text("Nothing wrong")
    api.visit("meanings")
    button(page, "Take back: <b>widgets").click()
    expect(page.locator("#answers tbody tr")).to_have_count(2)
    assert traffic.read(api, "d")["verdict"] == "waiting"
