"""The second test bed: its plan, its pods as real processes, and how verdicts are counted."""

import asyncio
import io
import json
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
import uvloop
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.plain.changes import CHANGES, Release, plan
from benchmarks.plain.export import as_recorded
from benchmarks.plain.fleet import SERVICES
from benchmarks.plain.load import Balancer, Broker
from benchmarks.plain.pods import Cluster
from benchmarks.plain.report import RETURN, summary
from benchmarks.plain.rollouts import first_version, knobs_of
from benchmarks.releases.report import Call
from rollwatch.core.records import Deployment
from tests.support.servers import free_port

SERVICE = {one.name: one for one in SERVICES}


@pytest.mark.parametrize("seed", range(5))
def test_a_plan_follows_its_seed_and_deals_the_changes_evenly(seed):
    planned = plan(11, seed)
    assert planned == plan(11, seed) != plan(11, seed + 1)
    changes = [one.change for releases in planned.values() for one in releases]
    assert (len(changes), sum(CHANGES[one].harmful for one in changes)) == (99, 45)
    # The workers have fewer harmful releases than cards in their deck, so one of theirs can lack.
    lacking = set(CHANGES) - set(changes)
    assert [CHANGES[one].classes for one in lacking] in ([], [("worker",)])


def test_every_harmful_change_turns_a_knob():
    assert all(knobs_of(Release(name, "1.1.0")) for name, one in CHANGES.items() if one.harmful)


async def scraped(pod, until):
    """A pod's samples, once `until` holds of them."""
    async with asyncio.timeout(60), httpx.AsyncClient(trust_env=False) as client:
        while True:
            await asyncio.sleep(0.1)
            try:
                answer = await client.get(f"http://127.0.0.1:{pod.knobs['port']}/metrics")
            except httpx.TransportError:
                continue
            families = text_string_to_metric_families(answer.text)
            samples = [sample for family in families for sample in family.samples]
            if until(samples):
                return samples


def total(samples, name, **labels):
    return sum(
        one.value for one in samples if one.name == name and labels.items() <= one.labels.items()
    )


def after_work(folder, service, release, until):
    """The samples of one pod with this release, which was given 100 requests or jobs."""

    async def run():
        cluster, port = Cluster(folder), 0
        load = (Broker if service.is_worker else Balancer)(service, seed=1)
        if service.is_worker:
            await asyncio.start_server(load.serve, "127.0.0.1", port := free_port())
        own = {"labels": {"pod": "one"}, "error_share": 0}
        load.new = [pod := cluster.start(first_version(service, port) | knobs_of(release) | own)]
        try:
            await scraped(pod, lambda _: pod.serves)
            load.arrive(100)
            return await scraped(pod, until)
        finally:
            await cluster.stop()

    return asyncio.run(run())


def test_a_failing_route_shows_in_its_own_series_and_in_the_log(tmp_path):
    name = "http_server_request_duration_seconds_count"
    release = Release("route-fails", "1.1.0", part="/query")
    samples = after_work(tmp_path, SERVICE["search"], release, lambda s: total(s, name) == 100)
    failed = total(samples, name, http_response_status_code="500")
    assert failed == total(samples, name, http_route="/query") > 10
    entries = map(json.loads, (tmp_path / "logs/one.jsonl").read_text().splitlines())
    assert sum("TimeoutError" in one["line"] for one in entries) == failed


def test_a_stalled_queue_keeps_its_backlog_while_the_others_are_worked_off(tmp_path):
    def all_else_is_done(samples):
        done = total(samples, "worker_tasks_total")
        return done + total(samples, "worker_queue_backlog", queue="exports") == 100

    release = Release("queue-stalls", "1.1.0", part="exports")
    samples = after_work(tmp_path, SERVICE["ledger"], release, all_else_is_done)
    assert total(samples, "worker_tasks_total", queue="exports") == 0
    assert total(samples, "worker_queue_oldest_task_age_seconds", queue="exports") > 0


def test_a_pod_that_ends_closes_no_descriptor_twice(tmp_path, monkeypatch):
    """The second time, it would close whatever another thread has just opened."""
    were_open = []

    class Pipe(io.FileIO):
        def close(self):
            if not self.closed:
                were_open.append(Path(f"/proc/self/fd/{self.fileno()}").is_symlink())
            super().close()

    async def run():
        cluster = Cluster(tmp_path)
        pod = cluster.start(first_version(SERVICE["search"], 0) | {"labels": {"pod": "one"}})
        await scraped(pod, lambda _: pod.serves)
        pod.kill()
        while pod.serves:
            await asyncio.sleep(0.05)
        await cluster.stop()

    monkeypatch.setattr("subprocess.io", SimpleNamespace(open=lambda fd, mode, _: Pipe(fd, mode)))
    uvloop.run(run())
    assert set(were_open) == {True}


def test_the_records_do_not_give_the_truth_away():
    """The drained steps of a harmful release are cut, and a third of such releases "succeeded"."""
    versions = [f"1.{number}.0" for number in range(12)]
    found = tuple(
        Deployment(f"orders/{one}/x", ("orders",), 200 * n, 200 * n + 108, outcome="rolled_back")
        for n, one in enumerate(versions)
    )
    rows = [
        {"service": "orders", "version": one, "end": str(200 * n + 100), "harmful": "1"}
        for n, one in enumerate(versions)
    ]
    recorded, ids = as_recorded(found, rows, seed=1)
    assert ids == [one.id for one in found]
    assert Counter(one.outcome for one in recorded) == {"rolled_back": 8, "succeeded": 4}
    assert {one.end - one.start for one in recorded} == {100}


def test_a_stop_counts_as_named_only_with_the_whole_name():
    route = {"change": "route-fails", "harmful": "1", "target": "/orders"}
    counted = summary(
        [
            (route, Call("rollback", 3, "Half of the requests to /orders fail.")),
            (route, Call("rollback", 3, "Half of the requests to /orders/{id} fail.")),
            (route, Call("waiting")),
            ({"change": "errors", "harmful": "1", "target": ""}, Call("rollback", 3, "All fail.")),
            ({"change": "one-restart", "harmful": "0", "target": "a-1"}, Call("rollback", 3, "")),
            ({"change": RETURN, "harmful": "0"}, Call("rollback", 3, "")),
        ]
    )
    assert counted.pop("by_change")[f"harmless: {RETURN}"] == {"stopped": 1}
    assert counted == {
        "harmful": 4,
        "harmful_stopped": 3,
        "harmful_stopped_and_named": 2,
        "harmful_waiting": 1,
        "harmless": 1,
        "harmless_stopped": 1,
        "harmless_waiting": 0,
    }
