"""The scenario in VictoriaMetrics, in moto's CloudWatch, and in a stand-in for Datadog."""

import json
import re
import sys
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import httpx
import numpy as np

from tests.support import scenario
from tests.support.prometheus_fixtures import QuietHandler, http_server
from tests.support.servers import answers, free_port, program, running, wait_for

DATADOG_QUERY = re.compile(
    r"(sum|p50|p99):trace\.([\w.-]+?)(?:\.(hits\.by_http_status|hits|errors))?"
    r"\{([^{}]*)\}(?: by \{([\w,]+)\})?(?:\.as_count\(\))?"
)
# One service is in Java, where `http.request` is the client's span, and one in Go.
DATADOG_SERVERS = {"harmful": "servlet.request", "sound": "http.request"}
# As Datadog stores 1.4.1+Build6 and 1.4.2+Build7.
DATADOG_BUILDS = {scenario.OLD: "1.4.1_build6", scenario.NEW: "1.4.2_build7"}


@contextmanager
def victoria_metrics(folder, openmetrics):
    address = f"127.0.0.1:{free_port()}"
    command = [program("victoria-metrics"), f"-httpListenAddr={address}", "-storageDataPath=data"]
    url = f"http://{address}"
    with running(command, folder / "log", cwd=folder) as server:
        wait_for(lambda: answers(f"{url}/health"), "VictoriaMetrics", servers=[server])
        in_ms = openmetrics.removesuffix("# EOF\n").replace("\n", "000\n")
        httpx.post(f"{url}/api/v1/import/prometheus", content=in_ms).raise_for_status()

        def stored():
            httpx.get(f"{url}/internal/force_flush")
            asked = {"query": 'sum(count_over_time({__name__!=""}[1d]))', "nocache": 1}
            found = httpx.get(f"{url}/api/v1/query", params=asked).json()["data"]["result"]
            return found and float(found[0]["value"][1]) > 0.95 * in_ms.count("\n")

        wait_for(stored, "the samples to be stored")
        yield url


def metric_data(dimensions, slots, **columns):
    """For CloudWatch's `put_metric_data`. As in CloudWatch, a count of zero is not there."""
    return [
        {
            "MetricName": name,
            "Dimensions": [{"Name": key, "Value": text} for key, text in dimensions.items()],
            "Timestamp": datetime.fromtimestamp(slot * 60, UTC),
            "Value": float(value),
        }
        for name, values in columns.items()
        for slot, value in zip(slots, values, strict=True)
        if value
    ]


def _load_balancer_data(one):
    """Half of the failures are the balancer's own 502s and 504s, which no target answered."""
    role = "blue" if one.revision == scenario.OLD else "green"
    balancer = {"LoadBalancer": f"app/{one.service}/4567"}
    group = balancer | {"TargetGroup": f"targetgroup/{one.service}.shop-{role}/0123abcd"}
    unanswered = one.errors // 2
    return metric_data(
        group,
        one.slots,
        RequestCount=one.requests,
        HTTPCode_Target_2XX_Count=one.requests - one.errors - one.refusals,
        HTTPCode_Target_4XX_Count=one.refusals,
        HTTPCode_Target_5XX_Count=one.errors - unanswered,
        TargetResponseTime=[0.04] * len(one.requests),
    ) + metric_data(
        balancer, one.slots, RequestCount=one.requests, HTTPCode_ELB_5XX_Count=unanswered
    )


def lambda_counts(invocations, slots, now):
    """Invocations and errors by minute, as Lambda has reported them by a time.

    `invocations` lists how many begin in each minute, for how many seconds they run, and whether
    they fail. Each is reported once it has ended, in the minute in which it began.
    """
    ended = [[one for one in invocations if (slot + 1) * 60 + one[1] <= now] for slot in slots]
    return np.array(
        [
            [sum(count for count, _, _ in some) for some in ended],
            [sum(count for count, _, fails in some if fails) for some in ended],
        ]
    )


@contextmanager
def cloudwatch(folder, end):
    import boto3

    port = free_port()
    url, command = f"http://127.0.0.1:{port}", [sys.executable, "-m", "moto.server"]
    with running([*command, "-H", "127.0.0.1", "-p", port], folder / "log") as server:
        wait_for(lambda: answers(f"{url}/moto-api/data.json"), "moto", servers=[server])
        client = boto3.client("cloudwatch", "eu-west-1", endpoint_url=url)
        for one in scenario.versions(end):
            client.put_metric_data(
                Namespace="AWS/ApplicationELB", MetricData=_load_balancer_data(one)
            )
        yield url


def _as_model(kind, content):
    """Raises unless Datadog's own client takes it for that model, with nothing left over."""
    from datadog_api_client import Configuration
    from datadog_api_client.model_utils import data_to_dict, validate_and_convert_types

    copy = json.loads(json.dumps(content))
    model = validate_and_convert_types(copy, (kind,), ["body"], True, True, Configuration())
    assert not model._unparsed
    return data_to_dict(model)


def _datadog_versions(end, tagged):
    """The harmful canary also runs in staging, where it does not fail."""
    yield from tagged
    for one in scenario.versions(end):
        yield {"env": "prod"}, one
        if (one.service, one.revision) == ("harmful", scenario.NEW):
            yield {"env": "staging"}, replace(one, errors=0 * one.errors)


def _datadog_series(query, end, tagged):
    """Values by minute, for each group of tags."""
    statistic, operation, count, tags, group = DATADOG_QUERY.fullmatch(query).groups()
    wanted = dict(tag.split(":") for tag in tags.split(",") if tag != "*")
    found = {}
    for more, one in _datadog_versions(end, tagged):
        own = {"service": f"{one.service}.shop", "version": one.revision} | more
        if not count:
            # The distribution of latencies has no host tags.
            own.pop("host", None)
        own["build"] = DATADOG_BUILDS[one.revision]
        serves = operation == DATADOG_SERVERS.get(one.service, "web.request")
        traced = serves or operation == "http.request"
        if traced and wanted.items() <= (own | {"http.status_class": "4xx"}).items():
            counts = {"hits": one.requests, "errors": one.errors}.get(count, one.refusals)
            # Three calls to other services for each request, none of which fails.
            counts = counts if serves else counts * (3 if count == "hits" else 0)
            keys = sorted(group.split(",")) if group else ()
            row = found.setdefault(tuple(f"{key}:{own.get(key, 'N/A')}" for key in keys), {})
            for slot, value in zip(one.slots, counts.tolist(), strict=True):
                if not count:
                    row[slot] = {"p50": 0.036, "p99": 0.175}[statistic]
                elif value:
                    row[slot] = row.get(slot, 0) + float(value)
    return found


def _datadog_answer(asked, end, most_points, tagged):
    step = asked["interval"] // 60_000
    first, last = asked["from"] // 60_000, asked["to"] // 60_000
    while (last - first) // step > most_points:
        step *= 5
    slots, series, values = range(first - first % step, last, step), [], []
    for index, query in enumerate(asked["queries"]):
        for tags, row in _datadog_series(query["query"], end, tagged).items():
            series.append({"group_tags": list(tags), "query_index": index})
            cells = ([row[at] for at in range(slot, slot + step) if at in row] for slot in slots)
            values.append([sum(cell) if cell else None for cell in cells])
    attributes = {"series": series, "times": [slot * 60_000 for slot in slots], "values": values}
    return {"data": {"type": "timeseries_response", "attributes": attributes}}


@contextmanager
def datadog(end):
    """Replies that are queued in `.script` come first. Past `.most_points`, it widens the step.

    `.tagged` lists further spans, each as its tags and its counts.
    """
    from datadog_api_client.v2.model.timeseries_formula_query_request import (
        TimeseriesFormulaQueryRequest as Request,
    )
    from datadog_api_client.v2.model.timeseries_formula_query_response import (
        TimeseriesFormulaQueryResponse as Response,
    )

    state = SimpleNamespace(script=[], most_points=1500, requests=0, tagged=[])

    class Handler(QuietHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            state.requests += 1
            if state.script:
                return self.reply(*state.script.pop(0))
            if not (self.headers["DD-API-KEY"] == self.headers["DD-APPLICATION-KEY"] == "dummy"):
                return self.reply(403, b'{"errors": ["Forbidden"]}')
            assert self.path == "/api/v2/query/timeseries"
            assert _as_model(Request, body) == body
            asked = body["data"]["attributes"]
            answer = _datadog_answer(asked, end, state.most_points, state.tagged)
            _as_model(Response, answer)
            return self.reply(200, json.dumps(answer).encode())

    with http_server(Handler) as state.url:
        yield state
