"""What the list of runs says came of each, in a real browser."""

import subprocess
import sys
import time

from playwright.sync_api import expect

from rollwatch.steps import journal
from rollwatch.store import runs
from rollwatch.store.database import open_database
from tests.support.console_pages import fits_a_phone
from tests.support.servers import wait_for

# A step that never ends, and beats often.
ENDLESS = """
import sys, threading
from rollwatch.settings import Settings
from rollwatch.steps import context, execute, journal
journal.BEAT_SECONDS, journal.SILENCE_SECONDS = 0.1, 2
execute._run = lambda *_: threading.Event().wait(300)
execute.run_step("train", {}, "", Settings(home=sys.argv[1]), context.RunOptions("killed"))
"""


def test_a_run_has_an_outcome_for_its_model_and_one_for_its_detector(page, site, settings):
    def note(run, step, status, summary="", /, **details):
        link = f"http://127.0.0.1:1/dags/d/runs/{run}/tasks/{step}"
        journal.note(settings, run, step, status, summary, details, link)

    note("both", "plan", "done")
    note("both", "train_candidate 2", "failed", "no GPU")
    note("both", "gate", "done", version=4, status="champion", standing="It is the champion.")
    note("both", "gate_detector", "refused", "It was refused.", version=2, status="refused")
    note("half", "train", "done")
    note("half", "train_detector", "skipped", "only a model was asked for")
    site().visit("runs")
    half, both = page.locator("#runs tbody tr").all()
    expect(both.locator(".badge")).to_have_text(["Model 4: promoted", "Detector 2: refused"])
    expect(both.locator("p")).to_have_text(["It is the champion.", "It was refused."])
    expect(half.locator(".badge")).to_have_text(["Model: unfinished", "Detector: skipped"])
    expect(half).to_contain_text("evaluate has not begun")
    fits_a_phone(page)
    page.get_by_role("link", name="both").click()
    back = page.get_by_role("link", name="Open in Airflow")
    expect(back).to_have_attribute("href", "http://127.0.0.1:1/dags/d/runs/both")
    fits_a_phone(page)


def test_a_killed_run_does_not_stay_running(page, site, settings):
    api = site()
    with (
        open_database(settings) as database,
        subprocess.Popen([sys.executable, "-c", ENDLESS, settings.home]) as run,
    ):
        try:

            def has_beaten():
                record = runs.step_of(database, "killed", "train")
                return record and record.seconds and record.expires_at < time.time() + 3

            wait_for(has_beaten, "a sign of life", 120)
            api.visit("run?id=killed")
            expect(page.locator("#status")).to_have_text("Model: running")
        finally:
            run.kill()
    expect(page.locator("#status")).to_have_text("Model: stopped")
    expect(page.locator("main")).to_contain_text("train has stopped without a word")
