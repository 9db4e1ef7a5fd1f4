"""Retries, authentication and odd answers, against a stub. And the settings' own checks."""

import base64
import hashlib
import hmac
import json
import ssl
import subprocess
from urllib.parse import urlencode

import pytest

from rollwatch.errors import InputError, UnavailableError
from rollwatch.settings import Settings
from rollwatch.sources.prometheus.source import PrometheusSource
from tests.support.prometheus_fixtures import QuietHandler, http_server
from tests.support.servers import free_port, program

NOTE = 'PromQL info: metric might not be a counter: "depth" (1:6)'


def settings_of(**prometheus):
    # One request for each reading: this query needs no look at its samples' ages or scrapes.
    depth = "avg_over_time(depth[$window])"
    usual = {"metrics": {"depth": depth}, "scrape_seconds": 30, "retry_seconds": 0}
    return Settings().changed(prometheus=usual | prometheus).prometheus


def read(url, **settings):
    with PrometheusSource(settings_of(url=url, **settings)) as source:
        return source.live("cart", 0, 8, 60).values[0].tolist()


def success(result, **more):
    return 200, {"status": "success", "data": {"resultType": "matrix", "result": result}, **more}


def test_passing_trouble_is_retried(stub_prometheus, monkeypatch):
    pauses = []
    monkeypatch.setattr("tenacity.nap.time.sleep", pauses.append)
    stub_prometheus.script = [(502, b"<html>"), (503, b""), (429, b"", {"Retry-After": 9})]
    assert read(stub_prometheus.url, retries=3, retry_seconds=1) == [1] * 8
    assert pauses == [1, 2, 9]


def test_lasting_trouble_is_an_outage(stub_prometheus):
    stub_prometheus.down = True
    with pytest.raises(UnavailableError, match="answered 503"):
        read(stub_prometheus.url, retries=2)
    assert len(stub_prometheus.requests) == 3
    with pytest.raises(UnavailableError, match="cannot be reached"):
        read(f"http://127.0.0.1:{free_port()}")


@pytest.mark.parametrize(
    ("reply", "complaint"),
    [
        ((401, b""), "check its token"),
        ((200, b"<html>Sign in</html>"), "not as its API would"),
        ((302, b"", {"Location": "/elsewhere"}), "answered 302"),
        (success([], warnings=["store eu-2 is unreachable"]), "partial answer.*eu-2"),
        (
            success([], warnings=[NOTE, "remote query warning (eu:1): no store"]),
            "partial.*no store",
        ),
        (success([], warnings=["eu-2 failed to run a PromQL query"]), "partial answer.*eu-2"),
        (success([{"metric": {}, "value": [1, "1"]}]), "no matrix"),
    ],
)
def test_an_answer_that_is_not_whole_is_never_data(stub_prometheus, reply, complaint):
    stub_prometheus.script = [reply]
    with pytest.raises(UnavailableError, match=complaint):
        read(stub_prometheus.url)
    assert len(stub_prometheus.requests) == 1


@pytest.mark.parametrize(
    "warnings",
    [
        ["PromQL warn", "3 more warning annotations omitted"],
        [NOTE, "12 more annotations omitted"],
        [f"remote query warning (thanos-eu:10901): {NOTE}"],
        [f"remote query warning ([::1]:10901): remote query warning (leaf:10901): {NOTE}"],
    ],
)
def test_the_query_engines_own_warnings_are_no_outage(stub_prometheus, warnings):
    values = [[60 * step, "2e0"] for step in range(1, 9)]
    stub_prometheus.script = [success([{"metric": {}, "values": values}], warnings=warnings)]
    assert read(stub_prometheus.url) == [2] * 8


@pytest.mark.parametrize(
    "refusal",
    [
        (422, {"error": "would load too many samples into memory"}),
        (422, {"error": "in words that no store has used yet"}),
        (400, {"error": "the total query time range exceeds the limit"}),
    ],
)
def test_a_query_that_is_too_large_is_halved(stub_prometheus, refusal):
    stub_prometheus.script = [refusal]
    stub_prometheus.value = lambda query, time: time / 60
    assert read(stub_prometheus.url) == list(range(1, 9))
    asked = [(form["start"], form["end"]) for form, _ in stub_prometheus.requests]
    assert asked == [("60", "480"), ("60", "240"), ("300", "480")]


def test_a_week_is_read_by_the_day_in_less_if_slow_and_never_twice(stub_prometheus):
    day, timeout = success([]), (503, {"errorType": "timeout", "error": "query timed out"})
    stub_prometheus.script = [day, timeout, success([]), day, (503, b"")]
    with PrometheusSource(settings_of(url=stub_prometheus.url, retries=0)) as source:
        with pytest.raises(UnavailableError):
            source.whole_service("cart", 0, 3 * 1440, 60)
        values = source.whole_service("cart", 0, 3 * 1440, 60).values[0]
    ends = [int(form.get("end", 0)) / 86_400 for form, _ in stub_prometheus.requests]
    assert ends == [1, 2, 0, 1.5, 2, 2, 2.5, 3]
    assert (values[2160:] == 1).all()


def test_a_server_that_is_slow_at_everything_is_an_outage(stub_prometheus):
    stub_prometheus.script = [(504, b"")] * 9
    settings = settings_of(url=stub_prometheus.url, retries=0)
    with PrometheusSource(settings) as source, pytest.raises(UnavailableError, match="504"):
        source.whole_service("cart", 0, 1440, 60)
    assert len(stub_prometheus.requests) == 2


def test_each_try_to_amazon_is_signed_over_its_exact_body(stub_prometheus):
    stub_prometheus.script = [(503, b"")]
    assert read(f"{stub_prometheus.url}/workspaces/ws-1", aws_region="eu-west-1") == [1] * 8
    assert len(stub_prometheus.requests) == 2
    for form, headers in stub_prometheus.requests:
        names, moment = ("content-type", "host", "x-amz-date"), headers["X-Amz-Date"]
        request = ["POST", "/workspaces/ws-1/api/v1/query_range", ""]
        request += [*(f"{name}:{headers[name]}" for name in names), "", ";".join(names)]
        request.append(hashlib.sha256(urlencode(form).encode()).hexdigest())
        scope = f"{moment[:8]}/eu-west-1/aps/aws4_request"
        digest, key = hashlib.sha256("\n".join(request).encode()).hexdigest(), b"AWS4test-secret"
        for part in (*scope.split("/"), f"AWS4-HMAC-SHA256\n{moment}\n{scope}\n{digest}"):
            key = hmac.digest(key, part.encode(), "sha256")
        assert headers["Authorization"].startswith(f"AWS4-HMAC-SHA256 Credential=test-key/{scope}")
        assert headers["Authorization"].endswith(f"Signature={key.hex()}")


def test_credentials_are_sent(stub_prometheus):
    read(stub_prometheus.url, username="sre", password="pw", headers={"X-Scope-OrgID": "shop"})
    read(stub_prometheus.url, token="secret")
    (_, basic), (_, bearer) = stub_prometheus.requests
    assert basic["Authorization"] == f"Basic {base64.b64encode(b'sre:pw').decode()}"
    assert basic["X-Scope-OrgID"] == "shop"
    assert bearer["Authorization"] == "Bearer secret"


def test_a_token_file_may_be_rotated_and_is_never_quoted(stub_prometheus, tmp_path):
    file = tmp_path / "token"
    with PrometheusSource(settings_of(url=stub_prometheus.url, token_file=file)) as source:
        for token in ("first", "second"):
            file.write_text(f"{token}\n")
            source.ping()
            assert stub_prometheus.requests[-1][1]["Authorization"] == f"Bearer {token}"
        file.write_text("secret\nmore")
        with pytest.raises(UnavailableError) as refusal:
            source.ping()
    assert "secret" not in str(refusal.value)


def test_a_private_certificate_is_trusted_only_when_named(tmp_path):
    command = "req -x509 -newkey ed25519 -nodes -keyout key -out cert -subj /CN=test -addext"
    command = [program("openssl"), *command.split(), "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "cert", tmp_path / "key")

    class Handler(QuietHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            _, body = success([{"metric": {}, "values": [[60, "5"]]}])
            self.reply(200, json.dumps(body).encode())

    with http_server(Handler, tls) as url:
        assert read(url, ca_file=tmp_path / "cert")[0] == 5
        with pytest.raises(UnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
            read(url)


def test_the_newest_step_is_left_to_settle():
    source = PrometheusSource(settings_of(url="http://127.0.0.1:1", settle_seconds=30))
    assert [source.settled_slot(now, 60) for now in (600, 629.9, 630)] == [9, 9, 10]


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"url": "prometheus:9090"}, "must look like"),
        ({"url": "http://user:pw@127.0.0.1"}, "no user, password"),
        ({"metrics": {"a": "up{job=$service}"}}, "must stand in quotes"),
        ({"metrics": {"a": "up{job=`$service`}"}}, "must stand in quotes"),
        ({"metrics": {"a": 'up{pod="$pods"}'}}, "regular expression"),
        ({"metrics": {"a": 'up{job="$servce"}'}}, r"\$servce cannot be used"),
        ({"metrics": {"a": 'up{hash="$revision"}'}}, r"\$revision cannot be used"),
        ({"metrics": {"two words": "up"}}, "one word"),
        ({"headers": {"X": "a\r\nb"}}, "on one line"),
        ({"token": "t", "username": "u", "password": "p"}, "only one"),
    ],
)
def test_wrong_settings_are_refused(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        settings_of(**settings)
