"""Columns and labels that name a route, a queue, a pod or a zone."""

import json
from dataclasses import replace

import pytest

from rollwatch.core.dataset import Dataset, OwnSeries
from rollwatch.core.records import Deployment, Incident
from rollwatch.core.slices import slice_of, sliced, spaced_list
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.files.writer import write_dataset
from tests.support.datasets import T0, content, frame, minute, points, points_of, read, write
from tests.support.routed_shop import ROUTES

A, B, C = map(minute, range(3))


def by_metric(found):
    return {metric: list(values.values()) for (_, metric), values in found.items()}


def cart(tmp_path, text, **data):
    return by_metric(points(read(tmp_path, {"metrics/cart.csv": text}, **data)))


@pytest.mark.parametrize(
    ("column", "dimension"),
    [("Queue Name", "queue"), ("topic", "topic"), ("tenant_id", "tenant"), ("http.route", "route")],
)
@pytest.mark.parametrize("long", [False, True])
def test_a_column_gives_slices_whatever_its_values_hold(tmp_path, column, dimension, long):
    header, metric = ("metric,value", "wait,") if long else ("wait", "")
    quoted = (value.replace('"', '""') for value in ROUTES)
    rows = "".join(f'{A},"{value}",{metric}{at}\n' for at, value in enumerate(quoted))
    found = cart(tmp_path, f"time,{column},{header}\n{rows}")
    assert {slice_of(name)[:3]: values for name, values in found.items()} == {
        ("wait", dimension, value): [at] for at, value in enumerate(ROUTES)
    }


def test_a_queues_length_and_the_host_that_wrote_a_row_split_nothing(tmp_path):
    text = f"time,route,host,queue\n{A},/a,web1,3\n{A},/b,web1,4\n{B},/a,web2,5\n"
    assert cart(tmp_path, text) == {"queue{route=/a}": [3, 5], "queue{route=/b}": [4]}


def test_pods_make_the_whole_that_the_history_has(tmp_path):
    rows = [("a", "n1", 90, 0, 100, 500, 510), ("b", "n2", 10, 0.5, 300, 70, 5)]
    text = "time,deployment_id,pod,node,requests,error_rate,memory_mb,jobs_total\n" + "".join(
        f"{time},d,{pod},{node},{requests},{errors},{memory},{totals[at]}\n"
        for at, time in enumerate((B, C))
        for pod, node, requests, errors, memory, *totals in rows
    )
    files = {"pods/cart.csv": text, "metrics/cart.csv": f"time,requests\n{A},99\n"}
    files["deployments.csv"] = f"deployment_id,services,start,end\nd,cart,{B},{minute(3)}\n"
    rules = {"metrics": {"jobs_total": {"form": "counter"}}}
    dataset = read_dataset(write(tmp_path, files), Settings().changed(decision=rules))
    live = by_metric(points_of(dataset.own_series(dataset.deployments[0]).live.values()))
    assert live['error_rate{node="n2",pod="b"}'] == [0.5, 0.5]
    # The second pod's counter began again.
    assert {name: values for name, values in live.items() if "{" not in name} == {
        "requests": [100, 100],
        "error_rate": [0.05, 0.05],
        "memory_mb": [200, 200],
        "jobs_total": [0, 15],
    }
    assert any("the pods of 'requests' were added up" in note for note in dataset.notes)


def test_a_whole_that_the_file_gives_is_kept(tmp_path):
    text = f"time,zone,p99\n{A},a,10\n{A},b,90\n{A},,85\n"
    assert cart(tmp_path, text) == {"p99": [85], 'p99{zone="a"}': [10], 'p99{zone="b"}': [90]}


def export(*lives):
    series = [
        {"metric": {"__name__": "cpu", "job": "cart", "pod": f"p{at}", "instance": f"10.0.0.{at}"}}
        | {"values": [[T0 + 60 * step, str(at)] for step in life]}
        for at, life in enumerate(lives)
    ]
    return {"metrics/cpu.json": json.dumps(series)}


def test_an_exports_pods_are_slices_unless_they_ran_in_turn(tmp_path):
    together = by_metric(points(read(tmp_path, export([0, 1], [1, 2]))))
    assert together == {"cpu": [0, 0.5, 1], 'cpu{pod="p0"}': [0, 0], 'cpu{pod="p1"}': [1, 1]}
    assert by_metric(points(read(tmp_path, export([0, 1], [2])))) == {"cpu": [0, 0, 1]}


def test_a_long_run_of_short_lived_pods_is_read_as_its_whole(tmp_path):
    dataset = read(tmp_path, export(*([9 * at, 9 * at + 1, 9 * at + 9] for at in range(2000))))
    assert dataset.frame("cart").metrics == ("cpu",)
    assert any("too many pods" in note for note in dataset.notes)


@pytest.mark.parametrize("metrics_format", ["csv", "parquet"])
def test_any_name_is_read_back_as_it_was_written(tmp_path, metrics_format):
    names = [sliced("wait", {"route": one}) for one in (*ROUTES, "/a\\b 5% (ms)", "/A", "/a")]
    series = {name: [at, at + 1] for at, name in enumerate(sorted(["wait", *names]))}
    pods = series | {sliced("wait", {"pod": "a", "node": "n, 1"}): [7, 8]}
    dataset = Dataset.of(
        [frame("cart", **series)],
        deployments=[Deployment("d", ("cart",), T0, T0 + 120)],
        incidents=[Incident("cart", T0, T0 + 60, None, (*names, "wait"))],
        own={"d": OwnSeries({"cart": frame("cart", **pods)})},
    )
    write_dataset(dataset, tmp_path / "out", metrics_format=metrics_format)
    back = read_dataset(tmp_path / "out", Settings())
    assert content(replace(back, deployments=dataset.deployments)) == content(dataset)
    assert len(spaced_list(names).split()) == len(names)


def test_an_incident_may_name_a_slice_with_its_spaces(tmp_path):
    files = {"metrics/cart.csv": f"time,route,wait\n{A},GET /a/{{id}},1\n{A},b,1\n{B},b,1\n"}
    names = ("wait{route=GET /a/{id}}", "wait{route=b}")
    files["incidents.csv"] = f"service,start,end,metrics\ncart,{A},{B},{' '.join(names)}\n"
    assert read(tmp_path, files).incidents[0].metrics == names


def test_check_counts_slices_and_finds_no_fault_with_thin_ones(tmp_path, rollwatch):
    rows = [f"{minute(at)},,9" for at in range(20)] + [f"{A},/a,1", f"{B},/A,1"]
    write(tmp_path / "data", {"metrics/cart.csv": "\n".join(["time,route,wait", *rows])})
    report = rollwatch("check", "--data", tmp_path / "data", "--json").json
    (service,) = report["services"]
    assert (service["slices"], service["missing_share"]) == ({"route": 2}, 0)
    assert [one["metric"] for one in service["metrics"]] == ["wait"] and not report["warnings"]
