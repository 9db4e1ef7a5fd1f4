"""Both controllers, driven from the shipped YAML, through what can befall a rollout."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.support.controllers import Argo, Flagger, run_to_the_end
from tests.support.servers import wait_for

either = pytest.mark.parametrize("kind", [Argo, Flagger])
NEW, OLD = "6c8b5f94d7", "5d4f7b9c6d"


def deploying(kind, rollwatch, revision=NEW):
    controller = kind(rollwatch.http, rollwatch.token)
    if kind is Argo:
        # Ticks come far faster than the example's interval, so they need a higher count.
        controller.template["spec"]["metrics"][0].update(count=5000, inconclusiveLimit=5000)
    controller.deploy(revision, OLD)
    return controller


def tick(controller, times):
    for _ in range(times):
        controller.tick()
    return controller.phase, controller.weight


@either
def test_a_fault_is_explained_and_its_retry_starts_clean(fast_clock, install, kind):
    rollwatch = install()
    rollwatch.new_pods = "slow"
    controller = deploying(kind, rollwatch)
    assert run_to_the_end(controller) == "Aborted"
    shown = str(controller.values[-1] if kind is Argo else controller.warnings)
    assert "latency_ms" in shown
    assert rollwatch.attempts()[0].explanation["rule"] in shown

    rollwatch.new_pods = "sound"
    controller.deploy(NEW, OLD)
    assert run_to_the_end(controller) == "Promoted"
    assert rollwatch.outcomes() == ["rolled_back_by_rollwatch", "succeeded"]
    for attempt in rollwatch.attempts():
        assert re.fullmatch(rf"default/shop/checkout/{NEW}/\d{{8}}\.[12]", attempt.id)
        assert list(attempt.services) == ["checkout.shop"]


@either
def test_a_suspected_leak_holds_the_rollout_until_it_is_certain(install, kind):
    rollwatch = install(metric="memory_mb")
    rollwatch.new_pods = "leaking"
    controller = deploying(kind, rollwatch)
    controller.tick()
    wait_for(lambda: "may be a leak" in rollwatch.attempts()[0].reason, "the suspicion")
    assert tick(controller, 15) == ("Progressing", 10)
    assert run_to_the_end(controller) == "Aborted"
    assert rollwatch.attempts()[0].explanation["cause"] == "leak"


def test_flagger_taking_the_canarys_traffic_at_promotion_is_no_hang(install):
    rollwatch = install()
    flagger = deploying(Flagger, rollwatch)
    flagger.tick()
    all(flagger._hooks("event", "Promoting", eventMessage="Copying checkout.shop template spec"))
    assert (rollwatch.attempts()[0].state, rollwatch.outcomes()) == ("finished", [None])
    all(flagger._hooks("post-rollout", "Succeeded"))
    assert rollwatch.outcomes() == ["succeeded"]


@either
def test_observing_lets_everything_pass(fast_clock, install, kind):
    rollwatch = install("observe")
    rollwatch.new_pods = "slow"
    controller = deploying(kind, rollwatch)
    controller.tick()
    wait_for(lambda: rollwatch.attempts()[0].verdict == "rollback", "the verdict")
    assert run_to_the_end(controller, 0) == "Promoted"

    rollwatch.prometheus.down = True
    assert run_to_the_end(deploying(kind, rollwatch, "7f9d6c5b48"), 0) == "Promoted"
    assert rollwatch.outcomes() == ["succeeded", "succeeded"]


@either
def test_an_outage_of_either_holds_the_rollout(install, kind):
    rollwatch = install(service={"waiting_deadline_seconds": 60, "on_deadline": "rollback"})
    controller = deploying(kind, rollwatch)
    controller.tick()
    controller.unreachable = True
    assert tick(controller, 200) == ("Progressing", 10)

    rollwatch.prometheus.down, controller.unreachable = True, False
    wait_for(lambda: rollwatch.attempts()[0].outage, "the outage to be noticed")
    assert tick(controller, 25) == ("Progressing", 10)

    rollwatch.prometheus.down = False
    assert run_to_the_end(controller) == "Promoted"
    assert rollwatch.outcomes() == ["succeeded"]


@either
@pytest.mark.parametrize(("action", "phase"), [("rollback", "Aborted"), ("pass", "Promoted")])
def test_the_deadline_acts(install, kind, action, phase):
    rollwatch = install(service={"waiting_deadline_seconds": 0.5, "on_deadline": action})
    rollwatch.new_pods = "silent"
    assert run_to_the_end(deploying(kind, rollwatch)) == phase


def test_with_no_data_argo_pauses_and_flagger_holds(install):
    rollwatch = install(service={"waiting_deadline_seconds": 0.5})
    rollwatch.new_pods = "silent"
    argo = Argo(rollwatch.http, rollwatch.token)
    argo.deploy(NEW, OLD)
    assert run_to_the_end(argo, 0.04) == "Paused"
    assert (argo.weight, argo.values[-1]["verdict"]) == (10, "waiting")
    assert tick(deploying(Flagger, rollwatch, "checksum"), 20) == ("Progressing", 10)


@either
def test_a_new_revision_or_a_persons_abort_closes_the_attempt(install, kind):
    rollwatch = install()
    controller = deploying(kind, rollwatch)
    controller.tick()
    controller.deploy("7f9d6c5b48", OLD)
    controller.tick()
    controller.abort()
    assert rollwatch.outcomes() == ["unknown", "rolled_back"]


@either
@pytest.mark.parametrize("token", ["wrong", "not-a-token-with-the-role-score"])
def test_without_the_role_nothing_is_opened_passed_or_aborted(install, kind, token):
    rollwatch = install()
    rollwatch.token = token
    assert tick(deploying(kind, rollwatch), 30) == ("Progressing", 10 if kind is Argo else 0)
    assert rollwatch.attempts() == []


@either
def test_a_full_service_holds_only_what_it_enforces(install, kind):
    rollwatch = install(service={"limits": {"open_deployments": 1}})
    body = {"services": ["other"], "start": 0, "step_seconds": 60, "history": []}
    headers = {"Authorization": f"Bearer {rollwatch.token}"}
    assert rollwatch.http.put("/v1/deployments/other", json=body, headers=headers).is_success
    controller = deploying(kind, rollwatch)
    assert tick(controller, 25)[0] == "Progressing"
    rollwatch.set_mode("observe")
    assert run_to_the_end(controller, 0) == "Promoted"


def test_argo_hears_a_rollback_again_and_can_retry_with_no_notification(install, monkeypatch):
    rollwatch = install()
    rollwatch.new_pods = "slow"
    argo = deploying(Argo, rollwatch)
    argo.rollout["metadata"]["annotations"].clear()
    assert run_to_the_end(argo) == "Aborted"
    argo.deploy(NEW, OLD)
    assert tick(argo, 1) == ("Aborted", 0)
    assert len(rollwatch.attempts()) == 1

    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 60)
    argo.deploy(NEW, OLD)
    assert tick(argo, 1) == ("Progressing", 10)
    assert rollwatch.outcomes() == ["rolled_back_by_rollwatch", None]


def test_flagger_gets_its_first_traffic_though_an_answer_is_lost(install):
    rollwatch = install()
    flagger = deploying(Flagger, rollwatch)
    rollwatch.prometheus.down = True
    assert tick(flagger, 3) == ("Progressing", 0)
    assert rollwatch.attempts() == []

    rollwatch.prometheus.down, rollwatch.new_pods = False, "silent"
    flagger.lose_answers = {"confirm-traffic-increase"}
    assert tick(flagger, 1) == ("Progressing", 0)
    flagger.lose_answers = set()
    assert tick(flagger, 3) == ("Progressing", 10)


def test_flaggers_retry_starts_clean_though_the_outcome_was_lost(install):
    rollwatch = install()
    rollwatch.new_pods = "slow"
    flagger = deploying(Flagger, rollwatch)
    del flagger.analysis["webhooks"][-1]
    assert run_to_the_end(flagger) == "Aborted"
    flagger.deploy(NEW)
    assert tick(flagger, 1) == ("Progressing", 10)


def test_flaggers_blue_green_is_judged_from_its_first_iteration(install):
    rollwatch = install(rollouts={"service_name": "workload"})
    rollwatch.new_pods = "slow"
    flagger = deploying(Flagger, rollwatch)
    flagger.analysis["iterations"] = 10_000
    flagger.analysis["webhooks"][0]["metadata"].update(
        strategy="iterations", cluster="eu-1", workload="checkout-v2"
    )
    assert run_to_the_end(flagger) == "Aborted"
    (attempt,) = rollwatch.attempts()
    assert attempt.id.startswith("eu-1/shop/checkout/")
    assert list(attempt.services) == ["checkout-v2"]


def test_calls_at_the_same_moment_on_two_replicas_open_one_attempt(install):
    replicas = [install(), install()]
    controllers = [deploying(Argo, replica) for replica in replicas * 3]
    with ThreadPoolExecutor(len(controllers)) as threads:
        list(threads.map(Argo.tick, controllers))
    (attempt,) = replicas[0].attempts()
    assert {each.values[0]["deployment_id"] for each in controllers} == {attempt.id}


def test_a_service_with_no_prometheus_says_so(replica):
    argo = Argo(replica(), "no token is needed")
    argo.deploy(NEW, OLD)
    argo.tick()
    assert argo.values[0]["reason"].startswith("No Prometheus is configured")


def test_blue_green_with_one_iteration_is_one_attempt_however_often_it_is_refused(install):
    rollwatch = install()
    rollwatch.new_pods = "silent"
    flagger = Flagger(rollwatch.http, rollwatch.token)
    flagger.analysis["iterations"] = 1
    flagger.analysis["webhooks"][0]["metadata"]["strategy"] = "iterations"
    flagger.deploy(NEW)
    assert tick(flagger, 10) == ("Progressing", 0)
    assert [one.state for one in rollwatch.attempts()] == ["open"]


@pytest.mark.parametrize(("replicas", "available"), [(1, 0), (2, 1), (3, 1), (4, 0)])
def test_flagger_sends_no_traffic_to_pods_that_crash_and_rolls_back(install, replicas, available):
    flagger = deploying(Flagger, install())
    flagger.replicas, flagger.available = replicas, available
    assert tick(flagger, 4) == ("Progressing", 0)
    assert tick(flagger, 1) == ("Aborted", 0)


@pytest.mark.parametrize(("available", "turns"), [(1, 1), (0, 5)])
def test_flagger_rolls_back_a_canary_whose_pod_crashes_under_traffic(install, available, turns):
    rollwatch = install()
    rollwatch.new_pods = "slow"
    flagger = deploying(Flagger, rollwatch)
    flagger.tick()
    wait_for(lambda: rollwatch.attempts()[0].verdict == "rollback", "the verdict")
    flagger.available = available
    assert tick(flagger, turns - 1) == ("Progressing", 10)
    assert tick(flagger, 1)[0] == "Aborted"


def test_a_sign_in_page_before_rollwatch_passes_argos_rollouts_as_the_docs_warn():
    page = httpx.MockTransport(lambda _: httpx.Response(200, html="<h1>Sign in</h1>"))
    argo = Argo(httpx.Client(transport=page, base_url="http://127.0.0.1"), "token")
    argo.behind_a_sign_in_page = True
    argo.deploy(NEW, OLD)
    assert run_to_the_end(argo, 0) == "Promoted"
