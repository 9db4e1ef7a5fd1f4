"""One scenario, a sound canary and a harmful one, through every source. The data is synthetic."""

import time
import tomllib
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import httpx
import numpy as np
import pytest
from fastapi.testclient import TestClient

from rollwatch.core.definitions import corrected
from rollwatch.core.time import iso
from rollwatch.errors import QueryError, UnavailableError
from rollwatch.service.app import create_app
from rollwatch.settings import Settings, load_settings
from rollwatch.sources.backfill import Backfill
from rollwatch.sources.base import Ask
from rollwatch.sources.catalog import open_source
from rollwatch.sources.datadog.spans import entry_span
from rollwatch.testing.sources import check_source
from tests.support import hosted_stores, scenario
from tests.support.cluster import slot_at, time_at
from tests.support.hosted_stores import lambda_counts
from tests.support.polled_site import RELEASE, polled_site
from tests.support.prometheus_fixtures import prometheus_server
from tests.support.scenario import CANARY_MINUTES, NEW, OLD
from tests.support.servers import wait_for

SCRAPES = [
    *(("istio", 15, 4), ("istio", 60, 0), ("istio", 60, 29), ("istio", 60, 59)),
    *(("linkerd", 60, 7), ("opentelemetry", 60, 7), ("ingress-nginx", 60, 7)),
]
SETUPS = ["-".join(map(str, one)) for one in SCRAPES]
EVERY = [*SETUPS, "victoria", "datadog", "cloudwatch", "mixed"]
RESOURCES = ["cpu_cores", "cpu_throttled_ratio", "restart_rate"]
END = int(time.time()) // 60 - 4


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Starts each server when it is first asked for."""
    with ExitStack() as stack:

        @cache
        def started(name):
            folder = tmp_path_factory.mktemp(name)
            setups = {"prometheus": [*SCRAPES, ("own", 60, 7)], "victoria": SCRAPES[:1]}
            text = scenario.openmetrics(
                *(scenario.scrapes(END, *at) for at in setups.get(name, ()))
            )
            servers = {
                "prometheus": lambda: prometheus_server(folder, text),
                "victoria": lambda: hosted_stores.victoria_metrics(folder, text),
                "cloudwatch": lambda: hosted_stores.cloudwatch(folder, END),
                "datadog": lambda: hosted_stores.datadog(END),
            }
            return stack.enter_context(servers[name]())

        yield started


def sections(store, name):
    # Whenever the test runs, the newest settled step is the scenario's last.
    shared = {"history_days": 0.06, "settle_seconds": time.time() - END * 60}
    if name == "mixed":
        both = sections(store, SETUPS[0]) | sections(store, "datadog")
        both["prometheus"]["without"] += ["error_rate"]
        both["datadog"]["without"] = ["request_rate", "latency_p50_ms", "latency_p99_ms"]
        return both
    if name == "datadog":
        keys = {"api_key": "dummy", "app_key": "dummy", "retries": 0, "site": "datadoghq.eu"}
        return {name: {"url": store(name).url, "env": "prod", **keys, **shared}}
    if name == "cloudwatch":
        # moto has no percentiles.
        own = {"url": store(name), "region": "eu-west-1", "without": ["latency_p99_ms"]}
        return {name: own | shared}
    setup = SETUPS[0] if name == "victoria" else name
    own = {
        "url": store("victoria" if name == "victoria" else "prometheus"),
        "without": [*RESOURCES],
    }
    own |= {"preset": setup.rsplit("-", 2)[0], "selector": f'setup="{setup}"'}
    return {"prometheus": own | shared}


def source_for(store, name, **changes):
    return open_source(Settings().changed(**sections(store, name)), **changes)


def scope_of(name, service):
    groups = (f"{service}-green", f"{service}-blue")
    return dict(
        zip(
            ("revision", "stable_revision"),
            groups if name == "cloudwatch" else (NEW, OLD),
            strict=True,
        )
    )


def mean_of(frame, metric):
    return frame.values[frame.metrics.index(metric)].mean()


def verdict(api, name, service):
    body = {"services": [service], "start": (END - CANARY_MINUTES) * 60, "step_seconds": 60}
    api.put(f"/v1/deployments/{service}", json=body | {"scope": scope_of(name, service)})

    def judged():
        said = api.get(f"/v1/deployments/{service}").json()
        return said["steps"] and said

    said = wait_for(judged, "the first poll", 150)
    return said["verdict"], [one["metric"] for one in said["evidence"][:1]]


def check_link(settings, url, name):
    """It shows the failures of the new pods, over the rollout's time."""
    form, start = dict(parse_qsl(urlsplit(url).query)), (END - CANARY_MINUTES) * 60
    assert "dummy" not in url
    if name == "cloudwatch":
        assert "HTTPCode_Target_5XX_Count" in url and "harmful.shop-green" in url
        assert f"start~'{iso(start).replace(':', '*3a')}~" in url
    elif name in ("datadog", "mixed"):
        assert url.startswith("https://app.datadoghq.eu/metric/explorer?")
        assert form["exp_scope"] == f"service:harmful.shop,env:prod,version:{NEW}"
        assert (form["exp_metric"].endswith(".errors"), int(form["from_ts"])) == (
            True,
            start * 1000,
        )
    else:
        assert url.startswith(f"{settings.prometheus.url}/graph?")
        end = datetime.fromisoformat(f"{form['g0.end_input']}Z").timestamp()
        assert end - int(form["g0.range_input"].removesuffix("s")) == start
        asked = {"query": form["g0.expr"], "time": (END - 2) * 60}
        answer = httpx.post(f"{settings.prometheus.url}/api/v1/query", data=asked).json()
        (series,) = answer["data"]["result"]
        assert float(series["value"][1]) == pytest.approx(0.2, rel=0.2)


@pytest.mark.parametrize("name", EVERY)
def test_the_sound_canary_passes_and_the_harmful_one_is_stopped(store, name, tmp_path):
    settings = Settings(home=tmp_path).changed(**sections(store, name))
    with TestClient(create_app(settings)) as api:
        assert verdict(api, name, "sound.shop") == ("healthy", [])
        assert verdict(api, name, "harmful.shop") == ("rollback", ["error_rate"])
        links = api.get("/v1/deployments/harmful.shop").json()["links"]
    check_link(settings, {one["metric"]: one["url"] for one in links}["error_rate"], name)


@pytest.mark.parametrize("name", EVERY)
def test_it_keeps_the_contract_and_reads_the_true_values(store, name):
    scope, span = scope_of(name, "harmful.shop"), (END - 12, END - 2)
    with source_for(store, name) as source:
        check_source(source, "harmful.shop", *span, scope)
        new, old = (
            read("harmful.shop", *span, 60, scope) for read in (source.live, source.control)
        )
        assert "each has recent values" in source.check()
        found = Backfill(source, (END - 60) * 60, END * 60, time.time()).dataset
    assert found.services == ("harmful.shop", "sound.shop")
    # A scrape at the very edge of a step belongs to the one before.
    assert [END - one.start // 60 for one in found.deployments] == pytest.approx([25, 25], abs=1)
    truths = {"request_rate": (20, 100), "error_rate": (0.2, 0.0005), "latency_p50_ms": (36, 36)}
    truths |= {"client_error_rate": (0.01, 0.01), "latency_mean_ms": (40, 40)}
    for row, metric in enumerate(new.metrics):
        read = new.values[row].mean(), old.values[row].mean()
        assert read == pytest.approx(truths.get(metric, read), rel=0.1, abs=0.002), metric


@pytest.mark.parametrize("setup", ["istio-60-29", "own-60-7"])
def test_init_backtest_and_serve_reach_a_verdict_with_no_file_edited(
    store, setup, rollwatch, monkeypatch
):
    # One server holds every setup, and the scenario ended a while ago.
    monkeypatch.setenv("ROLLWATCH_PROMETHEUS__SELECTOR", f'setup="{setup}"')
    monkeypatch.setenv("ROLLWATCH_PROMETHEUS__SETTLE_SECONDS", str(time.time() - END * 60))
    monkeypatch.setenv("ROLLWATCH_PROMETHEUS__TOKEN", "a-secret-token")
    said = rollwatch("init", "--prometheus", store("prometheus"))
    assert "harmful.shop, sound.shop" in said.out and "each has recent values" in said.out, said
    text = Path("rollwatch.toml").read_text()
    assert "a-secret-token" not in text and "about every 60 s" in text
    assert tomllib.loads(text)["prometheus"].get("preset") == (
        "istio" if "istio" in setup else None
    )
    assert "exists already" in rollwatch("init", "--prometheus", store("prometheus")).err
    assert Path("rollwatch.toml").read_text() == text

    releases = rollwatch("backtest", "--from", f"{(END - 90) * 60}", "--json").json["releases"]
    assert sorted(one["verdict"] for one in releases) == ["healthy", "rollback"]
    with TestClient(create_app(load_settings())) as api:
        assert verdict(api, setup, "harmful.shop") == ("rollback", ["error_rate"])


@pytest.mark.parametrize(("name", "preset"), [("datadog", "apm"), ("cloudwatch", "alb")])
def test_init_finds_a_hosted_sources_preset(store, name, preset, rollwatch, monkeypatch):
    for key, value in sections(store, name)[name].items():
        monkeypatch.setenv(f"ROLLWATCH_{name}__{key}".upper(), str(value).replace("'", '"'))
    assert rollwatch("init", "--json").json["services"] == ["harmful.shop", "sound.shop"]
    text = Path("rollwatch.toml").read_text()
    assert tomllib.loads(text)[name]["preset"] == preset and "dummy" not in text


@pytest.mark.parametrize(
    ("changes", "error_rate"),
    [
        ({}, 0.2),
        ({"operation": "http.request"}, 0.2),
        ({"operation": "flask.request"}, 0.2),
        ({"operations": {"harmful.shop": "http.request"}}, 0),
    ],
)
def test_datadog_reads_each_services_own_requests_and_not_its_calls(store, changes, error_rate):
    with source_for(store, "datadog", **changes) as source:
        assert source.services((END - 10) * 60, END * 60) == ("harmful.shop", "sound.shop")
        java, go = (
            source.live(f"{name}.shop", END - 10, END, 60, {"revision": NEW})
            for name in ("harmful", "sound")
        )
    assert mean_of(java, "error_rate") == pytest.approx(error_rate, abs=0.02)
    assert mean_of(go, "request_rate") == pytest.approx(20, rel=0.05)


@pytest.mark.parametrize(
    ("hits", "chosen"),
    [
        ({"grpc.server": [5] * 48, "servlet.request": [900] * 48}, "servlet.request"),
        ({"web.request": [899] * 48, "express.request": [900] * 48}, "web.request"),
        ({"servlet.request": [900] * 24 + [0] * 24, "netty.request": [9] * 48}, "netty.request"),
        ({"koa.request": [9] + [0] * 47, "http.request": [90] + [0] * 47}, "koa.request"),
        ({"http.request": [np.nan] * 48}, None),
    ],
)
def test_the_entry_span_is_the_one_that_has_served_the_traffic_of_late(hits, chosen):
    assert entry_span({span: np.array(row, float) for span, row in hits.items()}, None) == chosen


def test_datadogs_environments_are_never_counted_together(store):
    with source_for(store, "datadog", env=None) as source:
        with pytest.raises(QueryError, match=r"environments prod, staging: set datadog\.env"):
            source.live("harmful.shop", END - 10, END, 60, {"revision": NEW})
        alone = source.live("sound.shop", END - 10, END, 60, {"revision": NEW})
        found = source.proposals((END - 60) * 60, END * 60, lambda _: "unknown")
    proposed = {one.key: one.value for one in found}
    assert mean_of(alone, "request_rate") == pytest.approx(20, rel=0.05)
    assert proposed["env"] == "prod"


def test_a_version_is_asked_for_as_datadog_stores_it(store):
    with source_for(store, "datadog", version_tag="build") as source:
        new, hostile = (
            source.live("harmful.shop", END - 10, END, 60, {"revision": revision})
            for revision in ("1.4.2+Build7", "1.4.*} by {host")
        )
    assert mean_of(new, "error_rate") == pytest.approx(0.2, abs=0.02)
    assert np.isnan(hostile.values).all()


def test_datadogs_widened_interval_is_never_read_as_steps(store, monkeypatch):
    with source_for(store, "datadog") as source:
        whole = source.whole_service("sound.shop", END - 100, END, 60).values
        monkeypatch.setattr(store("datadog"), "most_points", 60)
        assert np.array_equal(source.whole_service("sound.shop", END - 100, END, 60).values, whole)
        monkeypatch.setattr(store("datadog"), "most_points", 20)
        with pytest.raises(QueryError, match="no steps of 60 s"):
            source.whole_service("sound.shop", END - 100, END, 60)


def test_datadog_is_left_alone_until_its_rate_limit_ends(store):
    server = store("datadog")
    server.script.append((429, b"{}", {"X-RateLimit-Reset": 600}))
    before = server.requests
    with source_for(store, "datadog") as source:
        for message in ("answered 429", "rate limit, which ends in"):
            with pytest.raises(UnavailableError, match=message):
                source.whole_service("sound.shop", END - 2, END, 60)
        with pytest.raises(QueryError, match="cannot be the value"):
            source.whole_service("a} by {host", END - 2, END, 60)
    assert server.requests == before + 1


@pytest.mark.parametrize("last", ["Complete", "PartialData", "InternalError"])
def test_cloudwatchs_pages_are_joined_and_a_partial_answer_is_an_outage(store, last):
    from botocore.stub import Stubber

    def page(minute, status, **more):
        when = datetime.fromtimestamp((END - minute) * 60, UTC)
        result = {"Id": "q0", "Timestamps": [when], "Values": [minute]}
        return {"MetricDataResults": [result | {"StatusCode": status}], **more}

    own = {"lag": {"namespace": "Queues", "name": "Lag", "dimensions": {"Name": "$service"}}}
    source = source_for(store, "cloudwatch", metrics=own, without=())
    with source, Stubber(source._api.client) as stub:
        stub.add_response("get_metric_data", page(1, "PartialData", NextToken="more"))
        stub.add_response("get_metric_data", page(3, last))
        (answer,) = source.read([Ask("whole_service", "mail", END - 3, END, 60)])
    if last == "Complete":
        np.testing.assert_equal(answer.values, [[3, np.nan, 1]])
    else:
        assert isinstance(answer, UnavailableError) and last in str(answer)


def put_metrics(store, region, namespace, dimensions, slots, **columns):
    """Each test has a region of its own, so that the scenario's stays as it is."""
    import boto3

    client = boto3.client("cloudwatch", region, endpoint_url=store("cloudwatch"))
    data = hosted_stores.metric_data(dimensions, slots, **columns)
    client.put_metric_data(Namespace=namespace, MetricData=data)


BALANCER = {"LoadBalancer": "app/shop/4567"}
GREEN = BALANCER | {"TargetGroup": "targetgroup/cart-green/89ab"}


def test_requests_that_a_target_group_never_answered_are_errors(store):
    minutes = {
        # The group's 2xx, 3xx and 5xx; the balancer's requests, 4xx and 5xx; the share of errors.
        "504s": (2000, 0, 0, 9000, 0, 1000, 1 / 3),
        "nothing is answered": (0, 0, 0, 9000, 0, 3000, 1),
        "clients give up": (2000, 0, 0, 9000, 1000, 0, 1 / 3),
        "both kinds": (2000, 400, 300, 9000, 0, 300, 0.2),
        "another group fails": (2000, 1000, 0, 9000, 0, 5000, 0),
        "WebSockets": (2000, 0, 0, 9000, 0, 0, 0),
        "answers to an earlier minute": (3010, 0, 0, 9000, 0, 50, 0),
        "the balancer's counts are late": (2000, 0, 0, 0, 0, 0, 1 / 3),
        "the answers are late too": (0, 0, 0, 0, 0, 0, np.nan),
    }
    fine, moved, failed, total, own_4xx, own_5xx, errors = zip(*minutes.values(), strict=True)
    slots = range(END - len(minutes), END)
    put = partial(put_metrics, store, "eu-west-2", "AWS/ApplicationELB")
    answers = {"2": fine, "3": moved, "5": failed}
    columns = {f"HTTPCode_Target_{digit}XX_Count": counts for digit, counts in answers.items()}
    put(GREEN, slots, RequestCount=[3000] * len(slots), **columns)
    own = {"HTTPCode_ELB_4XX_Count": own_4xx, "HTTPCode_ELB_5XX_Count": own_5xx}
    put(BALANCER, slots, RequestCount=total, **own)
    with source_for(store, "cloudwatch", region="eu-west-2") as source:
        frame = source.live("cart", slots.start - 1, END, 60, {"revision": "cart-green"})
    np.testing.assert_allclose(frame.values[frame.metrics.index("error_rate")], [np.nan, *errors])
    # A model that was trained without them stays in service.
    earlier = "preset: Sum of HTTPCode_Target_5XX_Count / RequestCount"
    assert corrected(source.definitions["error_rate"]) == earlier


def test_a_target_group_that_is_not_listed_yet_is_waited_for_and_a_wrong_one_is_not(store):
    slots, put = range(END - 5, END), partial(put_metrics, store, "eu-west-3", "AWS/ApplicationELB")
    counts = {"RequestCount": [600] * 5, "HTTPCode_Target_5XX_Count": [600] * 5}
    put(BALANCER | {"TargetGroup": "targetgroup/cart-blue/0123"}, slots, **counts)

    def read(revision, first):
        with source_for(store, "cloudwatch", region="eu-west-3") as source:
            ask = Ask("live", "cart", first, first + len(slots), 60, {"revision": revision})
            return source.read([ask])[0]

    now = int(time.time()) // 60
    assert isinstance(read("cart-green", now - 18), UnavailableError)
    assert isinstance(read("cart-green", now - 21), QueryError)
    assert isinstance(read(NEW, now - 18), QueryError)
    put(GREEN, slots, **counts)
    assert mean_of(read("cart-green", slots.start), "error_rate") == 1


def test_lambda_versions_are_told_apart_behind_their_alias(store):
    import boto3

    client = boto3.client("cloudwatch", "eu-west-1", endpoint_url=store("cloudwatch"))
    for version, counts in {
        "7": {"Invocations": 600},
        "8": {"Invocations": 60, "Errors": 6},
    }.items():
        place = {"FunctionName": "mail", "Resource": "mail:live", "ExecutedVersion": version}
        shared = {"Dimensions": [{"Name": key, "Value": text} for key, text in place.items()]}
        shared["Timestamp"] = datetime.fromtimestamp((END - 1) * 60, UTC)
        data = [shared | {"MetricName": name, "Value": count} for name, count in counts.items()]
        client.put_metric_data(Namespace="AWS/Lambda", MetricData=data)
    asked = "mail", END - 1, END, 60, {"revision": "8", "stable_revision": "7"}
    with source_for(store, "cloudwatch", preset="lambda") as source:
        assert source.services(0, 1) == ("mail",)
        assert list(source.revisions(*asked[:4])) == ["7", "8"]
        np.testing.assert_equal(source.live(*asked).values[:, 0], [0.1, np.nan, 1])
        np.testing.assert_equal(source.control(*asked).values[:, 0], [0, np.nan, 10])


QUICK, SLOW = [(600, 1, False)], [(594, 420, False), (6, 1, True)]


@pytest.mark.parametrize(
    ("region", "keys", "stable", "new", "actions"),
    [
        ("us-east-2", {}, QUICK, [(400, 1, False), (200, 900, True)], ["wait", "rollback"]),
        ("us-west-1", {}, SLOW, SLOW, ["wait", "pass"]),
        ("us-west-2", {"lambda_timeout_seconds": 30}, QUICK, QUICK, ["pass", "pass"]),
    ],
    ids=["a third time out", "only failures are quick", "a short timeout"],
)
def test_a_lambda_step_is_judged_once_its_invocations_have_ended(
    store, tmp_path, monkeypatch, region, keys, stable, new, actions
):
    function, release = {"FunctionName": "mail"}, slot_at(RELEASE)
    alias, live = function | {"Resource": "mail:live"}, range(release, release + 30)
    parts = [(function, stable, range(slot_at(0), release))]
    parts += [
        (alias | {"ExecutedVersion": at}, some, live) for at, some in (("7", stable), ("8", new))
    ]

    def report(since, until):
        for dimensions, some, slots in parts:
            counts, errors = lambda_counts(some, slots, until) - lambda_counts(some, slots, since)
            if counts.any():
                put = partial(put_metrics, store, region, "AWS/Lambda", dimensions, slots)
                put(Invocations=counts, Errors=errors)

    keys = keys | {"url": store("cloudwatch"), "region": region, "preset": "lambda"}
    keys["without"] = ["latency_mean_ms", "latency_p99_ms"]
    with polled_site(tmp_path, monkeypatch, "cloudwatch", **keys) as site:
        site.open("d", "mail", revision="8", stable_revision="7")
        since = 0
        for minute, action in zip((RELEASE + 14, RELEASE + 29), actions, strict=True):
            report(since, since := time_at(minute))
            assert site.actions_at(minute) == [action]


def test_two_sources_may_not_give_one_metric(store):
    both = sections(store, SETUPS[0]) | sections(store, "datadog")
    with pytest.raises(QueryError, match="both prometheus and datadog give the metric"):
        open_source(Settings().changed(**both))
