"""`init` on a real Prometheus that holds services with no mesh. The data is synthetic."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from rollwatch.admin.first_settings import as_toml, look_at
from rollwatch.settings import Settings
from rollwatch.sources.backfill import Backfill
from rollwatch.sources.base import Ask, MetricsSource
from rollwatch.sources.catalog import open_source, preset_meaning
from rollwatch.testing.sources import check_source
from tests.support import mixed_fleet
from tests.support.cluster import GOOD, OLD, slot_at, time_at
from tests.support.mixed_fleet import CANARY, END, LIBRARIES, RELEASE, WORKERS
from tests.support.prometheus_fixtures import prometheus_server
from tests.support.remote_write import remote_write

FAILING = {
    "orders": 'route="/orders/{id}"',
    "cart": 'route="/pay"',
    "pay": 'route="/pay"',
    "search": 'route="/suggest"',
    "news": 'route="article"',
    "stock": 'route="Reserve"',
    "rates": 'route="/quote"',
    "mailer": 'queue="sms"',
    "reports": 'queue="low"',
    "billing": 'topic="refunds"',
}


def written(url):
    """The settings in the file that `init` writes."""
    found = look_at(Settings().changed(prometheus={"url": url}), time_at(END))
    return Settings().changed(**tomllib.loads(as_toml(found)))


@pytest.fixture(scope="module")
def fleet_url(tmp_path_factory):
    with prometheus_server(tmp_path_factory.mktemp("fleet")) as url:
        remote_write(url, mixed_fleet.series())
        yield url


@pytest.fixture(scope="module")
def source(fleet_url):
    with open_source(written(fleet_url)) as opened:
        yield opened


def at(read, service, scope=CANARY, minute=30):
    frame = read(service, slot_at(minute), slot_at(minute + 1), 60, scope)
    return dict(zip(frame.metrics, frame.values[:, 0], strict=True))


def names_of(service):
    if service in WORKERS:
        return "jobs_rate", "job_error_rate", "job_duration_ms"
    return "request_rate", "error_rate", "latency_mean_ms"


def test_services_of_every_class_are_found_with_their_rollouts(source):
    found = Backfill(source, time_at(0), time_at(END), time_at(END + 5)).dataset
    assert found.services == tuple(sorted(LIBRARIES))
    assert [(one.services, one.start) for one in found.deployments] == [
        ((service,), time_at(RELEASE)) for service in found.services
    ]


@pytest.mark.parametrize("service", LIBRARIES)
def test_each_librarys_work_failures_and_time_are_read_for_new_and_stable_pods(source, service):
    parts = (source.live, source.control, source.whole_service)
    for read, truth in zip(parts, ([20, 0.05, 40], [20, 0, 40], [40, 0.025, 40]), strict=True):
        found = at(read, service)
        assert [found[name] for name in names_of(service)] == pytest.approx(truth)
        assert (found["cpu_cores"], found["restart_rate"]) == pytest.approx((0.25, 0))


@pytest.mark.parametrize("service", LIBRARIES)
def test_the_failing_route_or_queue_and_the_failing_pod_are_named(source, service):
    errors = names_of(service)[1]
    failing = {
        name.removeprefix(errors): value
        for name, value in at(source.live, service).items()
        if name.startswith(f"{errors}{{") and value and "part=" not in name
    }
    (pod,) = (name for name in failing if "pod=" in name)
    assert f'pod="{service}-v2-p0' in pod and ('node="n0"' in pod) == (":80" not in pod)
    parts = [f"{{{FAILING[service]}}}"] if service in FAILING else []
    assert failing == pytest.approx(dict.fromkeys([pod, *parts], 0.1))
    assert not any("pod=" in name for name in at(source.whole_service, service))


def test_a_service_has_no_series_of_a_class_that_it_lacks(source):
    assert not any("job" in name or "backlog" in name for name in at(source.live, "cart"))
    assert not any("request" in name or "latency" in name for name in at(source.live, "mailer"))
    gone = at(source.live, "reports", {"revision": "v3"}).keys() - at(source.live, "reports").keys()
    assert not gone
    assert at(source.live, "cart", {"revision": "v3"}) == pytest.approx(
        {"request_rate": np.nan}, nan_ok=True
    )


@pytest.mark.parametrize("service", WORKERS)
def test_a_backlog_is_the_workers_own_counted_once_and_has_no_control(source, service):
    found = at(source.live, service)
    assert (found["backlog"], found[f"backlog{{{FAILING[service]}}}"]) == (12, 6)
    assert "backlog" not in at(source.control, service)


def test_the_rest_of_what_a_process_reports_is_read(source):
    usual = {"memory_bytes": 1e8, "open_fds": 30, "max_fds": 1024, "up": 1}
    for service, own in {
        "orders": {"log_error_rate": 0.5, 'up{pod="orders-v2-p1:80"}': 1},
        "cart": {"response_bytes": 2000, 'response_bytes{route="/pay"}': 2000},
        "reports": {"oldest_age_s": 3},
    }.items():
        found = at(source.live, service)
        assert {name: found[name] for name in usual | own} == pytest.approx(usual | own)
    assert at(source.control, "orders")["log_error_rate"] == 0
    assert all(preset_meaning(*pair) for pair in source.definitions.items())


@pytest.mark.parametrize("service", ["orders", "users", "billing"])
def test_classes_keep_the_contract(source, service):
    check_source(source, service, slot_at(25), slot_at(31), CANARY)


def test_rollouts_that_are_read_together_get_what_each_would_alone(source):
    asks = [
        Ask(part, service, slot_at(19), slot_at(23), 60, scope)
        for part in ("whole_service", "live", "control")
        for service in ("cart", "pay", "orders", "users", "billing")
        for scope in (CANARY, {})
    ]
    for together, alone in zip(source.read(asks), MetricsSource.read(source, asks), strict=True):
        assert (together and together.metrics) == (alone and alone.metrics)
        if together:
            np.testing.assert_allclose(together.values, alone.values)


def test_a_link_has_a_query_that_gives_the_slice(source, fleet_url):
    ask = Ask("live", "cart", slot_at(30), slot_at(31), 60, CANARY)
    query = source.query_of(ask, 'error_rate{route="/pay"}')
    found = source._api.series(query.text, ask.first, ask.end, 60)
    shares = {dict(labels)["handler"]: values[0] for labels, values in found.items()}
    assert shares == pytest.approx({"/cart": 0, "/pay": 0.1}) and query.site == fleet_url


def test_init_says_what_it_cannot_see_and_keeps_the_step(fleet_url, rollwatch, monkeypatch):
    monkeypatch.setattr("time.time", lambda: time_at(END))
    monkeypatch.setenv("ROLLWATCH_PROMETHEUS__STEP_SECONDS", "30")
    said = " ".join(rollwatch("init", "--prometheus", fleet_url).out.split())
    assert "each has recent values" in said and "The routes of users hold ids" in said
    assert "billing, mailer (worker). Covered: work done, failed jobs" in said
    text = Path("rollwatch.toml").read_text()
    assert "# users (API). It cannot see: routes, empty answers" in text
    assert tomllib.loads(text)["prometheus"]["step_seconds"] == 30 and "rate(" not in text


def test_fast_scrapes_give_short_windows_on_a_young_server(start_prometheus):
    every = mixed_fleet.series(["cart"], 2).items()
    young = {name: {at: own[at] for at in own if at > time_at(END - 2)} for name, own in every}
    remote_write(url := start_prometheus(), young)
    settings = written(url)
    assert settings.prometheus.scrape_seconds == 2
    with open_source(settings) as source:
        first = time_at(END - 1) // 5
        frame = source.live("cart", first, first + 4, 5, CANARY)
    assert frame.values[frame.metrics.index("error_rate")] == pytest.approx([0.05] * 4)


def in_kubernetes(pod):
    name = f"{pod.service}-{GOOD if pod.version == 'v2' else OLD}-x7k2{pod.number}"
    place = {"namespace": "shop", "pod": name, "version": pod.version, "endpoint": "http"}
    return place | {"job": "pods", "instance": f"{name}:80"}


@pytest.mark.parametrize("scope", [CANARY, {"revision": GOOD, "stable_revision": OLD}])
def test_in_kubernetes_services_are_workloads_and_nodes_are_looked_up(start_prometheus, scope):
    series = mixed_fleet.series(["cart", "mailer"], target=in_kubernetes)
    pod = f"cart-{GOOD}-x7k20"
    series[f'kube_pod_info{{pod="{pod}",node="n7"}}'] = {time_at(one): 1 for one in range(END)}
    remote_write(url := start_prometheus(), series)
    with open_source(written(url)) as source:
        assert source.services(time_at(0), time_at(END)) == ("cart.shop", "mailer.shop")
        assert set(source.revisions("mailer.shop", slot_at(0), slot_at(END), 60)) == {OLD, GOOD}
        found = at(source.live, "cart", scope)
        assert found[f'error_rate{{node="n7",pod="{pod}"}}'] == pytest.approx(0.1)
        assert found['error_rate{route="/pay"}'] == pytest.approx(0.1)
        assert at(source.control, "mailer.shop", scope)["job_error_rate"] == 0
        whole = at(source.whole_service, "mailer.shop", scope)
        assert (whole["jobs_rate"], whole["backlog"]) == pytest.approx((40, 12))


def test_one_name_in_two_namespaces_is_two_services(start_prometheus):
    def placed(pod):
        return mixed_fleet.target_of(pod) | {"namespace": ("staging", "prod")[pod.number]}

    remote_write(url := start_prometheus(), mixed_fleet.series(["cart"], target=placed))
    with open_source(written(url)) as source:
        names = source.services(time_at(0), time_at(END))
        errors = {name: at(source.live, name)["error_rate"] for name in names}
    assert errors == pytest.approx({"cart.staging": 0.1, "cart.prod": 0})


def test_a_worker_that_has_never_failed_will_be_seen_to(start_prometheus):
    series = mixed_fleet.series(["mailer"])
    remote_write(url := start_prometheus(), {k: v for k, v in series.items() if '"v2"' not in k})
    with open_source(written(url)) as source:
        remote_write(url, {name: one for name, one in series.items() if '"v2"' in name})
        assert at(source.live, "mailer")["job_error_rate"] == pytest.approx(0.05)


def test_a_file_that_an_earlier_init_wrote_reads_as_it_did(fleet_url):
    total = 'sum(rate(http_requests_total{job="$service"%s}[$window]))'
    parts = {"query": "", "live": ',version="$revision"', "control": ',version="$stable_revision"'}
    earlier = {
        "url": fleet_url,
        "services_query": "count by (job) (count_over_time(http_requests_total{}[$window]))",
        "metrics": {"request_rate": {part: total % own for part, own in parts.items()}},
    }
    with open_source(Settings().changed(prometheus=earlier)) as source:
        assert source.definitions == {"request_rate": total % ""}
        assert source.services(time_at(0), time_at(END)) == ("cart", "pay", "search")
        assert at(source.control, "cart") == pytest.approx({"request_rate": 20})


def test_a_counter_of_failures_is_found_though_the_last_was_days_ago(start_prometheus):
    days_ago = f'sidekiq_jobs_failed_total{{job="reports"}} 1 {time_at(-3 * 1440)}\n# EOF\n'
    sound = {
        name: one for name, one in mixed_fleet.series(["reports"]).items() if "fail" not in name
    }
    remote_write(url := start_prometheus(openmetrics=days_ago), sound)
    assert written(url).prometheus.classes["jobs"].failed == ("sidekiq_jobs_failed_total",)


def test_beside_a_mesh_classes_add_only_what_its_preset_lacks(start_prometheus):
    series = mixed_fleet.series(["cart", "mailer"], target=in_kubernetes)
    labels = 'reporter="destination",destination_workload_namespace="shop",response_code="200"'
    counts = {time_at(0) + age: 7 * age for age in range(1, END * 60, 15)}
    series[f'istio_requests_total{{{labels},pod="cart-{GOOD}-x7k20"}}'] = counts
    remote_write(url := start_prometheus(), series)
    settings, scope = written(url), {"revision": GOOD, "stable_revision": OLD}
    assert settings.prometheus.preset == "istio"
    with open_source(settings) as source:
        assert source.services(time_at(0), time_at(END)) == ("cart.shop", "mailer.shop")
        api, worker = (at(source.live, name, scope) for name in ("cart.shop", "mailer.shop"))
    assert (api["request_rate"], api["open_fds"], api["cpu_cores"]) == pytest.approx((7, 30, 0.25))
    assert worker["job_error_rate"] == pytest.approx(0.05) and "request_rate" not in worker


def test_celerys_exporter_is_read_for_the_workers_that_it_names(start_prometheus):
    exporter = (
        f'job="celery-exporter",instance="e:1",namespace="shop",pod="celery-exporter-{OLD}-b2c4d"'
    )
    times = range(time_at(0) + 1, time_at(END), 15)
    gauges = {"up": "", "process_open_fds": "", "celery_queue_length": 'queue_name="mail"'}
    series = {
        f"{name}{{{exporter},{own}}}": dict.fromkeys(times, 1) for name, own in gauges.items()
    }
    for revision, rates in {OLD: (4, 0), GOOD: (3, 1)}.items():
        labels = f'{exporter},queue_name="mail",hostname="celery@mailer-{revision}-x7k2p"'
        for outcome, rate in zip(("succeeded", "failed"), rates, strict=True):
            counts = {time: rate * (time - times[0]) for time in times}
            series[f"celery_task_{outcome}_total{{{labels}}}"] = counts
    remote_write(url := start_prometheus(), series)
    with open_source(written(url)) as source:
        assert source.services(time_at(0), time_at(END)) == ("mailer.shop",)
        assert set(source.revisions("mailer.shop", slot_at(0), slot_at(END), 60)) == {OLD, GOOD}
        found = at(source.live, "mailer.shop", {"revision": GOOD, "stable_revision": OLD})
    assert found[f'job_error_rate{{pod="mailer-{GOOD}-x7k2p"}}'] == pytest.approx(0.25)
    assert (found["jobs_rate"], found["backlog"]) == pytest.approx((4, 1))
