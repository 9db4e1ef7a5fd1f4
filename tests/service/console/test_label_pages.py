"""People find a careless labeler, review the queue, settle, withdraw and correct themselves."""

import pytest
from playwright.sync_api import expect

from rollwatch.core.records import Label
from rollwatch.lake import revisions
from rollwatch.store import feedback, label_scores
from tests.labels.test_quality import CARELESS, SLOPPY, TRUTH
from tests.support.console_pages import TOKENS, button, fits_a_phone, get, proof_in, text_of


@pytest.fixture
def filled(settings):
    revisions.ingest(SLOPPY, settings, source="folder")
    return settings


def confirm(page, name):
    page.get_by_label("Reason").fill("<b>I looked")
    page.get_by_label("Your name").fill("lead")
    button(page, name).click()


def test_from_the_report_to_a_settlement_and_a_withdrawal(page, site, filled):
    api = site()
    api.visit("label-quality")
    expect(button(page, "Score the deployments")).to_be_visible()
    odds = {id: 4.0 if faulty else -4.0 for id, faulty in TRUTH.items()}
    label_scores.keep(api.database, label_scores.Scores(odds))
    page.reload()
    row = page.locator("#labelers tr", has_text=CARELESS)
    expect(row).to_contain_text("Looks careless")
    expect(page.locator("#rules tr", has_text="outcome failed")).to_contain_text("Looks wrong")
    fits_a_phone(page)
    waiting = page.locator("#doubts tbody tr").count()

    page.get_by_role("link", name="Review them").click()
    first = page.locator("#current").inner_text()
    expect(page.locator("#doubt")).to_contain_text("called it")
    button(page, "Settle as faulty").click()
    confirm(page, "Settle it")
    expect(page.locator("#note")).to_contain_text(f"Settled {first} as faulty")
    expect(page.locator("#current")).not_to_have_text(first)

    page.get_by_role("link", name="Quality").click()
    expect(page.locator("#doubts tbody tr")).to_have_count(waiting - 1)
    button(page, f"Withdraw: {CARELESS}").click()
    confirm(page, "Withdraw them")
    expect(row).to_contain_text("Withdrawn")
    expect(page.locator("#trail li").first).to_contain_text("of third (<b>I looked)")
    button(page, f"Restore: {CARELESS}").click()
    confirm(page, "Restore them")
    expect(row).to_contain_text("Looks careless")


def test_correcting_an_unnamed_label_under_a_name_is_no_dispute(replica, filled):
    client = replica(filled)
    id = min({one.id for one in SLOPPY.deployments} - {one.deployment_id for one in SLOPPY.labels})
    form = {"proof": proof_in(get(client, "label")), "id": id}
    client.post("/console/label", data=form | {"score": 3})
    client.post("/console/label", data=form | {"score": 0, "name": "ana"})
    assert feedback.labels(client.app.state.engine.database) == [Label(id, "ana", 0)]
    assert "They disagree" not in get(client, "deployment", id=id)


def test_a_label_under_anothers_name_shows_its_token_and_settling_takes_a_role(replica, filled):
    tokens = TOKENS | {"ci": {"token": "the-secret-token-of-ci", "roles": ["label"]}}
    client, secret = replica(filled, service={"tokens": tokens}), tokens["ci"]["token"]
    body, headers = {"labeler": "zoe", "score": 3}, {"Authorization": f"Bearer {secret}"}
    client.post("/v1/deployments/a-0/labels", json=body, headers=headers)
    client.post("/console/login", data={"proof": proof_in(get(client, "login")), "token": secret})
    page = get(client, "deployment", id="a-0")
    assert "zoe 3 · Faulty sent by the token ci, 20" in text_of(page) and "Settle" not in page
    form = {"proof": proof_in(page), "id": "a-0", "to": "normal", "labeler": "zoe"}
    for address in ("settle", "labeler"):
        assert client.post(f"/console/{address}", data=form).status_code == 403
