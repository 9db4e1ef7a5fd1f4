"""Every count is the length of the list that it links to, with the labels of this moment."""

import json
import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from rollwatch.admin.forgetting import forget
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Incident, Label
from rollwatch.core.subject import Subject
from rollwatch.core.time import DAY
from rollwatch.evaluation.backtest import stored
from rollwatch.lake import revisions
from rollwatch.service.console import jobs
from rollwatch.service.console.pages import lists, overview
from rollwatch.steps.inputs import from_service
from rollwatch.store import feedback
from tests.support import service_traffic as traffic
from tests.support.connected import dataset_of, rollout_of
from tests.support.console_pages import counts_on, fits_a_phone, get, listed, proof_in, text_of


def serve_one(client, id, faulty=False, days_ago=0, scores=(), finish=True):
    rollout = traffic.made_up(faulty=faulty)
    moved = replace(rollout, first_slot=rollout.first_slot - days_ago * DAY // 60)
    traffic.begin(client, id, moved)
    traffic.send(client, id, traffic.points(moved))
    if finish:
        traffic.finish(client, id)
    for labeler, score in zip("abcd", scores, strict=False):
        traffic.ok(
            client.post(f"/v1/deployments/{id}/labels", json={"labeler": labeler, "score": score})
        )


@pytest.fixture
def past(settings):
    """Twelve sound releases of cart, and three that fail requests and have no outcome."""

    def failing(step):
        return 0.2 * ((step >= 250) & ((step - 250) % 30 < 10))

    dataset = dataset_of({"cart": rollout_of("cart", error_rate=failing, steps=320)})
    start = dataset.deployments[0].start
    outcomes = dict.fromkeys(range(0, 240, 20), "succeeded") | dict.fromkeys((250, 280, 310))
    releases = tuple(
        Deployment(f"d{at}", ("cart",), start + 60 * at, start + 60 * (at + 10), outcome=outcome)
        for at, outcome in outcomes.items()
    )
    incidents = (Incident("cart", start - 7200, start - 7000),)
    labels = (Label("d250", "a", 3), Label("d250", "b", 0))
    revisions.ingest(
        replace(dataset, deployments=releases, incidents=incidents, labels=labels),
        settings,
        source="files",
    )
    jobs.backtest(settings)


def test_every_count_is_the_length_of_its_list(replica, settings, past, monkeypatch):
    for page in (lists, overview):
        monkeypatch.setattr(page, "ROWS", 7)
    client = replica(settings)
    client.post("/console/sample", data={"proof": proof_in(get(client, "label"))})
    serve_one(client, "long ago", faulty=True, days_ago=400, scores=(3,))
    serve_one(client, "twin", days_ago=9)
    for days, scores in enumerate([(3, 3, 2, 0), (3, 0), (-1,), ()], 4):
        serve_one(client, f"stopped-{days}", faulty=True, days_ago=days, scores=scores)
    twin = replace(revisions.deployments(settings)["d0"], id="twin")
    revisions.ingest(Dataset.of([], step_seconds=60, deployments=[twin]), settings, source="files")
    from_service(settings)
    serve_one(client, "missed", days_ago=3, scores=(3,))
    serve_one(client, "open", faulty=True, scores=(0,), finish=False)
    database = client.app.state.engine.database
    feedback.put_label(database, "d280", "a", 0, "a")
    start = revisions.deployments(settings)["d40"].start
    for kind, first, last in (("incident", -900, 0), ("false_alarm", -600, -300)):
        feedback.add_mark(database, "cart", start + first, start + last, kind, "a")

    found = counts_on(
        client, "overview", "services", "", "?q=stopped", "?label=faulty&source=judged"
    )

    assert len(found) > 30 and found["/console/service?name=cart#incidents"] == 2
    assert (
        "Caught faults: 1 False rollbacks: 1 Rollbacks with no label: 1 Disputed rollbacks: 1 "
        "Rollbacks labelled unsure: 1 Missed faults: 1"
    ) in text_of(get(client, "overview"))
    assert "sample" not in text_of(get(client) + get(client, "services") + get(client, "label"))


def test_the_counts_of_a_trained_home_are_the_lengths_of_their_lists(replica, home):
    client = replica(home.settings)
    splits = re.search(r'(?s)<table id="splits".*?</table>', get(client, "review", version=1))[0]

    assert len(counts_on(client, "review?version=1", "data", "services")) > 5
    assert sum(map(int, re.findall(r">(\d+)</td>", splits))) == counts_on(client, "")["/console/"]


def test_the_backtest_counts_a_label_at_once_and_its_advice_fits(page, site, settings, past):
    api, row = site(), page.locator("#backtest tbody tr")

    def label(id, **scores):
        for labeler, score in scores.items():
            feedback.put_label(api.database, id, labeler, score, labeler)
        api.visit("overview")

    api.visit("overview")
    expect(row).to_contain_text("said whether 2 that it stops were harmful. Label them")
    expect(row).to_contain_text("People disagree on 1 that it stops. Settle")
    row.locator("[data-name='Others stopped'] a").first.click()
    expect(page.locator("#list tbody th")).to_have_text(["d310", "d280", "d250"])
    fits_a_phone(page)
    page.get_by_role("link", name="d310").click()
    page.get_by_role("button", name="Faulty", exact=True).click()
    expect(page.locator("#note")).to_contain_text("Labelled")
    label("d250", c=3, d=2)
    expect(row.locator("td.number")).to_have_text(["2 of 2", "0 of 12", "1 of 1"])
    expect(row).not_to_contain_text("disagree")
    label("d280", a=3)
    expect(page.locator("#backtest .lead")).to_contain_text("3 of 3 harmful, 0 of 12 harmless.")
    expect(row.locator("button.primary")).to_contain_text("Enforce")

    label("d280", a=0)
    expect(row).to_contain_text("Run the backtest again")
    jobs.backtest(settings)
    assert stored.latest(settings)["fleet"]["harmless_stopped"] == 1
    page.reload()
    expect(row).to_contain_text("They are labelled normal already")
    forget(settings, api.database, Subject(deployment="d0"), "ana", "test")
    assert stored.latest(settings) is None


def test_a_backtest_of_release_0_2_0_still_shows(replica, settings):
    row = {"service": "cart", "advice": "enforce", "why": "it is right", "settings": ""}
    for kind in ("harmful", "harmless", "unknown"):
        row |= {kind: 1, f"{kind}_stopped": 1}
    content = {"format_version": 1, "made_at": 0, "headline": "Of 3", "notes": []}
    content |= {"services": [row], "releases": [(0, True, "harmful")]}
    (file := settings.home / "artifacts" / stored.KEY).parent.mkdir(parents=True)
    file.write_text(json.dumps(content))
    client = replica(settings)

    text = text_of(get(client, "overview"))

    assert "cart 1 of 1" in text and "Caught faults: 1" in text and "run it again" in text
    assert not counts_on(client, "overview")


def test_search_finds_names_and_not_the_form_in_which_they_are_stored(replica):
    client, rollout = replica(), traffic.made_up(faulty=True)
    series = tuple(key._replace(metric=f"Größe_{key.metric}") for key in rollout.series)
    traffic.play(client, "bad", replace(rollout, series=series))

    def found():
        words = (
            "latency",
            "größe",
            "SHOP bad",
            "usual_low",
            "metric",
            "rose",
            '"',
            "null",
            "u00f6",
        )
        return [word for word in words if listed(get(client, q=word))]

    while_open = found()
    traffic.finish(client, "bad")

    assert found() == while_open == ["latency", "größe", "SHOP bad"]
