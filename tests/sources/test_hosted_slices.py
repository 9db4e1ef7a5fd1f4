"""Routes, zones, queues and pods from Datadog and CloudWatch. The data is synthetic."""

import time
from functools import partial

import numpy as np
import pytest
from fastapi.testclient import TestClient

from rollwatch.errors import InputError, QueryError
from rollwatch.service.app import create_app
from rollwatch.settings import Settings
from rollwatch.sources.catalog import open_source
from rollwatch.sources.cloudwatch import slices
from rollwatch.testing.sources import check_source
from tests.support import hosted_stores
from tests.support.scenario import NEW, OLD, Version
from tests.support.servers import wait_for

END = int(time.time()) // 60 - 4
SLOTS = range(END - 2, END)
SCOPE = {"revision": NEW, "stable_revision": OLD}
HITS, ERRORS = (f"sum:trace.web.request.{one}{{$tags}}" for one in ("hits", "errors"))


def newest(frame):
    return dict(zip(frame.metrics, frame.values[:, -1].tolist(), strict=True))


def read(source, part, scope=SCOPE):
    return newest(getattr(source, part)("cart.shop", SLOTS.start, END, 60, scope))


def spans(revision, requests, errors, slots=SLOTS, **tags):
    counts = (np.full(len(slots), one) for one in (requests, errors, 0))
    return {"env": "prod"} | tags, Version("cart", revision, slots.start, *counts)


@pytest.fixture
def datadog():
    with hosted_stores.datadog(END) as server:
        server.tagged += [
            spans(NEW, 540, 0, resource_name="get_/cart", pod_name="cart-a", host="n1"),
            spans(NEW, 60, 30, resource_name="get_/orders/:id", pod_name="cart-b", host="n2"),
            spans(OLD, 6000, 6, resource_name="get_/cart", host="n1"),
        ]
        keys = {"url": server.url, "env": "prod", "api_key": "dummy", "app_key": "dummy"}
        server.keys = keys
        server.source = lambda **more: open_source(Settings().changed(datadog=keys | more))
        yield server


def test_datadogs_preset_gives_routes_and_pods_beside_the_whole_in_one_request(datadog):
    with datadog.source() as source, datadog.source(split_by=()) as plain:
        check_source(source, "cart.shop", SLOTS.start, END, SCOPE)
        before = datadog.requests
        live = read(source, "live")
        assert datadog.requests == before + 1
        assert read(plain, "live").items() < live.items()
        assert source.definitions == plain.definitions
        stable, whole = read(source, "control"), read(source, "whole_service")
    assert (live["error_rate"], live['error_rate{route="get_/orders/:id"}']) == (0.05, 0.5)
    assert (live['request_rate{route="get_/cart"}'], live['error_rate{route="get_/cart"}']) == (
        9,
        0,
    )
    assert live['error_rate{node="n2",pod="cart-b"}'] == 0.5
    assert live['latency_p50_ms{node="n2",pod="cart-b"}'] == 36
    assert stable['error_rate{route="get_/cart"}'] == 0.001
    # The stable spans have a host and no pod's name.
    assert not any("pod=" in name for name in (*stable, *whole))


@pytest.mark.parametrize(("failed", "culprits"), [(0, []), (30, ["post_/pay"])])
def test_a_thin_route_in_datadog_decides_the_verdict(datadog, tmp_path, failed, culprits):
    past, canary = range(END - 80, END), range(END - 15, END)
    datadog.tagged[:] = [
        spans(OLD, 6000, 3, past, resource_name="get_/cart"),
        spans(OLD, 60, 0, past, resource_name="post_/pay"),
        spans(NEW, 6000, 3, canary, resource_name="get_/cart"),
        spans(NEW, 60, failed, canary, resource_name="post_/pay"),
    ]
    keys = datadog.keys | {"history_days": 0.04, "settle_seconds": time.time() - END * 60}
    body = {"services": ["cart.shop"], "start": canary.start * 60, "step_seconds": 60}
    with TestClient(create_app(Settings(home=tmp_path).changed(datadog=keys))) as api:
        api.put("/v1/deployments/d", json=body | {"scope": SCOPE})
        wait_for(lambda: api.get("/v1/deployments/d").json()["steps"], "the first poll", 150)
        said = api.get("/v1/deployments/d").json()
    assert said["verdict"] == ("rollback" if failed else "healthy"), said["reason"]
    assert [one["value"] for one in said["slices"]] == culprits


def test_datadogs_many_routes_are_bounded_and_nothing_is_lost(datadog):
    datadog.tagged += [spans(NEW, 6, 3, resource_name=f"get_/{at}") for at in range(58)]
    with datadog.source() as source:
        live = read(source, "live")
    rates = [value for name, value in live.items() if name.startswith("request_rate{route")]
    assert (len(rates), sum(rates)) == (51, pytest.approx(live["request_rate"]))
    assert live['error_rate{route="(other)"}'] == pytest.approx(0.5)


def test_by_in_a_datadog_query_adds_slices_and_keeps_the_whole(datadog):
    def failing(by):
        return {"failing": {"query": f"{ERRORS}{by}.as_count()", "per": f"{HITS}{by}.as_count()"}}

    with datadog.source(metrics=failing("")) as plain:
        for by, names in {
            " by {host}": {'failing{pod="n1"}': 0, 'failing{pod="n2"}': 0.5},
            " by {version}": {},
            " by {resource_name, host}": {
                'failing{route="get_/cart n1"}': 0,
                'failing{route="get_/orders/:id n2"}': 0.5,
            },
        }.items():
            with datadog.source(metrics=failing(by)) as source:
                assert read(source, "live") == {"failing": 0.05} | names
                assert not names or source.definitions == plain.definitions
    with pytest.raises(InputError, match="the same `by`"):
        datadog.source(metrics={"failing": {"query": ERRORS + " by {host}", "per": HITS}})
    worst = f"top({ERRORS} by {{host}}, 1, 'max', 'desc')"
    with datadog.source(metrics={"worst": worst}) as source:
        assert source.definitions == {"worst": worst}


@pytest.fixture(scope="module")
def moto(tmp_path_factory):
    with hosted_stores.cloudwatch(tmp_path_factory.mktemp("moto"), END) as url:
        yield url


def put(url, namespace, *series):
    import boto3

    data = [
        point
        for dimensions, values in series
        for point in hosted_stores.metric_data(
            # moto only finds dimensions in the order in which they were put.
            dict(sorted(dimensions.items())),
            SLOTS,
            **{name: [value] * len(SLOTS) for name, value in values.items()},
        )
    ]
    client = boto3.client("cloudwatch", "eu-north-1", endpoint_url=url)
    client.put_metric_data(Namespace=namespace, MetricData=data)


def cloudwatch(url, **more):
    keys = {"url": url, "region": "eu-north-1", "service_name": "workload"}
    return open_source(Settings().changed(cloudwatch=keys | more))


def test_a_target_groups_zones_are_slices(moto):
    def counts(requests, failed):
        answers = {"HTTPCode_Target_2XX_Count": requests - failed}
        return answers | {"RequestCount": requests, "HTTPCode_Target_5XX_Count": failed}

    green = {"LoadBalancer": "app/shop/45", "TargetGroup": "targetgroup/cart-green/89"}
    blue = green | {"TargetGroup": "targetgroup/cart-blue/01"}
    put(
        *(moto, "AWS/ApplicationELB", (green, counts(600, 30)), (blue, counts(60, 0))),
        (green | {"AvailabilityZone": "a"}, counts(540, 0)),
        (green | {"AvailabilityZone": "b"}, counts(60, 30)),
        (blue | {"AvailabilityZone": "b"}, counts(60, 0)),
    )
    # moto has no percentiles.
    source_of = partial(cloudwatch, moto, without=["latency_p99_ms"])
    with source_of() as source, source_of(by_zone=False) as plain:
        live = read(source, "live", {"revision": "cart-green"})
        whole = read(source, "whole_service")
        assert set(read(plain, "whole_service")) == set(source.definitions)
    errors = [live[f"error_rate{zone}"] for zone in ("", '{zone="a"}', '{zone="b"}')]
    assert errors == [0.05, 0, 0.5]
    assert (whole['error_rate{zone="b"}'], whole['request_rate{zone="b"}']) == (0.25, 2)


def test_only_an_apis_busiest_methods_are_read_and_the_rest_is_what_they_leave(moto, monkeypatch):
    monkeypatch.setattr(slices, "MOST_SLICES", 2)
    api = {"ApiName": "cart", "Stage": "prod"}
    methods = {"/orders/{id}": (500, 0), "/pay": (80, 40), "/a": (15, 5), "/b": (5, 0)}
    put(
        *(moto, "AWS/ApiGateway", (api, {"Count": 600, "5XXError": 45})),
        *(
            (api | {"Method": "GET", "Resource": path}, {"Count": count, "5XXError": failed})
            for path, (count, failed) in methods.items()
        ),
    )
    whole = {"namespace": "AWS/ApiGateway", "name": "5XXError", "stat": "Sum", "per": "Count"}
    whole["dimensions"] = api | {"ApiName": "$service"}
    own = {"failing": whole | {"by": {"Method": "*", "Resource": "*"}}}
    with cloudwatch(moto, metrics=own) as source:
        assert read(source, "live") == {
            "failing": 0.075,
            'failing{route="(other)"}': 0.25,
            'failing{route="GET /orders/{id}"}': 0,
            'failing{route="GET /pay"}': 0.5,
        }
        billed = []
        source._api.client.meta.events.register(
            "provide-client-params.cloudwatch.GetMetricData",
            lambda params, **_: billed.append(len(params["MetricDataQueries"])),
        )
        read(source, "live")
        assert billed == [6]
        with cloudwatch(moto, metrics={"failing": whole}) as plain:
            assert source.definitions == plain.definitions
    monkeypatch.setattr(slices, "MOST_QUERIES", 3)
    with cloudwatch(moto, metrics=own) as source, pytest.raises(QueryError, match="each is billed"):
        read(source, "live")


def test_a_services_queues_make_its_whole(moto):
    ages = {"cart-mail": 3, "cart-bills": 900, "search-index": 5000}
    put(moto, "AWS/SQS", *(({"QueueName": name}, {"Age": age}) for name, age in ages.items()))
    own = {"namespace": "AWS/SQS", "name": "Age", "stat": "Maximum"}
    with cloudwatch(moto, metrics={"age": own | {"by": {"QueueName": "$service-*"}}}) as source:
        found = read(source, "whole_service")
        assert source.control("cart.shop", SLOTS.start, END, 60, SCOPE) is None
    assert found == {"age": 900, 'age{queue="cart-bills"}': 900, 'age{queue="cart-mail"}': 3}


def test_pods_names_tell_the_new_ones_from_the_stable_ones(moto):
    workload = {"ClusterName": "eu", "Namespace": "shop", "PodName": "cart"}
    pods = {f"cart-{NEW}-a": 90, f"cart-{NEW}-b": 30, f"cart-{OLD}-c": 15}
    put(
        *(moto, "ContainerInsights", (workload, {"pod_cpu_utilization": 45})),
        *((workload | {"FullPodName": pod}, {"pod_cpu_utilization": pods[pod]}) for pod in pods),
    )
    own = {"namespace": "ContainerInsights", "name": "pod_cpu_utilization", "dimensions": workload}
    own["by"] = {"FullPodName": "$service-$revision-*"}
    with cloudwatch(moto, metrics={"cpu": own}) as source:
        assert read(source, "whole_service") == {"cpu": 45}
        assert read(source, "control") == {"cpu": 15, f'cpu{{pod="cart-{OLD}-c"}}': 15}
        live, unlisted = (read(source, "live", {"revision": one}) for one in (NEW, "*"))
    assert live == {"cpu": 60, f'cpu{{pod="cart-{NEW}-a"}}': 90, f'cpu{{pod="cart-{NEW}-b"}}': 30}
    assert list(unlisted) == ["cpu"] and np.isnan(unlisted["cpu"])
