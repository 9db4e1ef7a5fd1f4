"""Runs and data versions, in a real browser."""

import re
import shutil
from urllib.parse import urlsplit

from playwright.sync_api import expect

from rollwatch.steps.operations import run_links
from rollwatch.steps.operations.request import Request
from rollwatch.steps.operations.tasks import run_task
from tests.support.console_pages import fits_a_phone


def link(page, name):
    return page.get_by_role("link", name=name, exact=True)


def test_a_run_leads_to_what_was_set_aside_by_name_and_reason(page, site, home, tmp_path):
    data = shutil.copytree(home.data, tmp_path / "data")
    header, row = (data / "deployments.csv").read_text().splitlines()[:2]
    ghost = dict(zip(header.split(","), row.split(","), strict=True))
    ghost |= {"deployment_id": "<b>ghost</b>", "services": "nowhere"}
    with (data / "deployments.csv").open("a") as file:
        file.write(",".join(ghost.values()) + "\n")
    (data / "metrics/bad.csv").write_text("what,is\nthis,file\n")
    (data / "incident.csv").write_text("")
    scheduled = home.settings.changed(orchestration={"sources": [str(data)]})
    for step in ("ingest", "validate", "label", "snapshot"):
        run_task(step, Request("hourly"), scheduled)

    api = site(home.settings)
    api.visit()
    link(page, "Pipeline").click()
    expect(page.locator("#runs tbody tr").first).to_contain_text("Files set aside")
    fits_a_phone(page)
    link(page, "hourly").click()
    expect(page.locator("#steps tbody th")).to_have_text(
        ["ingest", "validate", "label", "snapshot"]
    )
    expect(page.locator("#files-set-aside")).to_contain_text("bad.csv")
    expect(page.locator("#files-ignored")).to_contain_text("rename it to incidents.csv")
    fits_a_phone(page)
    page.get_by_role("link", name="data version").click()
    expect(page.locator("#set-aside tbody th")).to_have_text("<b>ghost</b>")
    expect(page.locator("#set-aside tbody td")).to_contain_text("nowhere")
    api.visit("data")
    expect(page.locator("#data-versions tbody tr")).to_contain_text(
        re.compile("Latest.*model 1", re.S)
    )
    fits_a_phone(page)
    assert 'rollwatch_champion_age_seconds{kind="detector"}' in api.get("/metrics").text


def test_each_link_of_a_run_reaches_its_page(replica, home):
    linked = home.settings.changed(
        service={"public_url": "http://testserver"}, console={"mlflow_url": "http://mlflow.example"}
    )
    client = replica(linked)
    version = client.app.state.engine.registry.champion("detector")
    found = {
        title: client.get(address, follow_redirects=False).headers["location"]
        for title, address in run_links.addresses(linked, version.run_id, "detector").items()
    }
    assert found.pop("MLflow run").endswith(f"example/#/runs/{version.lineage['mlflow_run']}")
    assert found["Report"] == "/console/report?kind=detector&version=1"
    paths = [urlsplit(address).path.removeprefix("/console/") for address in found.values()]
    assert paths == ["report", "review", "run", "findings"]
    assert {client.get(address).status_code for address in found.values()} == {200}
    assert client.get(run_links.addresses(linked, "other", "model")["Report"]).status_code == 404
