"""Routes and pods from a real Prometheus: users' queries, presets and classes. All synthetic."""

import numpy as np
import pytest
from pydantic import ValidationError

from rollwatch.errors import QueryError, TooSlowError
from rollwatch.settings import Settings
from rollwatch.settings.classes import ServiceClass
from rollwatch.sources.base import Ask
from rollwatch.sources.catalog import open_source
from rollwatch.sources.masks import masked
from rollwatch.sources.prometheus import api
from tests.support.cluster import GOOD, OLD, slot_at, time_at
from tests.support.mixed_fleet import histogram, series_name
from tests.support.prometheus_fixtures import prometheus_server
from tests.support.remote_write import remote_write

END = 20
CANARY = {"revision": GOOD, "stable_revision": OLD}
OTEL = "http_server_request_duration_seconds"
ROUTES = {
    "bare": [""],
    "few": ["/a", "/orders/1", "/orders/2"],
    "fifty": [f"/r{number}" for number in range(50)],
    "many": [f"/r{number}" for number in range(60)],
}
CLASSES = {
    "labels": {"service": "app", "pod": "k8s_pod_name", "revision": "version"},
    "classes": {
        "web": {
            "kind": "http",
            "count": f"{OTEL}_count",
            "failed": '{http_response_status_code=~"5.."}',
            "duration": OTEL,
            "route": "http_route",
        }
    },
}
SETUPS = {"preset": {"preset": "opentelemetry", "namespace": "shop"}, "classes": CLASSES}
RATE = f'rate({OTEL}_count{{app="$service"}}[$window])'
BUCKETS = RATE.replace("count", "bucket")
FAILED = RATE.replace("}", ',http_response_status_code="500"}')


def requests():
    """The n-th route has n requests a second in each pod. On new pods, all of the second fail."""
    found = {}
    for service, routes in ROUTES.items():
        for revision in (OLD, GOOD):
            pod = {"k8s_namespace_name": "shop", "k8s_pod_name": f"{service}-{revision}-b2c4d"}
            for rate, route in enumerate(routes, 1):
                status = "500" if (revision, rate) == (GOOD, 2) else "200"
                labels = pod | {"app": service, "version": revision, "http_route": route}
                labels |= {"http_response_status_code": status}
                for age in range(1, END * 60, 30):
                    for name, own, value in histogram(OTEL, labels, rate * age, 0.04, ["0.05"]):
                        own = {label: text for label, text in own.items() if text}
                        found.setdefault(series_name(name, own), {})[time_at(0) + age] = value
    return found


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with prometheus_server(tmp_path_factory.mktemp("routes")) as url:
        remote_write(url, requests())
        yield url


def opened(url, **settings):
    return open_source(Settings().changed(prometheus={"url": url, **settings}))


def polls(*services):
    return [
        Ask(part, service, slot_at(15), slot_at(18), 60, CANARY)
        for service in services
        for part in ("live", "control")
    ]


def last(frame):
    return dict(zip(frame.metrics, frame.values[:, -1], strict=True))


def live(source, service):
    return last(source.live(*polls(service)[0][1:]))


@pytest.fixture
def sent(monkeypatch):
    """The query of each HTTP request."""
    queries, request = [], api.Api._request

    def counted(self, method, path, **options):
        queries.append(options["data"]["query"])
        return request(self, method, path, **options)

    monkeypatch.setattr(api.Api, "_request", counted)
    return queries


@pytest.mark.parametrize(
    ("query", "whole", "slices"),
    [
        (f"sum by (http_route) ({RATE})", 12, [2, 10]),
        (f"sum({RATE}) by (app, http_route)", 12, [2, 10]),
        (f"max by (http_route) ({RATE})", 3, [1, 3]),
        (
            f"sum by (http_route) ({FAILED}) / on (http_route) sum by (http_route) ({RATE})",
            2 / 12,
            [None, 0.5],
        ),
        (
            f"histogram_quantile(0.5, sum by (le, http_route) ({BUCKETS}))",
            0.025,
            [0.025, 0.025],
        ),
    ],
)
def test_a_query_by_route_gives_its_slices_and_their_whole(url, query, whole, slices):
    names = ['mine{route="/a"}', 'mine{route="/orders/{id}"}']
    expected = {name: one for name, one in zip(names, slices, strict=True) if one is not None}
    with opened(url, metrics={"mine": query}) as source:
        assert live(source, "few") == pytest.approx({"mine": whole, **expected})
        assert source.definitions == {"mine": query}


def test_a_query_that_gave_one_series_gives_the_same(url):
    queries = {
        "pinned": f"sum by (app) ({RATE})",
        "inner": f"max(sum by (http_route) ({RATE}))",
        "joined": f"sum by (version) ({FAILED}) * on (version) group ({FAILED}) by (version)",
    }
    with opened(url, metrics=queries) as source:
        found = live(source, "few")
    assert found == pytest.approx(
        {"pinned": 12, "inner": 6, "joined": 2, f'joined{{part="{GOOD}"}}': 2}
    )


def test_a_query_by_pod_gives_no_pods_in_the_history(url):
    with opened(url, metrics={"mine": f"sum by (k8s_pod_name) ({RATE})"}) as source:
        assert live(source, "few")[f'mine{{pod="few-{GOOD}-b2c4d"}}'] == pytest.approx(6)
        assert last(source.whole_service(*polls("few")[0][1:])) == pytest.approx({"mine": 12})


def test_a_query_that_aggregates_nothing_is_still_an_error(url):
    complaint = r"metrics\.mine: the query gives 6 series.*sum by"
    with opened(url, metrics={"mine": RATE}) as source, pytest.raises(QueryError, match=complaint):
        live(source, "few")


@pytest.mark.parametrize("setup", SETUPS)
def test_routes_with_ids_are_one_and_weighed_by_their_requests(url, setup):
    with opened(url, **SETUPS[setup]) as source:
        new, stable = map(last, source.read(polls("few")))
    expected = {
        "error_rate": 2 / 6,
        'error_rate{route="/a"}': 0,
        'error_rate{route="/orders/{id}"}': 2 / 5,
        'request_rate{route="/orders/{id}"}': 5,
        'latency_mean_ms{route="/orders/{id}"}': 40,
        'latency_p99_ms{route="/a"}': 49.5,
        f'error_rate{{pod="few-{GOOD}-b2c4d"}}': 2 / 6,
    }
    assert {name: new[name] for name in expected} == pytest.approx(expected)
    assert stable[f'request_rate{{pod="few-{OLD}-b2c4d"}}'] == pytest.approx(6)


@pytest.mark.parametrize("setup", SETUPS)
def test_routes_past_the_bound_are_pooled(url, setup):
    with opened(url, **SETUPS[setup]) as source:
        found = live(source, "many")
    rates = [value for name, value in found.items() if name.startswith("request_rate{route")]
    assert len(rates) == 51 and sum(rates) == pytest.approx(found["request_rate"])
    assert found['error_rate{route="(other)"}'] == pytest.approx(2 / sum(range(1, 11)))


@pytest.mark.parametrize("setup", SETUPS)
def test_fifty_routes_cost_at_most_twice_the_requests_of_none(url, setup, sent):
    def cost(*services, **labels):
        settings = SETUPS[setup] | {"labels": SETUPS[setup].get("labels", {}) | labels}
        if labels and setup == "classes":
            settings["classes"] = {"web": CLASSES["classes"]["web"] | labels}
        with opened(url, **settings) as source:
            sent.clear()
            frames = [source.whole_service(*polls(one)[0][1:]) for one in services[:1]]
            for _ in range(5):
                frames += source.read(polls(*services))
        return len(sent), sum('request_rate{route="' in name for name in frames[-1].metrics)

    (fifty, routes), (bare, none) = cost("fifty"), cost("bare")
    unsliced, _ = cost("bare", route="", pod="")
    assert (routes, none) == (50, 0) and fifty <= 2 * unsliced and fifty == bare
    # One more request measures how often the other services are scraped.
    assert cost(*ROUTES)[0] <= fifty + 1


@pytest.mark.parametrize("setup", [*SETUPS, "own"])
def test_slices_that_are_too_many_cost_only_their_own_service_its_slices(
    url, setup, sent, monkeypatch, caplog
):
    monkeypatch.setattr(api, "MOST_VALUES", 3 * 40)
    own = {"metrics": {"request_rate": f"sum by (http_route) ({RATE})"}}
    with opened(url, **SETUPS.get(setup, own)) as source:
        many, _, few, _ = source.read(polls("many", "few"))
        sent.clear()
        assert source.read(polls("many", "few"))[0].metrics == many.metrics and len(sent) <= 3
        (why,) = source.left_out("many")
        assert "request_rate by route" in why and "gives more than" in why
        assert source.left_out("few") == []
    assert last(many)["request_rate"] == pytest.approx(1830 * (1 + (setup == "own")))
    assert not any(name.startswith("request_rate{route") for name in many.metrics)
    assert 'request_rate{route="/a"}' in few.metrics
    assert "many is read without" in caplog.text and "few is read" not in caplog.text


def test_slices_that_time_out_leave_the_whole(url, monkeypatch):
    result = api.Api.result

    def slow(self, path, form):
        if "http_route" in form["query"]:
            raise TooSlowError("timed out")
        return result(self, path, form)

    monkeypatch.setattr(api.Api, "result", slow)
    with opened(url, **CLASSES) as source:
        assert live(source, "few")["error_rate"] == pytest.approx(2 / 6)


def test_the_ingress_gives_its_paths_for_the_canarys_route(start_prometheus):
    labels = {"namespace": "shop", "service": "cart", "path": "/pay"}
    own = [{"status": "200"}, {"status": "503", "canary": "shop-canary-80"}]
    counts = {time_at(0) + age: age for age in range(1, END * 60, 30)}
    names = (series_name("nginx_ingress_controller_requests", labels | one) for one in own)
    remote_write(url := start_prometheus(), dict.fromkeys(names, counts))
    with opened(url, preset="ingress-nginx") as source:
        shares = [last(one)['error_rate{route="/pay"}'] for one in source.read(polls("cart.shop"))]
    assert shares == [1, 0]


def lives(*spans, version="v2", pod="a"):
    """A pod that runs for each span of seconds. Its start time wobbles, as the kernel's does."""
    started, info, up = {}, {}, {}
    for second in range(spans[0][0] + 1, END * 60, 15):
        start = next((start for start, end in spans if start <= second < end), None)
        up[time_at(0) + second] = float(start is not None)
        if start is not None:
            started[time_at(0) + second] = time_at(0) + start + second // 100 % 2
            info[time_at(0) + second] = 1
    labels = f'job="app",instance="{pod}"'
    return {
        f"process_start_time_seconds{{{labels}}}": started,
        f'build_info{{{labels},version="{version}"}}': info,
        f"up{{{labels}}}": up,
    }


def test_a_restart_counts_once_however_long_the_pod_was_down(start_prometheus):
    series = lives((130, 250), (255, 400), (700, 730), (735, 750), (750, 1100))
    # The other pod is upgraded in place, which is no restart of the new version.
    old, new = lives((0, 300), version="v1", pod="b"), lives((300, 1200), pod="b")
    for name in {*old, *new}:
        series[name] = old.get(name, {}) | new.get(name, {})
    remote_write(url := start_prometheus(), series)
    labels = {"service": "job", "pod": "instance", "revision": "version"}
    process = {"kind": "process", "started": "process_start_time_seconds", "up": "up"}
    settings = {"labels": labels | {"revision_from": "build_info"}, "classes": {"all": process}}
    with opened(url, **settings) as source:
        for step in (30, 60):
            span = time_at(0) // step, time_at(END) // step, step
            frame = source.live("app", *span, {"revision": "v2"})
            rows = dict(zip(frame.metrics, frame.values, strict=True))
            restarts = [np.nansum(rows[f'restart_rate{{pod="{pod}"}}']) * step / 60 for pod in "ab"]
            assert restarts == [4, 0]
            assert (rows['up{pod="a"}'][600 // step], rows["up"][600 // step]) == (0, 0.5)


@pytest.mark.parametrize(
    ("route", "expected"),
    [
        ("/orders/123/items/4", "/orders/{id}/items/{id}"),
        ("GET /u/0b9f1c2e-4a5d-4e6f-8a7b-9c0d1e2f3a4b?tab=2", "GET /u/{id}"),
        ("/files/507f1f77bcf86cd799439011.png", "/files/{id}.png"),
        ("/users/ana@example.com/sku-17", "/users/{id}/{id}"),
        *((one, one) for one in ("/api/v2/oauth2/sha256", "/orders/:id", "/2fa/s3", "Get")),
    ],
)
def test_ids_are_masked_and_words_are_not(route, expected):
    assert masked("route", route) == expected
    assert masked("tenant", route) == route


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"kind": "http"}, "needs count"),
        ({"kind": "jobs", "count": "a", "size": "b"}, "has no size"),
        ({"kind": "http", "count": "sum(a)"}, "must be a metric's name"),
        ({"kind": "http", "count": '{a="b"}'}, "count needs a metric's name"),
        ({"kind": "http", "count": "a", "route": 'x") or up'}, "must be a label's name"),
        ({"kind": "queues", "backlog": "a", "key": "queue"}, "key and reads go together"),
    ],
)
def test_a_wrong_class_is_refused_with_its_cause(keys, complaint):
    with pytest.raises(ValidationError, match=complaint):
        ServiceClass(**keys)
