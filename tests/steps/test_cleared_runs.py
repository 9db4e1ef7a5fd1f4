"""Tasks of an old run that are cleared after a later run has ended."""

import shutil
import time

import pytest

from rollwatch.registry.registry import Registry
from rollwatch.steps import journal
from rollwatch.steps.operations.planning import plan_retraining
from rollwatch.steps.operations.request import Request
from rollwatch.steps.operations.review import follow_question, open_case
from rollwatch.steps.operations.tasks import run_task

OLD = Request("old")


@pytest.fixture
def registry(home, monkeypatch):
    """A day ago the run `old` got as far as its detector's evaluation."""
    with Registry(home.settings) as opened:
        evaluated = home.home / "runs" / opened.champion("detector").run_id / "evaluate_detector"
        shutil.copytree(evaluated, home.home / "artifacts/runs/old/evaluate_detector")
        for step in ("plan", "train_detector"):
            journal.note(home.settings, "old", step, "done")
        clock = time.time
        monkeypatch.setattr(time, "time", lambda: clock() + 86_400)
        yield opened


def clear(settings):
    return [run_task(f"{step}_detector", OLD, settings) for step in ("register", "gate")][-1]


def test_a_cleared_run_leaves_a_later_challenger_and_its_question(registry, add_challenger):
    settings = registry.settings
    add_challenger(settings, "detector")
    case = open_case(settings, "detector", asker="a-review")
    journal.note(settings, "old", "plan", "done")
    said = clear(settings).summary
    assert "but is superseded: the challenger, version 2, is from a later run" in said
    assert [one.status for one in registry.versions("detector")][1:] == ["waiting", "superseded"]
    assert follow_question(settings, case) is None
    assert time.time() - registry.find(3, "detector").created_at >= 86_400


def test_nor_is_it_promoted_over_a_later_champion(registry, add_challenger):
    add_challenger(registry.settings, "detector")
    registry.promote(2, against=1, kind="detector", by="kim", why="better")
    clear(registry.settings.changed(gates={"auto_promote": True}))
    assert [one.status for one in registry.versions("detector")][1:] == ["champion", "superseded"]


def test_a_run_that_plans_anew_on_the_latest_data_is_new(registry, add_challenger):
    add_challenger(registry.settings, "detector")
    plan_retraining(registry.settings, OLD, force=True)
    assert clear(registry.settings).details["status"] == "waiting"
