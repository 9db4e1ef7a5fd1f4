"""What Grafana, Prometheus and CloudWatch save."""

import json

import pytest

from tests.support.datasets import T0, minute, points, read, refusal, wide

PANEL = "metrics/latency-data-as-joinbyfield-2024-01-15 13_06_00.csv"
FORMATTED = '"Time","p99"\r\n2024-01-15 12:00:00,950 ms\r\n2024-01-15 12:01:00,1.1 s'


@pytest.mark.parametrize(
    "saved",
    [
        FORMATTED,
        FORMATTED.encode("utf-8-sig"),
        ("sep=;\r\n" + FORMATTED.replace(",", ";")).encode("utf-8-sig"),
        FORMATTED.replace(",", "\t").encode("utf-16"),
        f'"Time","p99"\r\n{T0}000,0.95\r\n{T0 + 60}000,1.1\r\n',
        f'sep=;\nSeries;Time;Value\n"p99";{minute(0)};0.95\n"p99";{minute(1)};1.1\n',
    ],
)
def test_each_grafana_download_reads_the_same(tmp_path, saved):
    # A raw download states no unit.
    name = "p99" if isinstance(saved, str) and "0.95" in saved else "p99_seconds"
    assert points(read(tmp_path, {PANEL: saved})) == {("latency", name): {0: 0.95, 1: 1.1}}


@pytest.mark.parametrize(
    ("cells", "name", "values"),
    [
        (["250 µs", "1.50 mins", "2 hours", "0"], "cpu_seconds", [0.00025, 90, 7200, 0]),
        (["512 KiB", "1.5 MiB", "2 kB", "900 B"], "cpu_bytes", [524288, 1572864, 2000, 900]),
        (["950", "1.20 K", "3 Mil"], "cpu", [950, 1200, 3e6]),
        (["980 req/s", "1.2K req/s"], "cpu_per_second", [980, 1200]),
        (["12.5%", "100 %"], "cpu_percent", [12.5, 100]),
    ],
)
def test_units_are_converted_cell_by_cell(tmp_path, cells, name, values):
    found = points(read(tmp_path, {"metrics/api.csv": wide(cells)}))
    assert list(found["api", name].values()) == values


def test_a_setting_chooses_the_unit_and_gives_bare_numbers_theirs(tmp_path):
    files = {"metrics/1/api.csv": wide([950]), "metrics/2/api.csv": wide(["1.1 s"], 1)}
    message = refusal(tmp_path, files)
    assert message.startswith("metrics/1/api.csv, line 2: 'cpu' has no unit")
    assert "data.units" in message
    assert points(read(tmp_path, files, units={"cpu": "ms"}))["api", "cpu"] == {0: 950, 1: 1100}


def test_units_that_do_not_fit_are_refused(tmp_path):
    assert "line 2" in refusal(tmp_path, {"metrics/api.csv": wide(["1 MiB", "2 s"])})
    assert "line 2: '3 parsecs'" in refusal(tmp_path, {"metrics/api.csv": wide(["3 parsecs"])})
    column = f"time,metric,value,unit\n{minute(0)},p99,950,ms\n{minute(1)},p99,1.1,s\n"
    assert "line 3: 'p99' changes its unit" in refusal(tmp_path, {"metrics/api.csv": column})


def test_label_sets_in_headers_name_the_series(tmp_path):
    header = 'Time,"{app=""a""}","errors{code=""500"", service=""b"", instance=""x:80""}"'
    assert points(read(tmp_path, {PANEL: f"{header}\n{T0},1,2\n"})) == {
        ("a", "latency"): {0: 1},
        ("b", "errors{code=500}"): {0: 2},
    }


def test_a_panel_may_have_one_line_per_service(tmp_path):
    dataset = read(tmp_path, {PANEL: f"Time,cart,shop\n{T0},1,2\n"}, file_names="metric")
    assert points(dataset) == {("cart", "latency"): {0: 1}, ("shop", "latency"): {0: 2}}


def prometheus(*series, **extra):
    result = [
        {"metric": labels, "values": [[T0 + 60.0 * at, value] for at, value in enumerate(values)]}
        for labels, values in series
    ]
    answer = {"status": "success", "data": {"resultType": "matrix", "result": result}}
    return {"metrics/error_rate.json": json.dumps(answer | extra)}


def test_a_prometheus_answer(tmp_path):
    files = prometheus(
        ({"__name__": "cpu", "service": "007", "job": "pods"}, ["1e-3", "NaN", "+Inf", "2"]),
        ({"app": "cart"}, ["0"]),
        warnings=["a slow store"],
    )
    dataset = read(tmp_path, files)
    assert points(dataset) == {("007", "cpu"): {0: 0.001, 3: 2}, ("cart", "error_rate"): {0: 0}}
    assert "error_rate.json: Prometheus warned 'a slow store'." in dataset.notes


def test_settings_choose_prometheus_labels(tmp_path):
    files = prometheus(({"unit": "cart", "kpi": "cpu", "job": "x", "rack": "4"}, ["1"]))
    dataset = read(
        tmp_path, files, service_label="unit", metric_label="kpi", ignore_labels=["rack"]
    )
    assert points(dataset) == {("cart", "cpu"): {0: 1}}


def test_pods_of_one_service_are_merged_where_the_settings_say_how(tmp_path):
    files = prometheus(
        ({"app": "a", "pod": "1"}, ["1", "3"]), ({"app": "a", "pod": "2"}, ["2", "3"])
    )
    assert points(read(tmp_path, files))["a", 'error_rate{pod="2"}'] == {0: 2, 1: 3}
    assert points(read(tmp_path, files, duplicates="sum")) == {("a", "error_rate"): {0: 3, 1: 6}}


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ({"status": "error", "errorType": "timeout", "error": "timed out"}, "'timed out'"),
        ({"warnings": ["results truncated due to limit"]}, "data.allow_truncated"),
        ({"data": {"result": [{"metric": {}, "histograms": []}]}}, "series 1: a native histogram"),
        ({"data": {"resultType": "scalar", "result": [1, "2"]}}, "list of series"),
    ],
)
def test_prometheus_answers_that_cannot_be_used(tmp_path, extra, cause):
    assert cause in refusal(tmp_path, prometheus(**extra))


def page(minutes, status="Complete", query="m1", label="shop CPUUtilization", **extra):
    result = {"Id": query, "Label": label, "StatusCode": status, "Values": minutes}
    return {"MetricDataResults": [result | {"Timestamps": list(map(minute, minutes))}], **extra}


@pytest.mark.parametrize("joined", [json.dumps, lambda pages: "\n".join(map(json.dumps, pages))])
def test_cloudwatch_pages_are_merged(tmp_path, joined):
    files = {"metrics/aws.json": joined([page([3, 2], "PartialData", NextToken="t"), page([1])])}
    assert points(read(tmp_path, files)) == {("aws", "shop CPUUtilization"): {1: 1, 2: 2, 3: 3}}
    split = read(tmp_path, files, series_pattern=r"(?P<service>\S+) (?P<metric>.+)")
    assert list(points(split)) == [("shop", "CPUUtilization")]


def test_cloudwatch_queries_with_one_label_stay_apart(tmp_path):
    pages = [page([1], query="mean", label="CPU"), page([2], query="top", label="CPU")]
    assert points(read(tmp_path, {"metrics/aws.json": json.dumps(pages)})) == {
        ("aws", "CPU{id=mean}"): {1: 1},
        ("aws", "CPU{id=top}"): {2: 2},
    }


@pytest.mark.parametrize(
    "answer", [page([1], NextToken="t"), page([1], "PartialData"), page([1], "Forbidden")]
)
def test_an_unfinished_cloudwatch_export_is_refused(tmp_path, answer):
    files = {"metrics/aws.json": json.dumps(answer)}
    assert "truncated" in refusal(tmp_path, files)
    assert list(points(read(tmp_path, files, allow_truncated=True)).values()) == [{1: 1}]
