"""Marks on a service's page, in a real browser."""

from playwright.sync_api import expect

from rollwatch.lake import revisions
from rollwatch.steps.inputs import from_service
from rollwatch.store import feedback
from tests.support.connected import dataset_of, rollouts
from tests.support.console_pages import button, fits_a_phone


def test_removing_a_mark_restores_what_it_covered_and_a_stale_remove_says_so(page, site, settings):
    dataset = dataset_of(rollouts(cart={}))
    revisions.ingest(dataset, settings, source="files")
    api, start = site(), dataset.deployments[0].start
    for first in (start - 1200, start):
        feedback.add_mark(api.database, "cart", first, first + 600, "incident", "kim", (), "disk")
    from_service(settings)
    before = revisions.open_lake(settings).incidents

    def cover(first, last):
        api.visit(f"service?name=cart&start={first}&end={last}")
        button(page, "Mark as false alarm").click()
        expect(page.locator("#note")).to_contain_text("Removing it undoes that")
        from_service(settings)

    def uncover():
        page.locator("#false-alarms").get_by_role("button", name="Remove").click()
        expect(page.locator("#note")).to_contain_text("That uncovers")
        expect(page.locator("#incidents tr")).to_contain_text(["disk by kim"] * 2)
        from_service(settings)
        assert revisions.open_lake(settings).incidents == before

    cover(start + 120, start + 240)
    expect(page.locator("#incidents tr").first).to_contain_text("Partly covered by 1 newer mark")
    assert len(revisions.open_lake(settings).incidents) == 3
    fits_a_phone(page)
    uncover()

    cover(start - 1800, start + 600)
    expect(page.locator("#labelled")).to_contain_text("0 incidents and 1 false alarm")
    expect(page.locator("#labelled summary")).to_have_text("2 ranges beneath newer marks")
    assert not revisions.open_lake(settings).incidents
    uncover()

    feedback.remove_mark(api.database, feedback.marks(api.database)[-1].id, "kim")
    button(page, "Remove").first.click()
    expect(page.locator("#warning")).to_contain_text("Nothing was removed: kim had removed that")
    expect(page.locator("#note")).to_have_count(0)
    expect(page.locator("#incidents tr")).to_have_count(1)
