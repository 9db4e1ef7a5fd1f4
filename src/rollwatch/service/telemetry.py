"""The service's own Prometheus metrics, and its logs as lines of JSON."""

import json
import logging
import re
from datetime import UTC, datetime

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_STANDARD = frozenset(vars(logging.makeLogRecord({}))) | {"message", "color_message", "taskName"}
_CREDENTIALS = re.compile(r"(?<=://)[^/\s@]+@")


class Telemetry:
    """No label holds a user's text, so the number of series stays small."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"rollwatch_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"rollwatch_{name}", meaning, labels, registry=registry)

        self.requests = counter("requests", "Requests answered", "method", "route", "status")
        self.latency = Histogram(
            "rollwatch_request_seconds", "Time to answer", ("method", "route"), registry=registry
        )
        self.opened = counter("deployments_opened", "Deployments opened", "model_version")
        self.closed = counter("deployments_closed", "Deployments closed", "state", "verdict")
        self.rollbacks = counter("rollbacks", "Rollback verdicts", "model_version", "mode")
        self.points = counter("points", "New points stored")
        self.alarms = counter("alarms", "Alarms raised", "detector_version")
        self.polls = counter("prometheus_polls", "Polls of Prometheus", "result")
        self.webhooks = counter("webhook_attempts", "Attempts to notify", "result")
        self.failures = counter("background_failures", "Rounds of a job that failed", "job")
        self.open = gauge("open_deployments", "Open deployments, over all replicas")
        self.cache_bytes = gauge(
            "cache_bytes", "Memory held for open deployments and known histories"
        )
        self.serving = gauge("serving", "The version that this replica serves", "kind", "version")
        self.problems = gauge("unusable_champions", "Champions that this replica cannot load")
        self.bad_settings = gauge("settings_unusable", "1 while the settings file is refused")
        self.restart = gauge("settings_awaiting_restart", "Changed settings that need a restart")
        self.ingest_age = gauge("ingest_age_seconds", "Since the step last succeeded", "step")
        self.champion_age = gauge("champion_age_seconds", "Since it was trained", "kind")

    def meters(self, method: str, route: str, status: int) -> tuple[Counter, Histogram]:
        """The count and the latency of such requests."""
        return self.requests.labels(method, route, status), self.latency.labels(method, route)


class JsonLines(logging.Formatter):
    """One object a line. Whatever was passed as `extra` becomes a key."""

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC)
        line = {
            "time": moment.isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
            **{key: value for key, value in vars(record).items() if key not in _STANDARD},
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return _CREDENTIALS.sub("***@", json.dumps(line, default=str))
