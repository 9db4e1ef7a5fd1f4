"""What the console says of overrides and modes, in real Chromium, against what then happens."""

from dataclasses import replace

from playwright.sync_api import expect

from rollwatch.store import feedback, modes, overrides
from tests.service.console.test_on_call import FAILING, at_once
from tests.support import service_traffic as traffic
from tests.support.connected import rollout_of
from tests.support.console_pages import button, fits_a_phone, get, proof_in

SLOW = {"latency_p99_ms": 3}


def ship(page, reason="known"):
    page.get_by_label("Why it should ship").fill(reason)
    page.locator("#override").get_by_label("Your name").fill("dana")
    button(page, "Ship this revision anyway").click()


def test_a_retry_with_no_revision_passes_and_a_label_outlasts_its_override_openly(page, site):
    api, situation = site(), page.locator("#situation")
    traffic.enforce(api)

    def attempt(id, hours):
        rollout = rollout_of("cart", **SLOW)
        later = replace(rollout, first_slot=rollout.first_slot + 60 * hours)
        action = at_once(api, id, later)["action"]
        traffic.finish(api, id, outcome="rolled_back")
        return action

    assert attempt("first", 0) == "rollback"
    api.visit("deployment?id=first")
    ship(page)
    expect(situation).to_contain_text("Retry it: the next rollout of cart, and only that, passes")
    assert attempt("retry", 1) == "pass"
    page.reload()
    fits_a_phone(page)
    page.get_by_role("link", name="Open its retry").click()
    expect(situation).to_contain_text("The override covers no further attempt")

    page.get_by_label("The rollback was false").check()
    ship(page, "it is meant to be slower")
    expect(situation).to_contain_text("Retry it")
    fits_a_phone(page)
    button(page, "End the override").click()
    expect(situation).to_contain_text("A normal label still forgives latency_p99_ms")
    expect(page.locator("main")).not_to_contain_text("count again")
    assert attempt("forgiven", 2) == "pass"
    page.get_by_label("The rollback was false").check()
    ship(page)
    button(page, "End it, and take back the normal label").click()
    expect(page.locator("#note")).to_contain_text("took back its normal label")
    expect(situation).not_to_contain_text("still forgives")
    assert feedback.labels(api.database) == []
    assert attempt("stopped", 3) == "rollback"


def test_an_observed_rollout_is_told_truly_through_modes_and_an_overrides_end(page, site):
    api, situation = site(), page.locator("#situation")
    at_once(api, "d", rollout_of("cart", **FAILING))
    api.visit("deployment?id=d")
    expect(situation).to_contain_text("it is only observed, so it goes on")
    ship(page)
    expect(situation).to_contain_text("it is shipped anyway, so it goes on")
    expect(situation).not_to_contain_text("stopped")
    traffic.enforce(api)
    overrides.ship(api.database, "d", "kim", "a moment more", hours=1e-4)
    expect(situation).to_contain_text("“a moment more”. That expired at")
    expect(situation).to_contain_text("will tell it to roll this release back when it next asks")
    assert traffic.read(api, "d")["action"] == "rollback"
    traffic.finish(api, "d", outcome="rolled_back")
    expect(page.locator("#timeline tr").first).to_contain_text("Finished as rolled_back")
    expect(situation.locator(".lead")).to_contain_text("told your pipeline to roll this release")
    expect(situation).to_contain_text("kim said to ship this revision anyway")
    fits_a_phone(page)

    overrides.ship(api.database, "d", "kim", "first")
    ship(page, "second")
    expect(page.locator("#warning")).to_contain_text("Nothing was changed: kim has meanwhile said")
    overrides.end(api.database, "d", "lee")
    button(page, "End the override").click()
    expect(page.locator("#warning")).to_contain_text("lee ended it at")
    assert overrides.trail(api.database)[0].reason == "first"


def test_enforcing_the_fleet_is_asked_about_and_a_mixed_rollout_says_why_it_passed(page, site):
    api, bad = site(), rollout_of("cart", **FAILING)
    modes.set_mode(api.database, "service", "web", "observe", "kim", "new")
    at_once(api, "both", bad, services=["cart", "web"])
    api.visit("services")
    expect(page.locator("tbody tr").first).to_contain_text("Only observed")
    fits_a_phone(page)
    button(page, "Set its mode").click()
    button(page, "Enforce the fleet…").click()
    asked = page.locator("#confirm")
    expect(asked).to_contain_text("Today those are: cart.")
    expect(asked).to_contain_text("These keep their own mode: web.")
    expect(asked.locator(".primary")).to_have_text("Enforce the fleet")
    button(page, "Enforce the fleet").click()
    at_once(api, "running", bad)
    page.get_by_label("Reason").fill("a quiet month")
    button(page, "Enforce the fleet").click()
    expect(asked).to_contain_text("Nothing was done, because things changed")
    expect(asked).to_contain_text("will stop: running.")
    expect(asked.locator(".primary")).to_have_text("Cancel")
    fits_a_phone(page)
    assert len(modes.changes(api.database)) == 1
    button(page, "Enforce the fleet").click()
    expect(page.locator("#note")).to_contain_text("The fleet is in enforce mode")
    assert modes.changes(api.database)[0].reason == "a quiet month"
    assert [traffic.read(api, id)["action"] for id in ("both", "running")] == ["pass", "rollback"]

    modes.set_mode(api.database, "fleet", None, "observe", "kim", "")
    button(page, "Only observe the fleet").click()
    expect(page.locator("#warning")).to_contain_text("already in observe mode. kim set that at")
    traffic.enforce(api)
    traffic.finish(api, "both", outcome="succeeded")
    api.visit("deployment?id=both")
    expect(page.locator("#situation")).to_contain_text("only observed: web is not enforced, and")


def test_a_typed_name_reaches_the_page_that_confirms_with_no_script(replica):
    client = replica()
    form = {"proof": proof_in(get(client, "services")), "mode": "enforce", "name": "kim"}
    asked = client.post("/console/mode", data=form).text
    assert 'id="confirm"' in asked and 'name="name" value="kim"' in asked
