"""The presets and templates, evaluated by a real Prometheus."""

import re

import numpy as np
import pytest

from rollwatch.core.records import Rollout, SeriesKey
from rollwatch.core.slices import slice_of
from rollwatch.decision.judge import Judge
from rollwatch.errors import InputError
from rollwatch.meaning.resolve import resolve
from rollwatch.settings import Settings
from rollwatch.sources.base import Ask, MetricsSource
from rollwatch.sources.prometheus import pods
from rollwatch.sources.prometheus.source import PrometheusSource
from rollwatch.testing.sources import check_source
from tests.support import cluster
from tests.support.cluster import BAD, GOOD, ODD_NAMES, slot_at, time_at

CANARY = {"revision": BAD, "stable_revision": GOOD}
SOUND_POD = {
    "cpu_cores": 0.2,
    "cpu_throttled_ratio": 0.02,
    "error_rate": 0,
    "latency_p50_ms": 50,
    "latency_p99_ms": 99,
    "memory_bytes": 100e6,
    "restart_rate": 0,
}


@pytest.fixture
def source(cluster_url):
    opened = []

    def make(**settings):
        changed = Settings().changed(prometheus={"url": cluster_url, **settings})
        opened.append(PrometheusSource(changed.prometheus))
        return opened[-1]

    yield make
    for each in opened:
        each.close()


def at(read, service, minute, scope):
    frame = read(service, slot_at(minute), slot_at(minute + 1), 60, scope)
    found = zip(frame.metrics, frame.values[:, 0], strict=True)
    return {name: value for name, value in found if not slice_of(name)}


def test_it_keeps_the_contract(source):
    check_source(source(preset="istio"), "checkout.shop", slot_at(150), slot_at(160), CANARY)


def test_istio_tells_new_pods_from_stable_ones(source):
    istio = source(preset="istio")
    assert at(istio.live, "checkout.shop", 155, CANARY) == pytest.approx(
        {
            "cpu_cores": 0.6,
            "cpu_throttled_ratio": 0.06,
            "error_rate": 0.3,
            "latency_p50_ms": 550,
            "latency_p99_ms": 991,
            "memory_bytes": 400e6,
            "request_rate": 1,
            "restart_rate": 2,
        }
    )
    control = at(istio.control, "checkout.shop", 155, CANARY)
    assert control == pytest.approx(SOUND_POD | {"request_rate": 20})


def test_only_the_volume_moves_with_the_share_of_traffic(source):
    istio = source(preset="istio")
    whole = at(istio.whole_service, "checkout.shop", 65, {})
    one_pod = at(istio.live, "checkout.shop", 65, {"revision": GOOD})
    assert whole == pytest.approx(SOUND_POD | {"request_rate": 30})
    assert one_pod == pytest.approx(SOUND_POD | {"request_rate": 10})


def test_flaggers_canary_is_compared_with_its_primary(source):
    istio, scope = source(preset="istio"), {"controller": "flagger"}
    assert at(istio.live, "cart.shop", 204, scope)["error_rate"] == pytest.approx(0.5)
    assert at(istio.control, "cart.shop", 204, scope)["error_rate"] == 0
    assert at(istio.whole_service, "cart.shop", 204, scope)["error_rate"] == pytest.approx(0.25)


def test_pods_that_are_gone_give_no_data_rather_than_zeros(source):
    assert np.isnan(
        list(at(source(preset="istio").live, "checkout.shop", 164, CANARY).values())
    ).all()


def test_the_default_is_plain_kubernetes(source, monkeypatch):
    plain = source(namespace="shop", without=["cpu_throttled_ratio"])
    expected = {"cpu_cores": 0.2, "memory_bytes": 100e6, "restart_rate": 0}
    assert at(plain.live, "checkout", 30, {}) == pytest.approx(expected)
    assert plain.control("checkout", slot_at(30), slot_at(31), 60) is None
    with pytest.raises(InputError, match="no service has reported"):
        plain.check()
    monkeypatch.setattr("time.time", lambda: time_at(60))
    assert "accepts the queries of cpu_cores" in plain.check()
    mistyped = source(preset="kubernetes", metrics={"depth": "dept"}, services=["checkout.shop"])
    assert mistyped.check().endswith("no recent value for checkout.shop: depth")


def test_a_selector_narrows_every_query(source):
    elsewhere = source(preset="istio", selector='cluster="$cluster"')
    assert np.isnan(list(at(elsewhere.live, "checkout.shop", 30, {}).values())).all()
    assert elsewhere.services(time_at(0), time_at(240)) == ()


def test_the_name_rules_read_the_presets_rightly(source):
    queries = source(preset="istio").definitions
    series = [SeriesKey("checkout", name) for name in queries]
    meanings = resolve(series, np.ones((len(series), 5)), Settings().decision, queries)
    meaning = dict(zip(queries, meanings, strict=True))
    assert {one.origin for one in meanings} == {"preset"}
    volume = meaning.pop("request_rate")
    assert (volume.kind, volume.unit, volume.bad) == ("traffic", "per_second", "never")
    assert {one.bad for one in meaning.values()} == {"up"}


@pytest.mark.parametrize(("revision", "verdict"), [(BAD, "rollback"), (GOOD, "healthy")])
def test_a_steady_crash_loop_is_a_rollback(source, revision, verdict):
    restarts = source(without=["cpu_cores", "cpu_throttled_ratio", "memory_bytes"])
    history = restarts.history("checkout.shop", slot_at(150), 60)
    live = restarts.live("checkout.shop", slot_at(150), slot_at(160), 60, {"revision": revision})
    series = (SeriesKey("checkout.shop", live.metrics[0]),)
    assert history.metrics == live.metrics[:1] == ("restart_rate",)
    rollout = Rollout(series, slot_at(150), 60, history.values, live.values[:1])
    assert Judge(None, Settings().decision).replay(rollout).verdict == verdict


@pytest.mark.parametrize("preset", ["istio", "kubernetes"])
def test_services_are_found(source, preset):
    assert source(preset=preset).services(time_at(0), time_at(240)) == (
        "cart.shop",
        "checkout-api.shop",
        "checkout.shop",
        "checkout.staging",
    )


def test_a_users_own_query_implies_the_services(source):
    found = source(metrics={"depth": 'queue_depth{job="$service"}'}).services(
        time_at(0), time_at(9)
    )
    assert set(found) == {name for name in ODD_NAMES if " " not in name}


@pytest.mark.parametrize("matcher", ['="$service"', "='${service}'", '=~"$service|nothing$"'])
def test_a_name_matches_only_itself(source, matcher):
    own = source(metrics={"depth": f"sum(queue_depth{{job{matcher}}})  # costs $nothing"})
    assert [at(own.live, name, 5, {})["depth"] for name in ODD_NAMES] == list(range(len(ODD_NAMES)))
    assert np.isnan(at(own.live, ".*\n`", 5, {})["depth"])


@pytest.mark.parametrize("chunk_points", [1, 7, 11_000])
def test_chunks_join_up_and_each_slot_holds_its_own_minute(source, chunk_points):
    clock = source(metrics={"minute": "minute"}, chunk_points=chunk_points, history_days=30 / 1440)
    history = clock.history("any", slot_at(100), 60)
    assert (history.first_slot, history.end_slot) == (slot_at(70), slot_at(100))
    assert history.values[0].tolist() == list(range(70, 100))


def test_a_range_past_the_servers_limit_is_read_whole(source):
    frame = source(metrics={"t": "time()"}).live("any", time_at(0), time_at(0) + 25_000, 1)
    assert np.array_equal(frame.values[0], time_at(0) + np.arange(1, 25_001))


def test_separate_live_and_control_queries(source):
    queries = {"query": "vector(1)", "live": 'count(minute{job!="$revision"}) + 1', "control": "3"}
    own = source(metrics={"a": queries, "b": "vector(9)"})
    assert at(own.whole_service, "any", 5, CANARY) == {"a": 1, "b": 9}
    assert at(own.live, "any", 5, CANARY) == {"a": 2, "b": 9}
    assert at(own.live, "any", 5, {}) == {"a": 1, "b": 9}
    assert at(own.control, "any", 5, CANARY) == pytest.approx({"a": 3, "b": np.nan}, nan_ok=True)


def test_infinity_is_missing(source):
    assert np.isnan(at(source(metrics={"a": "1 / 0"}).live, "any", 5, {})["a"])


@pytest.mark.parametrize(
    ("query", "complaint"),
    [("sum(", "refused the query.*parse error"), ("queue_depth", "9 series")],
)
def test_a_wrong_query_is_named(source, query, complaint):
    with pytest.raises(InputError, match=rf"prometheus\.metrics\.depth: .*{complaint}"):
        at(source(metrics={"depth": query}).live, "any", 5, {})


@pytest.mark.parametrize("setting", ["services_query", "revisions_query"])
def test_the_check_covers_the_queries_that_find_things(source, setting):
    with pytest.raises(InputError, match=rf"prometheus\.{setting}: .*parse error"):
        source(**{setting: "count by ("}).check()


@pytest.mark.parametrize("length", [10, 46, 47, 52, 57, 60])
def test_pods_are_matched_though_kubernetes_cuts_long_names(length):
    workload = "w" * length
    name = f"{workload}-{GOOD}-"[:58] + "x7k2p"
    assert re.fullmatch(pods.all_pods(workload), name)
    assert re.fullmatch(pods.new_pods(workload, {"revision": GOOD}), name)


def test_istio_shows_which_service_calls_which(source):
    found = source(preset="istio").dependencies(time_at(60), time_at(120))
    assert [(one.caller, one.callee) for one in found] == [
        ("cart.calls", "stock.calls"),
        ("web.calls", "cart.calls"),
    ]
    assert source(preset="kubernetes").dependencies(time_at(60), time_at(120)) == ()
    with pytest.raises(InputError, match=r"dependencies_query: .* needs a caller and a callee"):
        source(dependencies_query="minute").dependencies(time_at(60) + 40, time_at(60) + 50)


def test_linkerd_shows_the_calls_of_rollouts_and_of_deployments(source):
    found = source(preset="linkerd").dependencies(time_at(60), time_at(120))
    assert [(one.caller, one.callee) for one in found] == [
        ("cart-api.front", "stock.back"),
        ("stock.front", "search.back"),
        ("web.front", "cart-api.back"),
        ("web.front", "search.back"),
    ]


@pytest.mark.parametrize("minute", [75, 105, 155, 205])
def test_rollouts_that_are_read_together_get_what_each_would_alone(cluster_url, minute):
    scopes = [
        {"revision": cluster.GOOD, "stable_revision": cluster.OLD},
        {"revision": cluster.BAD, "stable_revision": cluster.GOOD},
        {"controller": "flagger"},
        {},
    ]
    asks = [
        Ask(part, service, slot_at(minute), slot_at(minute + 3), 60, scope)
        for part in ("live", "control")
        for service in ("checkout.shop", "cart.shop", "checkout.staging", "checkout-api.shop")
        for scope in scopes
    ]
    settings = Settings().changed(prometheus={"url": cluster_url, "preset": "istio"})
    with PrometheusSource(settings.prometheus) as source:
        together, alone = source.read(asks), MetricsSource.read(source, asks)
        plans = [source._plan(ask) for ask in asks if ask.scope]
        orders = source._reader.orders(plans)
        queries = {one.member for order in orders for one in order.questions.values()}
    assert len(queries) < len(plans)
    assert sum(bool(one and one.reported.any()) for one in alone) >= 8
    for ask, first, second in zip(asks, together, alone, strict=True):
        assert (first is None) == (second is None)
        if first:
            np.testing.assert_allclose(first.values, second.values, err_msg=str(ask))
