"""Routes, pods and coverage in real Chromium. The shop is synthetic."""

import re

from playwright.sync_api import expect

from rollwatch.lake import revisions
from tests.support.console_pages import button, fits_a_phone, get, text_of
from tests.support.routed_shop import HOSTILE, ORDER, ROUTES, push, pushed
from tests.support.service_traffic import START, finish, ok
from tests.support.small_fleet import small_fleet

MANY = (*(f"GET /catalogue/section/{at}" for at in range(196)), *ROUTES)


def rows_of(page, dimension):
    return page.locator(f"#slices-{dimension} tbody tr:visible")


def test_the_worst_of_200_routes_and_50_pods_come_first_and_lead_to_their_charts(site, page):
    api = site()
    said = push(api, "d", routes=MANY, pods=50, failing=ORDER, slow="shop-new0-17", history=120)
    assert said["verdict"] == "rollback"
    finish(api, "d")
    api.visit("deployment?id=d")
    expect(page.locator("#slices-route h2")).to_have_text("200 routes")
    expect(page.locator("#slices-pod h2")).to_have_text("50 pods")
    route, pod = rows_of(page, "route").first, rows_of(page, "pod").first
    expect(route.locator(".badge")).to_have_text("Fail")
    # The route stopped it while this pod might still have been warming up.
    expect(pod.locator(".badge")).to_have_text("Waiting")
    expect(route.get_by_role("link")).to_have_text(ORDER)
    expect(route.locator(".share")).to_contain_text(re.compile(r"^0\.\d+\s%"))
    expect(route.locator("[data-name=error_rate]")).to_contain_text(re.compile(r"stable.*usual"))
    expect(pod).to_contain_text("shop-new0-17 on n3")
    expect(pod.locator("[data-name=latency_mean_ms]")).to_contain_text(re.compile(r"peers 4\d|39"))
    assert rows_of(page, "route").count() + rows_of(page, "pod").count() < 20
    expect(page.locator("#checks tbody tr")).to_have_count(3)
    assert page.locator("figure.chart").count() < 20

    page.get_by_text(re.compile(r"\d+ more routes")).click()
    expect(rows_of(page, "route")).to_have_count(200)
    order = ["Fail", "Waiting", "Warning", "Pass", "Not judged"]
    results = rows_of(page, "route").locator(".result").all_inner_texts()
    assert results == sorted(results, key=order.index)
    fits_a_phone(page)
    page.get_by_role("link", name=HOSTILE).click()
    expect(page.locator("#slice-charts h2")).to_have_text(f"Route {HOSTILE}")
    charts = page.locator("#slice-charts figure")
    expect(charts).to_have_count(3)
    expect(charts.first).to_be_in_viewport()
    # The whole service has 300 a second.
    rate = charts.filter(has_text="request_rate")
    rate.scroll_into_view_if_needed()
    expect(rate).to_have_attribute("data-highest", re.compile(r"^0\.[1-9]"))


def test_an_open_rollout_reorders_its_routes_and_keeps_the_fold_open(site, page):
    api, routes = site(), MANY[:8]
    opening, sent = pushed(routes=routes, failing=routes[-1], pods=2)
    ok(api.put("/v1/deployments/d", json=opening))
    sound = pushed(routes=routes, pods=2)[1]

    def send(body, wanted):
        some = {part: [one for one in body[part] if wanted(one["timestamp"])] for part in body}
        ok(api.post("/v1/deployments/d/observations", json=some))

    send(sound, lambda time: time < START + 180)
    api.visit("deployment?id=d")
    page.get_by_text(re.compile(r"\d+ more routes")).click()
    expect(page.locator("#slices-route")).not_to_contain_text("Fail")
    send(sent, lambda time: time >= START + 180)
    expect(rows_of(page, "route").first).to_contain_text(re.compile(f"Fail.*{routes[-1]}", re.S))
    expect(rows_of(page, "route")).to_have_count(8)


def test_a_dry_metric_a_logged_error_and_the_links_are_shown(site, page):
    links = {"logs": "https://logs.example/$service?route=$route"}
    api = site(decision={"metrics": {"latency_mean_ms": {"dry": True}}}, links=links)
    opening, sent = pushed()
    ok(api.put("/v1/deployments/d", json=opening))
    known, new = "ERROR the cache is slow", f"ERROR cannot draw {HOSTILE}"

    def lines(minutes, *texts):
        times = (START + 60 * minute + second for minute in minutes for second in (5, 25, 45))
        return [{"service": "shop", "timestamp": at, "line": one} for at in times for one in texts]

    logs = {"history": lines(range(-30, 0), known), "lines": lines(range(12), known, new)}
    ok(api.post("/v1/deployments/d/logs", json=logs))
    ok(api.post("/v1/deployments/d/observations", json=sent))
    api.visit("deployment?id=d")
    expect(page.locator("#checks tr", has=page.get_by_text("Dry"))).to_contain_text("latency_mean")
    expect(page.locator("#slices-route thead").first).to_contain_text("latency_mean_ms Dry")
    expect(rows_of(page, "message").first).to_contain_text(re.compile("Fail.*cannot draw", re.S))
    expect(rows_of(page, "message")).to_have_count(2)
    expect(rows_of(page, "message").last).to_contain_text("the cache is slow")
    expect(page.locator("#verdict pre")).to_have_text(new)
    fits_a_phone(page)
    expect(page.locator("#links").get_by_role("link", name="Logs of shop")).to_have_attribute(
        "href", "https://logs.example/shop?route="
    )


def test_what_cannot_be_seen_is_named_wherever_enforce_is_offered(site, page, settings):
    revisions.ingest(small_fleet(("billing",)), settings, source="test")
    api = site()
    push(api, "d")
    api.visit("service?name=shop")
    covered, missing = page.locator("#coverage dd").all_inner_texts()
    assert covered.split("\n") == ["failures", "latency", "routes", "single pods"]
    assert "crash loops" in missing and "routes" not in missing
    expect(page.locator("figure.chart")).to_have_count(3)
    fits_a_phone(page)
    api.visit("services")
    expect(page.locator("#unseen")).to_contain_text(re.compile(r"crash loops in 2.*routes in 1"))
    expect(page.locator("tr", has_text="billing")).to_contain_text("It cannot see: failures")
    fits_a_phone(page)
    button(page, "Enforce: shop").click()
    expect(
        page.get_by_text(re.compile("enforce mode. It cannot see: empty answers"))
    ).to_be_visible()


def test_a_slice_that_is_not_there_is_said_so(replica):
    api = replica()
    push(api, "d", steps=3)
    page = get(api, "deployment", id="d", service="shop", slice='wait{route="/none"}')
    assert "This deployment has no series of it." in text_of(page)
