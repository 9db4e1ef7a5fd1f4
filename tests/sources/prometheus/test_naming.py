"""Which metrics and labels `init` takes, under names that teams and libraries really choose."""

import re
import time

import httpx
import pytest
from prometheus_client import CollectorRegistry, Counter, Gauge, generate_latest

from rollwatch.admin.first_settings import look_at
from rollwatch.settings import Settings
from rollwatch.sources.prometheus.survey.outcomes import FAILED
from tests.support.cluster import time_at
from tests.support.prometheus_fixtures import QuietHandler, http_server, prometheus_server
from tests.support.remote_write import remote_write
from tests.support.servers import wait_for

IN_WORDS = f'=~"{FAILED}"}}'
# The series of one service, where `~` stands for a summary's two, and what its classes must say.
CASES = [
    (
        'jobs_done_total{queue="a"} jobs_failed_total{queue="a"} job_seconds~{queue="a"} '
        'job_wait_seconds~{queue="a"} queue_depth{queue="a"} queue_oldest_age_seconds{queue="a"}',
        {
            "jobs.count": ("jobs_done_total", "jobs_failed_total"),
            "jobs.duration": "job_seconds",
            "queues.backlog": "queue_depth",
            "queues.age": "queue_oldest_age_seconds",
        },
    ),
    (
        'celery_task_succeeded_total{name="a",queue_name="q"} celery_task_received_total '
        'celery_task_failed_total{name="a",queue_name="q",exception="E"} celery_task_sent_total '
        'celery_task_runtime~{name="a",queue_name="q"} celery_queue_length{queue_name="q"}',
        {
            "jobs.count": ("celery_task_succeeded_total", "celery_task_failed_total"),
            "jobs.duration": "celery_task_runtime",
            "jobs.queue": "queue_name",
            "jobs.part": "name",
            "queues.backlog": "celery_queue_length",
        },
    ),
    (
        'spring_kafka_listener_seconds~{name="l",result="success",exception="none"} '
        'kafka_consumer_fetch_manager_records_consumed_total{topic="t"} '
        'kafka_consumer_fetch_manager_records_lag{topic="t",partition="0"} '
        'kafka_consumer_fetch_manager_records_lag_max{topic="t"} '
        'http_server_requests_seconds~{uri="/actuator/health",status="200"}',
        {
            "jobs.count": "spring_kafka_listener_seconds_count",
            "jobs.failed": "{result" + IN_WORDS,
            "queues.backlog": "kafka_consumer_fetch_manager_records_lag",
            "http.skip": ("/actuator/health",),
        },
    ),
    (
        'messaging_process_duration_seconds~{messaging_destination_name="t"} '
        "messaging_client_sent_messages_total",
        {"jobs.failed": '{error_type!=""}', "jobs.topic": "messaging_destination_name"},
    ),
    (
        'thumbnails_total{outcome="ok"} thumbnail_render_duration_seconds~ jobs_pending',
        {
            "jobs.failed": "{outcome" + IN_WORDS,
            "jobs.duration": "thumbnail_render_duration_seconds",
            "queues.backlog": "jobs_pending",
        },
    ),
    (
        "emails_sent_total email_errors_total outbox_size oldest_message_age_seconds",
        {
            "jobs.count": ("emails_sent_total", "email_errors_total"),
            "queues.backlog": "outbox_size",
            "queues.age": "oldest_message_age_seconds",
        },
    ),
    (
        'worker_tasks_total{task="a",success="true"} worker_task_processing_time_ms~{task="a"} '
        'bullmq_job_count{queue="a",state="waiting"} bullmq_job_count{queue="a",state="completed"}',
        {
            "jobs.failed": '{success=~"(?i)false|0|no"}',
            "jobs.queue": "task",
            "jobs.duration": "worker_task_processing_time_ms",
        },
    ),
    (
        'nodejs_http_requests_total{route="/a",statusCode="200"} '
        'nodejs_http_requests_total{route="/healthz",statusCode="200"} '
        'nodejs_gc_duration_seconds~ python_logging_messages_total{level="INFO"} '
        "messages_published_total",
        {
            "http.failed": '{statusCode=~"5.."}',
            "http.skip": ("/healthz",),
            "http.duration": None,
            "logs.count": "python_logging_messages_total",
            "jobs.count": None,
        },
    ),
    (
        'flask_http_request_total{status="200"} flask_http_request_exceptions_total '
        'flask_http_request_duration_seconds~{url_rule="/a",status="200"} '
        'flask_exporter_info{version="0.23"} app_info{git_sha="ab12"}',
        {
            "http.count": "flask_http_request_duration_seconds_count",
            "http.route": "url_rule",
            "labels.revision": "git_sha",
            "labels.revision_from": ("app_info",),
        },
    ),
    (
        'shop_hits_total{endpoint="/a",code="200",version="1.1",tenant="a"} '
        'shop_hits_total{endpoint="/a",code="200",version="1.1",tenant="b"} '
        'shop_response_bytes_total{endpoint="/a"} upstream_requests_total{code="200"}',
        {
            "http.count": "shop_hits_total",
            "http.size": "shop_response_bytes_total",
            "http.tenant": "tenant",
            "labels.revision": None,
        },
    ),
    (
        'api_requests_total{operation="a"} api_request_errors_total{operation="a"} '
        'db_query_duration_seconds~{operation="a"} request_latency_seconds~{operation="a"}',
        {
            "http.count": "api_requests_total",
            "http.failed": "api_request_errors_total",
            "http.duration": "request_latency_seconds",
        },
    ),
    (
        'rpc_server_duration_milliseconds~{rpc_method="Get",rpc_grpc_status_code="0"} '
        'rpc_client_duration_milliseconds~{rpc_method="Put",rpc_grpc_status_code="0"}',
        {"grpc.failed": '{rpc_grpc_status_code=~"2|4|12|13|14|15"}', "grpc.route": "rpc_method"},
    ),
    (
        'grpc_server_processing_duration_seconds~{method="Get",statusCode="OK",service="a.B"} '
        'grpc_server_processing_duration_seconds~{method="Put",statusCode="OK",service="a.C"} '
        "grpc_server_requests_received_messages_total",
        {"grpc.duration": "grpc_server_processing_duration_seconds", "grpc.route": "method"},
    ),
]


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    series = {}
    for case, (text, _) in enumerate(CASES):
        for name, mark, labels in re.findall(r"(\w+)(~?)(?:\{(.*?)\})?", f"{text} up"):
            for part in ("_count", "_sum") if mark else ("",):
                own = f'{name}{part}{{{labels},job="app",instance="a:80",case="{case}"}}'
                series[own] = {time_at(minute): minute for minute in range(1, 5)}
    with prometheus_server(tmp_path_factory.mktemp("names")) as url:
        remote_write(url, series)
        yield url


@pytest.mark.parametrize("case", range(len(CASES)))
def test_init_takes_the_right_metrics_and_labels(url, case):
    settings = Settings().changed(prometheus={"url": url, "selector": f'case="{case}"'})
    found = look_at(settings, time_at(5))
    written = {one.key: one.value for one in found.proposals}
    tables = {"labels": written["labels"], **written["classes"]}
    said = {f"{name}.{key}": value for name in tables for key, value in tables[name].items()}
    assert {key: said.get(key) for key in CASES[case][1]} == CASES[case][1]
    assert found.services == ("app",)


def test_a_scraped_servers_types_show_a_counter_of_failures_before_the_first(start_prometheus):
    registry = CollectorRegistry()
    Counter("jobs_done", "", ["queue"], registry=registry).labels("mail").inc()
    Counter("jobs_failed", "", ["queue"], registry=registry)
    Gauge("queue_waiting_total", "", registry=registry).set(3)

    class Worker(QuietHandler):
        def do_GET(self):
            self.reply(200, generate_latest(registry), {"Content-Type": "text/plain"})

    with http_server(Worker) as address:
        url = start_prometheus(scrape={address.removeprefix("http://"): {"app": "mailer"}})
        wait_for(
            lambda: "jobs_done" in httpx.get(f"{url}/api/v1/query?query=jobs_done_total").text,
            "a scrape",
        )
        settings = Settings().changed(prometheus={"url": url, "settle_seconds": 0})
        found = look_at(settings, time.time() + 1)
    classes = {one.key: one.value for one in found.proposals}["classes"]
    assert (found.services, classes["jobs"]["failed"]) == (("mailer",), "jobs_failed_total")
    assert classes["queues"]["backlog"] == "queue_waiting_total"
