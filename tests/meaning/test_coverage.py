import numpy as np

from rollwatch.core.records import ServiceFrame
from rollwatch.meaning.coverage import coverage_in
from rollwatch.settings.decision import DecisionSettings

API = ("request_rate", "error_rate", "latency_p99_ms")


def frame(*metrics, empty=()):
    names = tuple(sorted((*metrics, *empty)))
    values = np.random.default_rng(0).uniform(0.1, 0.9, (len(names), 50))
    values[[name in empty for name in names]] = np.nan
    return ServiceFrame("shop", names, 0, 60, values)


def of(history, own=(), **decision):
    return coverage_in(history, own, DecisionSettings(**decision))


def test_an_api_with_only_its_requests_is_blind_to_the_rest():
    assert str(of(frame(*API))) == (
        "Covered: failures, latency. It cannot see: routes, empty answers, single pods, "
        "crash loops, CPU, memory, descriptors, new errors in logs."
    )


def test_an_api_with_everything_has_no_gaps():
    process = ("cpu_cores", "memory_bytes", "open_fds", "restarts_total", "logged_errors")
    history = frame(*API, *process, "response_size_bytes", 'error_rate{route="/cart"}')
    found = of(history, [frame('error_rate{pod="shop-1"}')])
    assert (found.role, found.gaps) == ("API", "")


def test_a_worker_is_asked_about_jobs_though_the_file_has_metrics_of_requests():
    jobs = ("jobs_done_rate", "job_error_rate", 'backlog{queue="mail"}')
    found = of(frame(*jobs, empty=API))
    assert found.role == "worker"
    assert found.covered == ("work done", "failed jobs", "backlog", "queues")
    assert found.not_covered[:2] == ("job duration", "age of the oldest job")


def test_failed_requests_do_not_cover_the_jobs_of_the_same_service():
    found = of(frame(*API, "jobs_done_rate"))
    assert found.role == "API and worker"
    assert "failures" in found.covered
    assert {"failed jobs", "job duration"} <= set(found.not_covered)


def test_a_history_cannot_tell_whether_pods_are_seen():
    found = of(frame(*API), None)
    assert found.not_checked == ("single pods",)
    assert "single pods" not in found.not_covered
    assert found.gaps.endswith("Not checked: single pods.")


def test_what_cannot_stop_a_release_covers_nothing():
    lookalikes = ("client_error_rate", "log_error_rate", 'request_rate{route="/cart"}')
    history = frame("request_rate", "cpu_cores", *lookalikes, empty=("error_rate",))
    assert of(history, metrics={"cpu_cores": {"bad": "never"}}).covered == ()
    on_trial = {"*": {"dry": True}}
    assert of(frame(*API, "up", "logged_errors"), metrics=on_trial).covered == ()
    routed = frame(*API, 'error_rate{route="/healthz"}')
    assert of(routed, ignore=["/healthz"]).covered == ("failures", "latency")
