"""Logins that end, begin twice, or are left, in a real browser."""

import re

import pytest
from playwright.sync_api import expect

from rollwatch.store import feedback
from tests.support import service_traffic as traffic
from tests.support.console_pages import TOKENS, button, fits_a_phone

COMMENT = 'The <b>disk</b> was "full" & 100 % slow'


@pytest.fixture
def api(site):
    api = site(service={"tokens": TOKENS})
    traffic.play(api, "d1", traffic.made_up(steps=3))
    api.marking = f"service?name=shop&start={traffic.START}&end={traffic.START + 120}"
    return api


def log_in(tab, name):
    tab.get_by_label("Token").fill(TOKENS[name]["token"])
    button(tab, "Log in").click()
    expect(button(tab, "Log out")).to_be_visible()


def test_two_tabs_share_a_login_and_back_shows_nothing_after_it(page, api):
    api.visit("deployment?id=d1")
    other = page.context.new_page()
    other.goto(f"{api.base_url}/console/services")
    log_in(page, "dana")
    log_in(other, "dana")
    expect(other.locator("h1")).to_have_text("Services")
    button(page, "Faulty").click()
    expect(page.locator("#labels")).to_contain_text("dana")

    page.get_by_role("link", name="Overview").click()
    button(page, "Log out").click()
    expect(page.locator("h1")).to_have_text("Log in")
    for _ in range(2):
        page.go_back()
        expect(page.locator("h1")).to_have_text("Log in")
    button(other, "Log out").click()
    expect(other.locator("h1")).to_have_text("Log in")


def test_what_was_typed_outlasts_a_login_and_is_seen_before_it_is_sent(page, api):
    page.expected_errors += ["401", "403", "422"]
    api.visit(api.marking)
    log_in(page, "dana")
    page.get_by_label("Comment").fill(COMMENT)
    expect(page.locator("figure[data-highest]").first).to_be_visible()
    page.context.clear_cookies()
    button(page, "Mark as false alarm").click()
    expect(page.locator("#kept")).to_contain_text("nothing was done")
    page.get_by_label("Token").fill("not-one-of-the-tokens")
    button(page, "Log in").click()
    expect(page.get_by_role("alert")).to_contain_text("not one of")
    log_in(page, "dana")
    expect(page.get_by_label("Comment")).to_have_value(COMMENT)
    expect(page).to_have_url(re.compile("/service"))
    expect(page.locator("#unsent .facts")).to_contain_text("shop")
    fits_a_phone(page)

    # Someone else logs in meanwhile, and so has to look at it too.
    other = page.context.new_page()
    other.goto(f"{api.base_url}/console/models")
    button(other, "Log out").click()
    log_in(other, "kim")
    button(page, "Send it as dana").click()
    expect(page.locator("#unsent")).to_contain_text("from another login")
    assert not feedback.marks(api.database)
    button(page, "Send it as kim").click()
    expect(page.locator("#note")).to_contain_text("Marked as a false alarm")
    [mark] = feedback.marks(api.database)
    assert (mark.by, mark.comment, mark.kind) == ("kim", COMMENT, "false_alarm")

    page.get_by_label("Comment").fill(COMMENT)
    page.get_by_label("From (UTC)").fill("soon")
    button(page, "Mark as incident").click()
    expect(page.get_by_role("alert")).to_contain_text(COMMENT)
    button(page, "Go back").click()
    expect(page.get_by_label("Comment")).to_have_value(COMMENT)

    button(page, "Log out").click()
    expect(page.locator("h1")).to_have_text("Log in")
    for _ in range(3):
        page.go_back()
        expect(page.locator("h1")).to_have_text("Log in")
