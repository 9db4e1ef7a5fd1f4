"""Shipping anyway, and expected changes, through both controllers and the shipped YAML."""

import re

import pytest

from rollwatch.store import feedback, overrides
from tests.service.adapters.test_adapters import NEW, OLD, deploying, either
from tests.support.console_pages import text_of
from tests.support.controllers import Argo, run_to_the_end
from tests.support.servers import wait_for

ON_CALL = "a-token-of-whoever-is-on-call"
HEADERS = {"Authorization": f"Bearer {ON_CALL}"}
LATER = "7f9d6c5b48"


@either
def test_a_wrong_rollback_is_overridden_and_its_retry_passes(fast_clock, install, inbox, kind):
    tokens = {"dana": {"token": ON_CALL, "roles": ["override", "label"]}}
    service = {"public_url": "http://testserver", "more_tokens": tokens}
    rollwatch = install(service=service, notifications=inbox.settings(kind="slack"))
    rollwatch.new_pods = "slow"
    controller = deploying(kind, rollwatch)
    assert run_to_the_end(controller) == "Aborted"
    (first,) = rollwatch.attempts()
    (heard,) = wait_for(lambda: inbox.at("/hook"), "the message")
    link = re.match(r"<([^|]+)\|Roll back checkout.shop", heard["text"])[1]
    assert link in str(controller.values[-1] if kind is Argo else controller.warnings)
    page = text_of(rollwatch.http.get(link, headers=HEADERS).text)
    assert first.id in page.replace("/ ", "/").replace(". ", ".")
    assert "Ship this revision anyway" in page

    address, body = f"/v1/deployments/{first.id}/override", {"reason": "slower on purpose"}
    as_controller = {"Authorization": f"Bearer {rollwatch.token}"}
    assert rollwatch.http.post(address, json=body, headers=as_controller).status_code == 403
    assert rollwatch.http.post(address, json=body, headers=HEADERS).json()["action"] == "pass"
    controller.deploy(NEW, OLD)
    controller.tick()
    wait_for(lambda: [one.verdict for one in rollwatch.attempts()] == ["rollback"] * 2, "a verdict")
    assert run_to_the_end(controller) == "Promoted"
    assert rollwatch.outcomes() == ["rolled_back_by_rollwatch", "succeeded"]
    assert [(one.by, one.reason) for one in overrides.trail(rollwatch.database)] == [
        ("dana", "slower on purpose")
    ]
    assert feedback.labels(rollwatch.database) == []
    assert len(inbox.calls) == 1

    controller.deploy(LATER, NEW)
    assert run_to_the_end(controller) == "Aborted"
    wait_for(lambda: len(inbox.calls) > 1, "the next message")
    assert LATER in inbox.at("/hook")[1]["text"]


@either
def test_an_annotation_holds_for_one_release(fast_clock, install, kind):
    rollwatch = install(service={"max_expected_percent": 20_000})
    rollwatch.new_pods = "slow"
    controller, text = deploying(kind, rollwatch), "latency +20000%"
    if kind is Argo:
        controller.rollout["metadata"]["annotations"]["rollwatch/expected-change"] = text
    else:
        controller.analysis["webhooks"][0]["metadata"]["expected_change"] = text
    assert run_to_the_end(controller) == "Promoted"
    controller.deploy(LATER, NEW)
    assert run_to_the_end(controller) == "Aborted"
    said = rollwatch.http.app.state.engine.verdict(rollwatch.attempts()[-1].id)
    assert "was for an earlier release" in said.warnings[-1]["text"]


@pytest.mark.parametrize("named", [True, False])
def test_flaggers_restart_is_covered_and_with_a_named_revision_every_one(install, named):
    rollwatch = install()
    ids = []
    for checksum in (NEW, LATER, "a-third"):
        metadata = {"token": rollwatch.token} | ({"revision": "1.4.2"} if named else {})
        call = {"name": "checkout", "namespace": "shop", "checksum": checksum, "metadata": metadata}
        rollwatch.http.post("/v1/flagger/confirm-traffic-increase", json=call)
        ids.append(rollwatch.attempts()[-1].id)
        rollwatch.http.post("/v1/flagger/post-rollout", json=call | {"phase": "Failed"})
        if checksum == NEW:
            overrides.ship(rollwatch.database, ids[0], "dana", "known")
    assert len(set(ids)) == 3
    assert [one.override is not None for one in rollwatch.attempts()] == [True, True, named]
