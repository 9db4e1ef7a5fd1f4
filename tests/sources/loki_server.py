"""A stand-in for Loki 3 with its default limits, after the reference of its HTTP API.

    with loki_server() as loki:
        loki.load({"app": "orders", "pod": "orders-7f9c"}, [(seconds, "ERROR no stock")])
        httpx.post(f"{loki.url}/loki/api/v1/push", json={"streams": [...]})

As a program: `python -m tests.sources.loki_server PORT [FILE ...]`, where each line of a file is
the body of a push. Lines that are loaded may be of any age, and pushed ones may not.
"""

import gzip
import json
import re
import sys
import threading
import time
from bisect import bisect_left, bisect_right
from collections import defaultdict
from contextlib import contextmanager
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from tests.support.logql import RefusedError, parse, seconds

NANO = 10**9
NO_TENANT = "fake"
# Loki gives a stream with no `service_name` the value of the first of these that it has.
SERVICE_LABELS = (
    *("service", "app", "application", "name", "app_kubernetes_io_name"),
    *("container", "container_name", "component", "workload", "job"),
)
MOST_LABELS, MOST_POINTS, LONGEST_LINE = 15, 11_000, 256 * 1024


def _nanoseconds(text):
    """Ten digits or fewer are seconds, and so is a number with a point."""
    try:
        if re.fullmatch(r"-?\d+", text):
            return int(text) * (NANO if len(text) <= 10 else 1)
        if re.fullmatch(r"-?\d+\.\d+", text):
            return round(float(text) * 1000) * 10**6
        return round(datetime.fromisoformat(text).timestamp() * 10**6) * 1000
    except ValueError:
        raise RefusedError(f"could not parse the time {text}") from None


class Loki:
    """`script` holds replies that come first, and `requests` each query's path and parameters."""

    def __init__(self, auth_enabled=False, max_entries=5000, max_query_hours=721, max_series=500):
        self.auth_enabled, self.max_entries = auth_enabled, max_entries
        self.max_query_hours, self.max_series = max_query_hours, max_series
        self.url, self.down, self.script, self.requests = None, False, [], []
        self.authorization = None
        """If set, the header that a gateway before it asks for."""
        self.lines_sent = 0
        self._streams = defaultdict(list)
        self._lock = threading.Lock()

    def _add(self, tenant, labels, entries):
        named = next((labels[key] for key in SERVICE_LABELS if key in labels), "unknown_service")
        labels = {"service_name": named} | {key: text for key, text in labels.items() if text}
        with self._lock:
            stream = self._streams[tenant, tuple(sorted(labels.items()))]
            for entry in entries:
                at = bisect_right(stream, entry[0], key=lambda one: one[0])
                # The same line at the same time is kept once.
                if entry not in stream[bisect_left(stream, entry[:1], hi=at) : at]:
                    stream.insert(at, entry)

    def load(self, labels, lines, tenant=NO_TENANT):
        """Each line is its time in seconds, its text, and perhaps its structured metadata."""
        entries = [
            (round(at * 10**6) * 1000, line, tuple(sorted(dict(*more).items())))
            for at, line, *more in lines
        ]
        self._add(tenant, labels, entries)

    def push(self, body, tenant=NO_TENANT, now=None):
        """With `now`, it checks the times. As Loki does, it keeps the good lines of a bad push."""
        faults = []
        for stream in body["streams"]:
            labels, entries = stream["stream"], []
            if not labels or not all(re.fullmatch(r"[A-Za-z_]\w*", key) for key in labels):
                raise RefusedError("error at least one valid label pair is required per stream")
            if len(labels) > MOST_LABELS:
                raise RefusedError(f"stream has {len(labels)} label names; limit {MOST_LABELS}")
            for at, line, *more in stream["values"]:
                if not all(isinstance(one, str) for one in (at, line, *dict(*more).values())):
                    raise RefusedError("unmarshalerDecoder: Value is not a string")
                if now and int(at) < (now - 7 * 86400) * NANO:
                    faults.append(f"entry for stream '{labels}' has timestamp too old")
                elif now and int(at) > (now + 600) * NANO:
                    faults.append(f"entry for stream '{labels}' has timestamp too new")
                elif len(line.encode()) > LONGEST_LINE:
                    faults.append(f"Max entry size '{LONGEST_LINE}' bytes exceeded")
                else:
                    entries.append((int(at), line, tuple(sorted(dict(*more).items()))))
            self._add(tenant, labels, entries)
        if faults:
            raise RefusedError(faults[0])

    def _range(self, form, default_hours):
        end = _nanoseconds(form["end"]) if form.get("end") else time.time_ns()
        since = int(seconds(form.get("since") or f"{default_hours}h") * NANO)
        start = _nanoseconds(form["start"]) if form.get("start") else end - since
        if end < start:
            raise RefusedError("end timestamp must not be before or equal to start time")
        if (hours := (end - start) / NANO / 3600) > self.max_query_hours:
            raise RefusedError(
                f"the query time range exceeds the limit (query length: {hours:g}h, "
                f"limit: {self.max_query_hours}h)"
            )
        return start, end

    def _selected(self, tenants, query, start, end):
        """Each stream's labels, with its entries from `start` up to `end`."""
        with self._lock:
            found = [
                (dict(labels), one[bisect_left(one, (start,)) : bisect_left(one, (end,))])
                for (tenant, labels), one in self._streams.items()
                if tenant in tenants and (query is None or query.selects(dict(labels)))
            ]
        return [one for one in found if one[1]]

    @staticmethod
    def _kept(query, labels, entries):
        for at, line, more in entries:
            own = labels | dict(more) if more else labels
            if query.keeps(line, own):
                yield at, line, own

    def _lines(self, tenants, query, start, end, form):
        limit, direction = int(form.get("limit") or 100), form.get("direction") or "backward"
        if limit <= 0:
            raise RefusedError("limit must be a positive value")
        if limit > self.max_entries:
            raise RefusedError(
                "max entries limit per query exceeded, limit > max_entries_limit_per_query "
                f"({limit} > {self.max_entries})"
            )
        if direction.lower() not in ("forward", "backward"):
            raise RefusedError(f"invalid direction '{direction}'")
        backward, found, streams = direction.lower() == "backward", [], defaultdict(list)
        for labels, entries in self._selected(tenants, query, start, end):
            kept = self._kept(query, labels, reversed(entries) if backward else entries)
            found += [one for _, one in zip(range(limit), kept, strict=False)]
        # The limit is for all streams together.
        for at, line, labels in sorted(found, key=lambda one: one[0], reverse=backward)[:limit]:
            streams[tuple(sorted(labels.items()))].append([str(at), line])
            self.lines_sent += 1
        result = [{"stream": dict(key), "values": values} for key, values in streams.items()]
        return {"resultType": "streams", "result": result, "stats": {}}

    def _counts(self, tenants, query, start, end, form):
        step = int(seconds(form.get("step") or str(max((end - start) // NANO // 250, 1))) * NANO)
        if step <= 0:
            raise RefusedError("zero or negative query resolution step widths are not accepted")
        if (end - start) // step > MOST_POINTS:
            raise RefusedError("exceeded maximum resolution of 11,000 points per time series")
        window, times = int(query.window * NANO), defaultdict(list)
        for labels, entries in self._selected(tenants, query, start - window + 1, end + 1):
            for at, _, own in self._kept(query, labels, entries):
                times[tuple((key, own[key]) for key in query.by if key in own)].append(at)
        if len(times) > self.max_series:
            raise RefusedError(
                f"maximum number of series ({self.max_series}) reached for a single query"
            )
        result = []
        for key, own in times.items():
            own.sort()
            # A window has its end and not its start, and an empty one gives no point.
            counts = (
                (at, bisect_right(own, at) - bisect_right(own, at - window))
                for at in range(start, end + 1, step)
            )
            if values := [[at / NANO, str(count)] for at, count in counts if count]:
                result.append({"metric": dict(key), "values": values})
        return {"resultType": "matrix", "result": result, "stats": {}}

    def _labels(self, tenants, selector, form):
        query = parse(selector) if selector else None
        if query and (query.filters or query.window):
            raise RefusedError("only label matchers are supported")
        return [labels for labels, _ in self._selected(tenants, query, *self._range(form, 6))]

    def answer(self, tenants, path, form):
        if path == "query_range":
            query = parse(form.get("query", ""))
            read = self._counts if query.window else self._lines
            return read(tenants, query, *self._range(form, 1), form)
        if path == "series":
            return self._labels(tenants, form.get("match[]"), form)
        if path == "labels":
            return sorted(
                {key for one in self._labels(tenants, form.get("query"), form) for key in one}
            )
        if label := re.fullmatch(r"label/(\w+)/values", path):
            streams = self._labels(tenants, form.get("query"), form)
            return sorted({one[label[1]] for one in streams if label[1] in one})
        raise RefusedError("404 page not found", 404)


class _Handler(BaseHTTPRequestHandler):
    def _reply(self, status, text, kind="text/plain; charset=utf-8"):
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(text.encode())))
        self.end_headers()
        self.wfile.write(text.encode())

    def _push(self, loki, tenant, body):
        if self.headers.get_content_type() != "application/json":
            raise RefusedError("snappy: corrupt input")
        try:
            zipped = self.headers["Content-Encoding"] == "gzip"
            loki.push(json.loads(gzip.decompress(body) if zipped else body), tenant, time.time())
        except (KeyError, OSError, TypeError, ValueError) as error:
            raise RefusedError(f"loghttp.PushRequest: {error}") from None

    def _answer(self, loki, address, body):
        if loki.script:
            return loki.script.pop(0)
        if loki.down:
            return 503, "Service Unavailable"
        if loki.authorization not in (None, self.headers["Authorization"]):
            return 401, "Unauthorized"
        if address.path == "/ready":
            return 200, "ready"
        if not (tenant := self.headers["X-Scope-OrgID"] if loki.auth_enabled else NO_TENANT):
            return 401, "no org id"
        path = address.path.removeprefix("/loki/api/v1/")
        if (self.command, path) == ("POST", "push"):
            self._push(loki, tenant, body)
            return 204, ""
        form = {key: one[0] for key, one in parse_qs(f"{address.query}&{body.decode()}").items()}
        loki.requests.append((path, form))
        data = loki.answer(tenant.split("|"), path, form)
        # An empty list of labels or values is left out.
        answer = {"status": "success"} | ({"data": data} if data or path == "series" else {})
        return 200, json.dumps(answer), "application/json"

    def do_GET(self):
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        try:
            self._reply(*self._answer(self.server.loki, urlsplit(self.path), body))
        except RefusedError as refusal:
            self._reply(refusal.status, str(refusal))
        except ConnectionError:
            pass

    def do_POST(self):
        self.do_GET()

    def log_message(self, *_):
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


@contextmanager
def loki_server(port=0, **limits):
    """Serves from a thread."""
    with _Server(("127.0.0.1", port), _Handler) as server:
        server.loki = Loki(**limits)
        server.loki.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.loki
        finally:
            server.shutdown()


if __name__ == "__main__":
    with loki_server(int(sys.argv[1])) as running:
        running.down = True
        for path in map(Path, sys.argv[2:]):
            with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as pushes:
                for push in pushes:
                    running.push(json.loads(push))
        running.down = False
        threading.Event().wait()
