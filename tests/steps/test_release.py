"""Which versions the gate promotes by itself."""

from dataclasses import replace

import pytest

from rollwatch.registry import gates
from rollwatch.registry.records import Gate, Review
from rollwatch.registry.registry import Registry
from rollwatch.registry.review import review
from rollwatch.steps import news
from rollwatch.steps.context import Context, RunOptions
from rollwatch.steps.release import gate
from tests.support.homes import QUICK_EVALUATION


@pytest.mark.parametrize(("auto_promote", "status"), [(False, "waiting"), (True, "champion")])
def test_the_version_after_a_revert_to_the_built_in_judge_is_not_a_first(
    home, add_challenger, tmp_path, auto_promote, status
):
    version = add_challenger(home.settings)
    with Registry(home.settings) as registry:
        registry.revert(by="dana", why="false rollbacks")
        passed = Review(None, (Gate("auprc", 1, 0.5, "passed"),))
        registry.record_review(version, passed, by="pipeline")
    options, given = RunOptions("a-run", auto_promote=auto_promote), {"kind": "model", "version": 2}
    said = gate(Context(home.settings, options, tmp_path, tmp_path, given))
    assert said.details["status"] == status


def test_people_are_told_when_the_champion_fails_a_gate_and_how_to_take_it_back(
    home, add_challenger, tmp_path, monkeypatch, rollwatch
):
    told = []
    monkeypatch.setattr(news, "tell", lambda _, message: told.append(message))
    sound = add_challenger(home.settings)
    with Registry(home.settings.changed(evaluation=QUICK_EVALUATION)) as registry:
        jumpy = add_challenger(home.settings, threshold=1e-300)
        # As if it had been trained long ago, so that every case is new to it.
        forgetful = replace(registry.model(jumpy), seen=frozenset())
        load = Registry.model
        monkeypatch.setattr(
            Registry, "model", lambda self, one: forgetful if one.number == 3 else load(self, one)
        )
        registry.promote(jumpy.number, against=1, by="dana", why="it looked fine")
        review(registry, sound, by="test")
    given = {"kind": "model", "version": sound.number}
    said = gate(Context(home.settings, RunOptions("a-run"), tmp_path, tmp_path, given))
    [message] = [one for one in told if one.title == "The champion, model version 3, fails a gate"]
    shown = rollwatch("models", "show", "champion", "--home", home.home).out
    for text in (said.summary, message.text, shown):
        assert "Costs no more than the built-in judge: its mistakes cost" in text
        assert "Take it back: `rollwatch models revert --to built-in`" in text
    assert said.summary.startswith("Training") and said.details["outcome"] == "passed"


def test_a_refusal_is_what_training_changed_one_gate_and_a_step(
    home, add_challenger, tmp_path, rollwatch
):
    with Registry(home.settings.changed(evaluation=QUICK_EVALUATION)) as registry:
        jumpy = review(registry, add_challenger(home.settings, threshold=1e-300), by="x", anew=True)
    given = {"kind": "model", "version": jumpy.number}
    said = gate(Context(home.settings, RunOptions("a-run"), tmp_path, tmp_path, given)).summary
    assert said.startswith("Training changed") and said.endswith(gates.STOPS)
    assert "refused by the gates, so model version 1 goes on serving. Costs no more than" in said
    failed = [one for one in jumpy.review.gates if one.result == "failed"]
    assert len(failed) > 1 and [one for one in failed if one.title in said] == failed[:1]
    shown = rollwatch("models", "show", 2, "--home", home.home).out
    first = jumpy.review.corrections[0].deployment_id
    assert f"wrongly  http://127.0.0.1:8000/console/deployment?id={first}" in shown
