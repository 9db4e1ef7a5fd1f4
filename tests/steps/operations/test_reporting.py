"""What an Airflow task leaves in its log, in the console and with the receivers."""

import logging
from datetime import UTC, datetime
from itertools import count
from types import SimpleNamespace

import pytest

from rollwatch.errors import InputError
from rollwatch.settings import Settings
from rollwatch.settings.loading import load_what_is_sound
from rollwatch.steps.operations import reporting
from rollwatch.steps.operations.tasks import NothingToDo, Refused
from rollwatch.store import runs
from rollwatch.store.database import open_database

IN_AIRFLOW = "http://airflow.example/dags/d/runs/r/tasks/announce_model"


class Skip(Exception):
    pass


class Fail(Exception):
    __module__ = "airflow.sdk.exceptions"


@pytest.fixture
def config(tmp_path, monkeypatch, inbox):
    path = tmp_path / "rollwatch.toml"
    path.write_text(
        f'home = "{tmp_path}/home"\n[notifications.receivers.team]\nurl = "{inbox.url}"\n'
        '[service]\npublic_url = "http://rollwatch.example"\n'
        '[orchestration]\ningest_schedule = "5 * * * *"\n'
    )
    monkeypatch.setenv("ROLLWATCH_CONFIG", str(path))
    return path


@pytest.fixture
def run(config, caplog, monkeypatch):
    """Runs a function as a task, and gives what it raised and what is on record of it."""
    monkeypatch.setattr(logging.getLogger("rollwatch"), "propagate", True)
    caplog.set_level(logging.INFO, "rollwatch")

    tries = count(1)

    def as_task(error, task="announce_model", **conf):
        context = {
            "dag": SimpleNamespace(params={"device": None}),
            "dag_run": SimpleNamespace(dag_id="d", run_id="r", conf=conf),
            "ti": SimpleNamespace(
                task_id=task, map_index=-1, try_number=next(tries), log_url=f"{IN_AIRFLOW}?try=1"
            ),
        }

        def work():
            raise error

        settings = load_what_is_sound()
        with pytest.raises(Exception) as raised:
            reporting.reporter(lambda: context, Skip, Fail)(work)()
        if raised.type is not Skip:
            arguments = reporting.reported_dag(settings, None, "")["default_args"]
            arguments["on_failure_callback"](context | {"exception": raised.value})
        with open_database(settings) as database:
            [record] = runs.steps_of(database, ["d-r"])["d-r"]
        return raised.type, record.status, record.summary

    return as_task


def test_a_skip_says_why_in_the_open_log_beside_its_links(run, caplog, inbox):
    assert run(NothingToDo("nothing new")) == (Skip, "skipped", "nothing new")
    assert "Skipped: nothing new" in caplog.messages
    assert "Report: http://rollwatch.example/console/go?run=d-r&to=report&kind=model" in caplog.text
    assert not inbox.messages()


def test_a_refusal_is_red_and_is_no_failure(run, inbox):
    assert run(Refused("it catches 1 of 9")) == (Fail, "refused", "it catches 1 of 9")
    assert not inbox.messages()


def test_a_failure_is_told_with_a_link_and_no_foreign_text(run, inbox):
    assert run(OSError("postgresql://me:secret@db"))[:2] == (OSError, "failed")
    [told] = inbox.messages("failure")
    assert told["link"] == "http://rollwatch.example/console/run?id=d-r"
    assert "OSError" in told["text"] and "secret" not in told["text"]
    assert [one["url"] for one in told["links"]] == [IN_AIRFLOW]


def test_a_task_that_is_cleared_and_fails_again_is_told_of_again(run, inbox):
    for _ in range(2):
        run(InputError("the disk is full"))
    assert [one["text"] for one in inbox.messages("failure")] == ["the disk is full"] * 2


def test_an_unknown_key_is_refused_before_any_work(run):
    kind, _, summary = run(AssertionError(), devise="cpu")
    assert kind is InputError and "'devise'" in summary and "It takes device" in summary


def test_a_mistake_in_the_settings_fails_the_task_and_is_told(run, config, inbox):
    config.write_text(config.read_text() + "retrys = 3\nretries = -1\n")
    assert load_what_is_sound().orchestration.ingest_schedule == "5 * * * *"
    assert run(AssertionError())[:2] == (InputError, "failed")
    assert "orchestration.retr" in inbox.messages("failure")[0]["text"]


@pytest.mark.parametrize("text", ["[[[", "seed = 'x'\nmodel = 3", "[sources.a]\n[sources.b]"])
def test_any_settings_file_leaves_something_to_build_the_dags_with(config, text):
    config.write_text(text)
    assert load_what_is_sound().orchestration == Settings().orchestration


def test_old_runs_are_forgotten_but_for_versions_and_the_last_good_ingest(tmp_path):
    made = [("a", "ingest", "done"), ("b", "train", "done"), ("c", "ingest", "done")]
    with open_database(Settings(home=tmp_path)) as database:
        for at, (name, step, status) in enumerate([*made, ("d", "ingest", "failed")], 1):
            runs.put(database, runs.StepRecord(name, step, status, "", at))
        runs.forget(database, datetime.now(UTC).timestamp(), kept={"b"})
        assert runs.newest(database, 0, 10) == (["d", "c", "b"], 3)
