import re

import httpx
import numpy as np
import pytest
from playwright.sync_api import expect

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Label, ServiceFrame
from rollwatch.lake import revisions
from rollwatch.registry.registry import Registry
from rollwatch.store import feedback
from rollwatch.store.database import open_database
from tests.support import service_traffic as traffic

TOKEN = "a-token-for-the-browser-test"
HTML = '<img src=x onerror=alert(1)></script>"$$x$$'
MONTH, SPIKE_STEP = 31 * 1440, 20_011


def drawn(chart):
    """Waits for a time chart, and returns the highest value on it."""
    chart.scroll_into_view_if_needed()
    expect(chart).to_have_attribute("data-highest", re.compile(r"\d"))
    return float(chart.get_attribute("data-highest"))


def chart_of(page, title):
    return page.locator("figure.chart").filter(has=page.get_by_text(title, exact=True))


def press(page, key):
    with page.expect_navigation():
        page.keyboard.press(key)


def test_from_a_rollback_to_an_approved_challenger(page, serve, home, add_challenger):
    add_challenger(home.settings)
    tokens = f'{{"dana": {{"token": "{TOKEN}", "roles": ["label", "promote"]}}}}'
    page.goto(serve(home.home, {"ROLLWATCH_SERVICE__TOKENS": tokens}).url)
    page.get_by_label("Token").fill(TOKEN)
    with page.expect_navigation():
        page.get_by_role("button", name="Log in").click()

    page.get_by_label("Label").select_option("faulty")
    page.wait_for_url(re.compile("label=faulty"))
    page.get_by_role("link", name=re.compile("^Rollback")).click()
    page.wait_for_url(re.compile("verdict=rollback"))
    row = page.locator("#list tbody tr").first
    id, cause = row.locator("th").inner_text(), row.locator("td").nth(3).inner_text().split(",")[0]
    row.get_by_role("link").click()
    expect(page.locator("#verdict .lead")).to_contain_text(cause)
    expect(page.locator(".evidence tbody tr").first).to_contain_text(cause)
    expect(page.locator("#leading figure").first).to_contain_text(cause)
    drawn(page.locator("#leading figure").first)
    assert 0 < drawn(chart_of(page, "Score")) <= 1
    page.get_by_role("button", name="Copy link").click()
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    copied = page.evaluate("navigator.clipboard.readText()")
    assert copied == page.url
    page.get_by_text(re.compile("other series")).click()
    drawn(page.locator("details figure").first)

    page.get_by_role("button", name="Faulty", exact=True).click()
    expect(page.locator("#labels")).to_contain_text("dana 3")

    page.locator("#facts a").first.click()
    drawn(chart_of(page, "Detector's score"))
    page.locator("#alarms tbody a").first.click()
    expect(page.locator("#explanation .evidence tbody tr").first).to_be_visible()
    page.get_by_label("Comment").fill(HTML)
    page.get_by_role("button", name="Mark as incident").click()
    expect(page.locator("#labelled")).to_contain_text(f"{HTML} by dana")

    page.get_by_role("link", name="Models").click()
    page.get_by_role("link", name="Review it").click()
    expect(page.locator("#gates")).to_contain_text("Passed")
    expect(page.locator("figure[data-drawn]")).to_have_count(3)
    page.get_by_label("Reason").fill(HTML)
    page.get_by_role("button", name="Approve").click()
    expect(page.locator("#status")).to_have_text("Champion")
    expect(page.locator("#audit")).to_contain_text(HTML)
    page.get_by_role("link", name="Full report").click()
    expect(page.locator("body")).to_contain_text("AUPRC")

    with Registry(home.settings) as registry:
        assert registry.champion().number == 2
        assert (registry.events()[-1].by, registry.events()[-1].why) == ("dana", HTML)
        assert feedback.labels(registry.database) == [Label(id, "dana", 3)]
        assert [mark.kind for mark in feedback.marks(registry.database)] == ["incident"]


@pytest.fixture
def month(settings, site):
    """A served home with no model, and a month of a service named in HTML with one spike."""
    first = traffic.START // 60 - 2 * MONTH
    values = np.random.default_rng(0).normal(100, 1, (2, MONTH))
    values[0, SPIKE_STEP] = 777
    deployments = [
        Deployment(f"{HTML}/{day}", (HTML,), start, start + 900, metadata={HTML: HTML})
        for day in (12, 11, 10)
        for start in [(first + day * 1440) * 60]
    ]
    frame = ServiceFrame(HTML, (f"{HTML} depth", "width"), first, 60, values)
    revisions.ingest(Dataset.of([frame], deployments=deployments), settings, source="test")
    return settings, str(site().base_url)


def test_a_month_hides_no_spike_and_html_stays_text(page, month):
    _, url = month
    page.goto(url)
    expect(page.locator("#list tbody td").first).to_have_text(HTML)
    page.get_by_role("link", name=f"{HTML}/12").click()
    expect(page.locator("h1")).to_have_text(f"{HTML}/12")
    drawn(chart_of(page, f"{HTML} depth"))
    page.locator("#facts a").click()
    expect(page.locator("h1")).to_have_text(HTML)
    spiky, other = chart_of(page, f"{HTML} depth"), chart_of(page, "width")
    assert drawn(spiky) == 777
    assert page.locator("main img").count() == 0

    # Dragging on one chart zooms the other away from the spike, and the address keeps the range.
    drawn(other)
    box = other.locator(".plot").bounding_box()
    page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.9 * box["width"], box["y"] + 50)
    page.mouse.up()
    expect(spiky).not_to_have_attribute("data-highest", "777")
    other.get_by_role("button", name="Unpin").click()
    page.reload()
    assert 100 < drawn(spiky) < 110
    expect(page.locator("#others figure b")).to_have_text("width")

    page.get_by_role("button", name="All").click()
    page.get_by_role("link", name="Explain or mark what is shown").click()
    page.get_by_role("button", name="Mark as false alarm").click()
    expect(page.locator("#labelled")).to_contain_text("False alarm")
    page.get_by_role("link", name="Close").click()
    page.wait_for_url(lambda url: "start=" not in url)
    drawn(spiky)
    spiky.locator(".plot").click()
    expect(page.locator("#explanation")).to_contain_text("False alarm")
    page.get_by_role("link", name="Table").click()
    expect(page.locator("thead")).to_contain_text(f"{HTML} depth")


def test_labelling_by_keys_and_following_a_live_rollout(page, month):
    settings, url = month
    page.goto(f"{url}/console/label")
    expect(page.locator("#current")).to_have_text(f"{HTML}/12")
    expect(page.locator("#verdict")).to_have_count(0)
    press(page, "v")
    expect(page.locator("#verdict")).to_contain_text("Healthy")
    page.get_by_label("Your name").press_sequentially("kim 3\n")
    press(page, "0")
    expect(page.locator("#current")).to_have_text(f"{HTML}/11")
    press(page, "c")
    expect(page.get_by_role("button", pressed=True)).to_have_text("0 Normal")
    press(page, "2")
    press(page, "s")
    press(page, "-")
    with open_database(settings) as database:
        assert feedback.labels(database) == [
            Label(f"{HTML}/10", "kim 3", -1),
            Label(f"{HTML}/12", "kim 3", 2),
        ]

    rollout = traffic.made_up(steps=14)
    rollout.live[1, 8:] *= 50
    with httpx.Client(base_url=url, timeout=120) as client:
        page.goto(url)
        traffic.begin(client, "live-1", rollout)
        expect(page.locator("#list tbody tr").first).to_contain_text("live-1 Live")
        page.get_by_role("link", name="live-1").click()
        expect(page.locator("#verdict")).to_contain_text("Waiting")
        traffic.send(client, "live-1", traffic.points(rollout, range(8)))
        expect(page.locator("#verdict")).to_contain_text("Healthy")
        traffic.send(client, "live-1", traffic.points(rollout, range(8, 14)))
        expect(page.locator("#verdict .lead")).to_contain_text("shop latency_ms rose to")
        chart = chart_of(page, "latency_ms")
        assert drawn(chart) > 4000
        expect(chart.locator(".plot")).to_have_attribute("aria-description", re.compile(r"4 s"))
        chart.locator(".plot").hover()
        expect(chart.locator("output")).to_contain_text(re.compile(r"\d ms at"))

    page.set_viewport_size({"width": 380, "height": 800})
    for address in ("deployment?id=live-1", "", "label", "services", "service?name=shop", "models"):
        page.goto(f"{url}/console/{address}")
        assert page.evaluate("document.documentElement.scrollWidth") <= 380, address
