"""Findings belong to their run. The console shows them, and their Data Docs, in a real browser."""

import json
import time

import pytest
from playwright.sync_api import expect

from rollwatch.admin.forgetting import forget
from rollwatch.core.subject import Subject
from rollwatch.core.time import DAY
from rollwatch.errors import InputError
from rollwatch.registry.registry import Registry
from rollwatch.service.console import data_docs
from rollwatch.steps import data_versions, findings
from rollwatch.steps.context import RunOptions
from rollwatch.steps.execute import run_step, step_location
from rollwatch.steps.operations.tidying import prune
from rollwatch.store.database import open_database
from tests.support import service_traffic as traffic
from tests.support.console_pages import fits_a_phone, get, text_of

STEPS = ("ingest", "validate", "label", "snapshot")


def ingest(settings, run_id, ghosts):
    """Thirty sound deployments, and some of a service that has no metrics."""
    folder, first = settings.home.parent / "data", traffic.START - DAY
    (folder / "metrics").mkdir(parents=True, exist_ok=True)
    points = "".join(f"{first + 60 * step},{step % 7}\n" for step in range(600))
    (folder / "metrics/shop.csv").write_text(f"timestamp,cpu\n{points}")
    named = [(f"d{n}", "shop") for n in range(30)]
    named += [(f"<b>ghost-{n}", "nowhere") for n in range(ghosts)]
    rows = "".join(
        f"{id},{service},{start},{start + 300}\n"
        for place, (id, service) in enumerate(named)
        for start in [first + 18_000 + 300 * place]
    )
    (folder / "deployments.csv").write_text(f"deployment_id,services,start,end\n{rows}")
    inputs = {}
    for step in STEPS:
        place = step_location(settings, run_id, step)
        result = run_step(step, inputs, place, settings, RunOptions(run_id, data=str(folder)))
        inputs = {step: place}
    return result.details["data_version"]


def test_each_run_and_attempt_keeps_its_own_findings(page, site, settings):
    api, names = site(), page.locator("#set-aside tbody th")
    api.visit("data")
    expect(page.locator("#data-versions")).to_contain_text("rollwatch run --data DIR")
    version = ingest(settings, "first", 3)
    with pytest.raises(InputError, match="20 of 50 deployments are unusable") as refusal:
        ingest(settings, "second", 20)
    assert "Data Docs" not in str(refusal.value)

    api.visit("go?run=second&to=validation")
    expect(page.locator("#fault")).to_contain_text("20 of 50 deployments are unusable")
    expect(names).to_have_count(20)
    expect(page.locator("#expectations tbody tr").first).to_contain_text("Failed")
    fits_a_phone(page)
    page.get_by_role("link", name="Data Docs").click()
    expect(page.locator("#data-docs .failed").first).to_be_visible()
    fits_a_phone(page)
    page.get_by_role("link", name="Series").click()
    expect(page.locator("#data-docs")).to_contain_text("must be unique together")

    assert ingest(settings, "second", 5) == version
    api.visit("run?id=second")
    expect(page.locator("#findings .badge")).to_have_text(["Passed", "Refused"])
    expect(page.locator("#findings .count")).to_have_text(["5", "20"])
    api.visit("data")
    expect(page.locator("#data-versions td.number")).to_have_text(["1", "30", "5"])
    page.get_by_role("link", name=version[:10]).click()
    page.get_by_role("link", name="3 deployments").click()
    expect(names).to_have_text([f"<b>ghost-{n}" for n in range(3)])
    assert data_versions.lineage(settings, version, "first")["validation"]["set_aside"] == 3

    with open_database(settings) as database:
        forget(settings, database, Subject(deployment="<b>ghost-1"), "ana", "test", erase=True)
    page.reload()
    expect(names).to_have_text(["<b>ghost-0", "(erased) 2", "<b>ghost-2"])
    findings.keep(settings, findings.Findings("unused", 0, 0, {}))
    prune(settings, time.time() + 100 * DAY)
    assert [len(findings.of_run(settings, id)) for id in ("first", "second", "unused")] == [1, 2, 0]


def test_a_version_shows_what_its_own_run_found_whatever_later_ones_did(replica, home):
    with Registry(home.settings) as registry:
        champion = registry.champion()
    [record] = data_versions.records(home.settings, champion.data_version)
    later = findings.keep(home.settings, findings.Findings("later", 1, 9, {"ghost": "no metrics"}))
    checked = record["validation"] | {"set_aside": 1}
    facts = record | {"validation": checked, "data_docs": later.data_docs}
    data_versions.keep(home.settings, champion.data_version, facts, "later")
    client, key = replica(home.settings), findings.key_in(champion.lineage["data_docs"])

    assert f"findings?id={key}" in get(client, "review", version=1)
    assert "set no deployment aside" in get(
        client, "findings", id=key, version=champion.data_version
    )
    assert "ghost" in get(client, "data", version=champion.data_version)


def test_what_release_0_2_0_kept_outlasts_a_later_run(replica, settings):
    version, checked = "0" * 32, {"services": 1, "deployments": 9, "set_aside": 1, "warnings": []}
    facts = {"validation": checked, "labels": {}, "data_docs": "data-docs/old/index.html"}
    old = settings.home / f"artifacts/data-versions/{version}.json"
    old.parent.mkdir(parents=True)
    old.write_text(json.dumps(facts | {"run_id": "old", "set_aside": {"ghost": "no metrics"}}))
    data_versions.keep(settings, version, facts | {"data_docs": "data-docs/new/index.html"}, "new")
    client = replica(settings)

    assert "ghost no metrics" in text_of(get(client, "findings", id="old", version=version))
    assert "not on record" in get(client, "findings", id="older", version=version)
    assert client.get("/console/data-docs?id=../versions").status_code == 422


def test_nothing_of_the_data_docs_runs_or_loads(settings):
    store = findings.docs_store(settings, "run")
    cell = '<img src="x" onerror="a()"><a href="//other.test">&lt;b&gt;</a><script>a()</script>'
    store.write("page", f'<p>Menu</p><div class="ge-section"><p id="x">{cell}</p></div>'.encode())

    assert data_docs.results(store, "page") == "<div><p>&lt;b&gt;</p></div>"
