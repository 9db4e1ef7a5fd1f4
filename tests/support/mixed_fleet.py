"""Forty synthetic minutes of services with no mesh, each under its own library's names.

Each has two pods of `v1`. At minute 20, two of `v2` start, and the first of them fails a fifth of
its work on the second route or queue.
"""

from collections import defaultdict
from typing import NamedTuple

from tests.support.cluster import time_at

END, RELEASE, SCRAPE_SECONDS = 40, 20, 15
CANARY = {"revision": "v2", "stable_revision": "v1"}
RATE, SECONDS, BYTES = 5, 0.04, 2000


class Pod(NamedTuple):
    service: str
    version: str
    number: int

    @property
    def name(self):
        return f"{self.service}-{self.version}-p{self.number}"

    @property
    def fails(self):
        return (self.version, self.number) == ("v2", 0)


def work(pod, age, parts):
    """Each part's count so far, of what went well and of what failed."""
    for place, part in enumerate(parts):
        share = 0.2 if pod.fails and place == 1 else 0
        yield part, True, RATE * age * (1 - share)
        if share:
            yield part, False, RATE * age * share


def histogram(name, labels, count, value, bounds=()):
    yield f"{name}_count", labels, count
    yield f"{name}_sum", labels, count * value
    for bound in (*bounds, "+Inf") if bounds else ():
        yield f"{name}_bucket", labels | {"le": bound}, count * (float(bound) >= value)


def process(age, started):
    yield "process_cpu_seconds_total", {}, 0.25 * age
    yield "process_resident_memory_bytes", {}, 1e8
    yield "process_open_fds", {}, 30
    yield "process_max_fds", {}, 1024
    yield "process_start_time_seconds", {}, started


def spring(pod, age, started):
    """The application names itself, and only an info metric has its version."""
    app = {"application": pod.service}
    for uri, ok, count in work(pod, age, ["/orders", "/orders/{id}", "/actuator/health"]):
        labels = {"uri": uri, "method": "GET", "status": "200" if ok else "500"}
        labels |= {"outcome": "SUCCESS" if ok else "SERVER_ERROR", "exception": "None"}
        yield from histogram("http_server_requests_seconds", app | labels, count, SECONDS)
    labels = {"uri": "/stock", "status": "500", "method": "GET"}
    yield from histogram("http_client_requests_seconds", app | labels, age, 9)
    for level, rate in {"info": 9, "error": 0.5 * pod.fails}.items():
        yield "logback_events_total", app | {"level": level}, rate * age
    yield "process_cpu_usage", app, 0.125
    yield "system_cpu_count", app, 2
    for area in ("heap", "nonheap"):
        yield "jvm_memory_used_bytes", app | {"area": area}, 5e7
    yield "process_files_open_files", app, 30
    yield "process_files_max_files", app, 1024
    yield "process_start_time_seconds", app, started
    yield "executor_completed_tasks_total", app, age
    yield "executor_queued_tasks", app, 3
    yield "jvm_info", app | {"version": "21.0.1"}, 1
    yield "app_build_info", app | {"version": pod.version}, 1


def go(pod, age, started):
    for handler, ok, count in work(pod, age, ["/cart", "/pay"]):
        labels = {"handler": handler, "method": "get"}
        yield "http_requests_total", labels | {"code": "200" if ok else "503"}, count
        if ok:
            all_ = RATE * age
            yield from histogram("http_request_duration_seconds", labels, all_, SECONDS, ["0.05"])
            yield from histogram("http_response_size_bytes", labels, all_, BYTES)
    yield "promhttp_metric_handler_requests_total", {"code": "200"}, age
    yield "orders_completed_total", {}, age
    yield "go_info", {"version": "go1.22"}, 1
    yield from process(age, started)


def fastapi(pod, age, started):
    """The same counter's name as Go's, with another label for the status."""
    for handler, ok, count in work(pod, age, ["/search", "/suggest"]):
        labels = {"handler": handler, "method": "GET"}
        yield "http_requests_total", labels | {"status": "2xx" if ok else "5xx"}, count
        if ok:
            all_ = RATE * age
            yield from histogram("http_request_duration_seconds", labels, all_, SECONDS, ["0.05"])
    yield from histogram("http_request_duration_highr_seconds", {}, 2 * RATE * age, 9, ["10"])
    yield from process(age, started)


def django(pod, age, started):
    for view, ok, count in work(pod, age, ["home", "article"]):
        status, labels = {"status": "200" if ok else "500"}, {"view": view, "method": "GET"}
        yield "django_http_responses_total_by_status_view_method_total", labels | status, count
        if ok:
            name = "django_http_requests_latency_seconds_by_view_method"
            yield from histogram(name, labels, RATE * age, SECONDS, ["0.05"])
    yield "django_http_responses_total_by_status_total", {"status": "200"}, 2 * RATE * age
    yield "django_http_requests_total_by_method_total", {"method": "GET"}, 2 * RATE * age
    yield "django_http_requests_before_middlewares_total", {}, 2 * RATE * age
    yield from histogram("django_http_responses_body_total_bytes", {}, 2 * RATE * age, BYTES)
    yield from histogram("django_db_query_duration_seconds", {}, age, 9, ["10"])
    yield from process(age, started)


def express(pod, age, started):
    """Its paths are raw, its times have no unit, and only its pods' names have the version."""
    for path, ok, count in work(pod, age, ["/users/17", "/users/18"]):
        labels = {"path": path, "status_code": "200" if ok else "502"}
        yield from histogram("api_latency", labels, count, 1000 * SECONDS, ["50", "5000"])
    yield from process(age, started)


def grpc(pod, age, started):
    for method, ok, count in work(pod, age, ["Get", "Reserve"]):
        labels = {"grpc_service": "stock.Stock", "grpc_method": method}
        yield "grpc_server_handled_total", labels | {"grpc_code": "OK" if ok else "Internal"}, count
        if ok:
            all_ = RATE * age
            yield "grpc_server_started_total", labels, all_
            yield "grpc_server_msg_received_total", labels, all_
            yield from histogram("grpc_server_handling_seconds", labels, all_, SECONDS, ["0.05"])
    yield from process(age, started)


def otel(pod, age, started):
    """It pushes, so it has no `up`."""
    for route, ok, count in work(pod, age, ["/rates", "/quote"]):
        labels = {"http_route": route, "http_response_status_code": "200" if ok else "500"}
        name = "http_server_request_duration_seconds"
        yield from histogram(name, labels, count, SECONDS, ["0.05"])
    for state in ("user", "system"):
        yield "process_cpu_time_seconds_total", {"state": state}, 0.125 * age
    yield "target_info", {"service_version": pod.version}, 1


def mailer(pod, age, started):
    for queue, ok, count in work(pod, age, ["mail", "sms"]):
        yield "jobs_total", {"queue": queue, "result": "done" if ok else "failed"}, count
        if ok:
            yield "jobs_total", {"queue": queue, "result": "started"}, RATE * age
            yield from histogram("job_duration_seconds", {"queue": queue}, RATE * age, SECONDS)
    yield from process(age, started)


def sidekiq(pod, age, started):
    for queue, ok, count in work(pod, age, ["default", "low"]):
        labels = {"queue": queue, "worker": "ReportJob"}
        yield f"sidekiq_jobs_{'success' if ok else 'failed'}_total", labels, count
        if ok:
            all_ = RATE * age
            yield "sidekiq_jobs_executed_total", labels, all_
            yield "sidekiq_jobs_enqueued_total", labels, 9 * all_
            yield from histogram("sidekiq_job_runtime_seconds", labels, all_, SECONDS)
            yield from histogram("sidekiq_job_latency_seconds", labels, all_, 9)
            yield "sidekiq_jobs_waiting_count", {"queue": queue}, 6
            yield "sidekiq_queue_latency", {"queue": queue}, 3
    yield "sidekiq_jobs_retry_count", {}, 500
    yield from process(age, started)


def consumer(pod, age, started):
    for topic, ok, count in work(pod, age, ["invoices", "refunds"]):
        yield f"messages_{'processed' if ok else 'failed'}_total", {"topic": topic}, count
        if ok:
            name = "message_processing_milliseconds"
            yield from histogram(name, {"topic": topic}, RATE * age, 1000 * SECONDS)
    yield from process(age, started)


LIBRARIES = {
    "orders": spring,
    "cart": go,
    "pay": go,
    "search": fastapi,
    "news": django,
    "users": express,
    "stock": grpc,
    "rates": otel,
    "mailer": mailer,
    "reports": sidekiq,
    "billing": consumer,
}
WORKERS = ("mailer", "reports", "billing")


def target_of(pod):
    address = {"instance": f"{pod.name}:80", "job": pod.service}
    if LIBRARIES[pod.service] is otel:
        return address
    if LIBRARIES[pod.service] is spring:
        return address | {"job": "actuator"}
    labels = address | {"pod": pod.name, "node": f"n{pod.number}"}
    return labels if LIBRARIES[pod.service] is express else labels | {"version": pod.version}


def monitors(age):
    for queue in ("mail", "sms", "nobodys"):
        yield "rabbitmq", "rabbitmq_queue_messages_ready", {"queue": queue}, 6
        yield "rabbitmq", "rabbitmq_queue_messages", {"queue": queue}, 99
    for group in ("billing-consumers", "audit"):
        for topic in ("invoices", "refunds"):
            for partition in "01":
                labels = {"consumergroup": group, "topic": topic, "partition": partition}
                yield "kafka-exporter", "kafka_consumergroup_lag", labels, 3
    yield "prometheus", "prometheus_http_requests_total", {"code": "200", "handler": "/"}, age
    for job in ("prometheus", "kafka-exporter", "rabbitmq"):
        yield job, "up", {}, 1
        yield from ((job, *sample) for sample in process(age, time_at(0)))


def series_name(metric, labels):
    return metric + "{" + ",".join(f'{name}="{text}"' for name, text in labels.items()) + "}"


def series(services=tuple(LIBRARIES), scrape_seconds=SCRAPE_SECONDS, target=target_of):
    """For `remote_write`."""
    found = defaultdict(dict)
    for pod in (Pod(one, v, n) for one in services for v in ("v1", "v2") for n in (0, 1)):
        born, library = time_at(RELEASE * (pod.version == "v2")), LIBRARIES[pod.service]
        for time in range(born + 1, time_at(END), scrape_seconds):
            up = [("up", {}, 1)] * (library is not otel)
            for metric, labels, value in (*library(pod, time - born, born), *up):
                found[series_name(metric, labels | target(pod))][time] = value
    for time in range(time_at(0) + 1, time_at(END), scrape_seconds):
        for job, metric, labels, value in monitors(time - time_at(0)):
            found[series_name(metric, labels | {"job": job, "instance": f"{job}:1"})][time] = value
    return found
