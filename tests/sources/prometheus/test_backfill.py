"""`rollwatch backfill` and the hourly ingest, from a real Prometheus."""

import json
from collections import Counter

import numpy as np
import pytest

from rollwatch.cli.main import main
from rollwatch.core.time import iso
from rollwatch.lake.revisions import open_lake
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.ingest import ingest_recent
from rollwatch.sources.rollouts import find_rollouts
from tests.support.cluster import BAD, GOOD, slot_at, time_at
from tests.support.prometheus_fixtures import UNION


@pytest.fixture
def backfill(cluster_url, tmp_path, monkeypatch):
    monkeypatch.setenv("ROLLWATCH_PROMETHEUS__URL", cluster_url)
    monkeypatch.setenv("ROLLWATCH_PROMETHEUS__PRESET", "istio")

    def run(*more, first=0, end=240):
        times = ["--from", iso(time_at(first)), "--to", iso(time_at(end))]
        places = ["--out", str(tmp_path / "out"), "--home", str(tmp_path / "home")]
        return main(["backfill", *times, *places, *more])

    return run


def test_backfill_finds_services_and_rollouts(backfill, tmp_path, capsys):
    assert backfill("--json") == 0
    assert json.loads(capsys.readouterr().out)["rollouts"] == 4
    dataset = read_dataset(tmp_path / "out", Settings())
    assert len(dataset.services) == 4
    assert "istio_requests_total" in dataset.definitions["error_rate"]
    assert [(each.id, each.end, each.outcome) for each in dataset.deployments] == [
        (f"checkout.shop/{GOOD}/{iso(time_at(60))}", time_at(90), "succeeded"),
        (f"cart.shop/{GOOD}/{iso(time_at(100))}", time_at(115), "succeeded"),
        (f"checkout.shop/{BAD}/{iso(time_at(150))}", time_at(163), "rolled_back"),
        (f"cart.shop/{BAD}/{iso(time_at(200))}", time_at(209), "rolled_back"),
    ]
    rollout = dataset.rollout(dataset.deployments[2])
    errors = rollout.series.index(("checkout.shop", "error_rate"))
    assert rollout.live[errors, 5] == pytest.approx(0.3)
    assert rollout.control[errors, 5] == 0
    whole = dataset.frame("checkout.shop").between(slot_at(155), slot_at(156))
    assert whole[errors, 0] == pytest.approx(0.3 / 21)
    assert (
        main(["memory", "list", "checkout.shop", "--json", "--home", str(tmp_path / "home")]) == 0
    )
    [checkout] = json.loads(capsys.readouterr().out)["services"]
    assert [one["remembered"] for one in checkout["releases"]] == [False, True]


def test_a_backtest_reads_the_rollouts_straight_from_prometheus(backfill, tmp_path, capsys):
    times = ["--from", iso(time_at(0)), "--to", iso(time_at(240))]
    assert main(["backtest", *times, "--home", str(tmp_path / "home"), "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    assert [(one["known"], one["verdict"], one["cause"]) for one in said["releases"]] == [
        ("harmless", "healthy", None),
        ("harmless", "healthy", None),
        ("harmful", "rollback", "crashes"),
        ("harmful", "rollback", "errors"),
    ]


@pytest.mark.parametrize(
    ("more", "times", "complaint"),
    [
        ((), {"first": 500, "end": 600}, "found no service"),
        ((), {"first": 60, "end": 30}, "no whole step"),
        (("--service", "nobody.shop"), {}, "found no points"),
    ],
)
def test_an_empty_backfill_writes_nothing(backfill, tmp_path, capsys, more, times, complaint):
    assert backfill(*more, **times) == 2
    assert complaint in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_the_ingest_catches_up_and_is_safe_to_repeat(cluster_url, tmp_path):
    prometheus = {"url": cluster_url, "metrics": {"minute": 'minute{job="$service"}'}}
    settings = Settings().changed(home=tmp_path, prometheus=prometheus)
    assert ingest_recent(settings, time_at(30), time_at(60))["points_added"] == 60
    assert ingest_recent(settings, time_at(120), time_at(180))["points_added"] == 120
    assert not ingest_recent(settings, time_at(120), time_at(180))["changed"]
    assert open_lake(settings).frame("clock").values[0].tolist() == list(range(180))


def test_the_ingest_takes_in_a_metric_that_came_later_than_the_others(stub_prometheus, tmp_path):
    prometheus = {"url": stub_prometheus.url, "services": ["a"], "history_days": 0.1}
    prometheus["metrics"] = {"early": "1", "late": "2"}
    settings = Settings().changed(home=tmp_path, prometheus=prometheus)
    stub_prometheus.value = lambda query, at: None if query == "2" and at > time_at(50) else 1
    ingest_recent(settings, time_at(0), time_at(60))
    assert np.isnan(open_lake(settings).frame("a").values).sum() == 10
    stub_prometheus.value = lambda query, at: 1
    ingest_recent(settings, time_at(60), time_at(120))
    assert np.isfinite(open_lake(settings).frame("a").values).all()


def test_the_ingest_asks_once_for_each_series(stub_prometheus, tmp_path):
    prometheus = {"url": stub_prometheus.url, "services": ["a", "b"], "history_days": 0.1}
    ingest_recent(Settings().changed(home=tmp_path, prometheus=prometheus), time_at(0), time_at(60))
    sent = [form["query"] for form, _ in stub_prometheus.requests]
    asked = Counter(one for text in sent for one, *_ in UNION.findall(text) or [(text,)])
    assert list(asked.values()) == [1] * 16
    assert sum(query.startswith("max(count_over_time") for query in asked) == 8


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ({"a": "########....", "b": "....########"}, [("b", 4, 12, "succeeded")]),
        ({"a": "############", "b": "....####...."}, [("b", 4, 8, "rolled_back")]),
        ({"a": "############", "b": "........####"}, [("b", 8, 12, "unknown")]),
        ({"a": "####........", "b": ".......#####"}, [("b", 7, 12, "succeeded")]),
        ({"a": "###......###"}, []),
        ({"a": "....########"}, []),
        ({"a": "############", "b": "..##..##...."}, [("b", 2, 8, "rolled_back")]),
        (
            {"a": "#########...", "b": "..###.......", "c": ".....#######"},
            [("b", 2, 5, "unknown"), ("c", 5, 12, "succeeded")],
        ),
        (
            {"a": "###.....####", "b": "..#######..."},
            [("b", 2, 8, "rolled_back"), ("a", 8, 12, "succeeded")],
        ),
    ],
)
def test_rollouts_are_read_from_what_ran_when(record, expected):
    revisions = {
        name: np.array([1 if mark == "#" else np.nan for mark in marks])
        for name, marks in record.items()
    }
    found = find_rollouts(revisions, longest=30)
    assert [(each.revision, each.first, each.end, each.outcome) for each in found] == expected
