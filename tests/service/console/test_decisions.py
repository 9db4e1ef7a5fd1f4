"""Reviewing a version, its trial, and the actions that ask first, in a real browser."""

import re

import pytest
from playwright.sync_api import expect

from rollwatch.registry.registry import Registry
from tests.support import service_traffic as traffic
from tests.support.connected import rollout_of
from tests.support.console_pages import button, fits_a_phone
from tests.support.homes import QUICK_EVALUATION
from tests.support.servers import wait_for


@pytest.fixture
def registry(home):
    with Registry(home.settings) as opened:
        yield opened


def link(page, name):
    return page.get_by_role("link", name=name, exact=True)


def confirm(page, action, reason):
    page.locator("#confirm").get_by_label("Reason").fill(reason)
    button(page, action).click()


def test_a_reverted_version_is_not_approved_from_an_old_page_and_displaces_none_unannounced(
    page, site, home, registry, add_challenger, inbox
):
    add_challenger(home.settings)
    api = site(home.settings, notifications=inbox.settings(), evaluation=QUICK_EVALUATION)
    api.visit("review?version=2")
    expect(page.locator("#decision .lead")).to_contain_text("Approve it")
    expect(page.locator("#decision .primary")).to_have_text("Approve")
    registry.promote(2, against=1, by="ana", why="looks good")
    registry.revert(by="ana", why="false rollbacks")
    add_challenger(home.settings)
    page.expected_errors.append("409")
    page.get_by_label("Reason").fill("fine by me")
    button(page, "Approve").click()
    expect(page.get_by_role("alert")).to_contain_text("ana reverted version 2")
    assert registry.champion().number == 1

    link(page, "See how it stands now").click()
    page.get_by_label("Your name").fill("kim")
    button(page, "Review again").click()
    expect(page.locator("#confirm")).to_contain_text("the challenger in place of version 3")
    expect(page.locator("#confirm .primary")).to_have_text("Cancel")
    registry.set_trial(3, 0.5, by="ana", why="a look")
    confirm(page, "Review again", "the cause is mended")
    expect(page.get_by_role("alert")).to_contain_text("things changed after you were asked")
    expect(page.locator("#confirm")).to_contain_text("The trial of version 3 ends")
    assert registry.challenger().on_trial
    button(page, "Review again").click()

    expect(page.locator("#sentence")).to_contain_text("Beside version 1, it catches as many")
    expect(page.locator("#decision .lead")).to_contain_text("was reverted once")
    expect(page.locator("#decision .primary")).to_have_text("Reject")
    expect(page.locator("figure[data-drawn]:has(.canvas)")).to_have_count(3)
    expect(page.locator("#figures tr", has_text="Faults caught").first).to_contain_text(
        re.compile(r"\d %")
    )
    fits_a_phone(page)
    last = registry.events()[-1]
    assert (last.action, last.version, last.by) == ("supersede", 3, "kim")
    assert last.why.endswith("the cause is mended")
    told = wait_for(lambda: inbox.messages("review"), "the message")
    assert [one["title"] for one in told] == ["Model version 2 waits for review"]

    page.get_by_label("Reason").fill("it is not")
    button(page, "Reject").click()
    expect(page.locator("#status")).to_have_text("Rejected")
    assert registry.challenger().number == 3


def test_a_trial_is_changed_with_its_evidence_and_ended_with_a_reason(
    page, site, home, registry, add_challenger
):
    add_challenger(home.settings)
    api, form = site(home.settings), page.locator("#set-trial")
    api.visit("review?version=2")
    page.expected_errors.append("422")
    form.get_by_label("Share").fill("100")
    form.get_by_label("Only these services").fill("catr")
    page.locator("#decide").get_by_label("Your name").fill("kim")
    button(page, "Start a trial").click()
    expect(page.get_by_role("alert")).to_contain_text("Did you mean 'cart'?")
    expect(form.get_by_label("Share")).to_have_value("100")
    form.get_by_label("Only these services").fill("cart")
    button(page, "Start a trial").click()
    expect(page.locator("#note")).to_have_text("It now judges all new rollouts of cart.")

    traffic.play(api, "wrong", rollout_of("cart", error_rate=0.2))
    traffic.ok(api.post("/v1/deployments/wrong/labels", json={"labeler": "kim", "score": 0}))
    form.get_by_label("Share").fill("20")
    form.get_by_label("Only these services").fill("cart, checkout")
    button(page, "Change the trial").click()
    expect(page.locator("#note")).to_have_text(
        "It now judges 20 % of new rollouts of cart, checkout."
    )
    expect(page.locator("#trial tbody th")).to_have_text(["Version 2", "The champion"])
    expect(page.locator("#decision .lead")).to_contain_text("more mistakes in its trial")
    expect(page.locator("#decision .primary")).to_have_count(0)
    expect(page.locator("th", has_text="Precision")).to_have_text(
        ["Precision in the trial", "Precision on held-out data"]
    )
    fits_a_phone(page)
    page.locator("#trial [data-name='False rollbacks']").get_by_role("link", name="1").click()
    expect(page.locator("#rollouts tbody th")).to_have_text(["wrong"])
    fits_a_phone(page)

    link(page, "model version 2").click()
    button(page, "End the trial").click()
    expect(page.locator("#confirm")).to_contain_text("It judges 20 % of new rollouts")
    assert registry.find(2).on_trial
    confirm(page, "End the trial", "seen enough")
    expect(page.locator("#note")).to_have_text("The trial has ended.")
    assert not registry.find(2).on_trial
    assert [one.by for one in registry.events() if one.action == "trial"] == ["kim"] * 3
    assert registry.events()[-1].why == "ended: seen enough"


def test_a_revert_names_both_versions_and_the_trial_that_it_ends(
    page, site, home, registry, add_challenger
):
    registry.promote(add_challenger(home.settings).number, against=1, by="ana", why="better")
    add_challenger(home.settings)
    registry.set_trial(3, 0.5, by="ana", why="a look")
    site(home.settings).visit("review?version=2")
    button(page, "Revert to version 1").click()
    expect(page.locator("h1")).to_have_text("Revert model version 2?")
    expect(page.locator("#confirm")).to_contain_text("The trial of version 3 ends")
    assert registry.champion().number == 2
    fits_a_phone(page)
    confirm(page, "Revert to model version 1", "false rollbacks")
    expect(page.locator("#note")).to_contain_text("model version 1 is in service now")
    assert registry.events()[-1].why == "false rollbacks"
    page.goto(page.url.replace("version=2", "version=3"))
    expect(page.locator("#decision .primary")).to_have_text("Review again")
