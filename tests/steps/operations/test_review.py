"""Reviews: who is asked, what an answer does, and the check on the service."""

import json
import time
from contextlib import ExitStack
from itertools import count, cycle
from types import SimpleNamespace

import pytest

from rollwatch.errors import ConflictError, UnavailableError
from rollwatch.registry.records import Review
from rollwatch.registry.registry import Registry
from rollwatch.service.champions import Champions
from rollwatch.steps.operations import serving
from rollwatch.steps.operations.request import Request
from rollwatch.steps.operations.review import (
    Answer,
    decide,
    follow_question,
    may_ask,
    open_case,
    trained_by,
)
from rollwatch.steps.operations.serving import confirm_or_revert
from rollwatch.steps.operations.tasks import NothingToDo, Refused, run_task
from rollwatch.steps.operations.waiting import unasked
from tests.support.readiness import answering, ready
from tests.support.servers import free_port

APPROVAL = Answer(True, "reviewer", "it looks right")
REJECTION = Answer(False, "reviewer")
SILENCE = Answer(False, None)


@pytest.fixture
def registry(home):
    with Registry(home.settings) as opened:
        yield opened


def last_event(registry):
    event = registry.events()[-1]
    return event.action, event.version, event.by, event.why


def promote(registry, number, kind="model"):
    against = registry.champion(kind).number
    registry.promote(number, kind=kind, against=against, by="elsewhere", why="a test", force=True)


@pytest.mark.parametrize("kind", ["model", "detector"])
def test_an_approval_promotes_once_however_often_it_is_retried(
    home, registry, add_challenger, kind
):
    add_challenger(home.settings, kind)
    case = open_case(home.settings, kind)
    assert case.subject == f"Promote {kind} version 2 in place of version 1?"
    assert "| figure | champion | challenger |" in case.question
    for _ in range(2):
        assert decide(home.settings, case, APPROVAL)[0]
    assert registry.champion(kind).number == 2
    assert last_event(registry) == ("promote", 2, "reviewer", "it looks right")


@pytest.mark.parametrize(
    ("answer", "by", "why"),
    [
        (REJECTION, "reviewer", "rejected in Airflow"),
        (SILENCE, "airflow", "nobody answered the review within 72 hours"),
    ],
)
def test_a_rejection_or_silence_is_recorded(home, registry, add_challenger, answer, by, why):
    add_challenger(home.settings)
    case = open_case(home.settings, "model")
    for _ in range(2):
        assert not decide(home.settings, case, answer)[0]
    assert (registry.champion().number, registry.find(2).status) == (1, "rejected")
    assert last_event(registry) == ("reject", 2, by, why)


def test_an_approval_does_not_hold_against_another_champion(home, registry, add_challenger):
    add_challenger(home.settings)
    case = open_case(home.settings, "model")
    promote(registry, add_challenger(home.settings).number)
    with pytest.raises(ConflictError, match="elsewhere promoted version 3"):
        decide(home.settings, case, APPROVAL)
    assert registry.champion().number == 3


def test_an_approval_does_not_pass_to_a_newer_challenger(
    home, registry, add_challenger, monkeypatch
):
    add_challenger(home.settings)
    case = open_case(home.settings, "model")
    add_challenger(home.settings)
    with pytest.raises(ConflictError, match="test superseded version 2"):
        decide(home.settings, case, APPROVAL)
    assert registry.champion().number == 1
    promote(registry, 2)
    monkeypatch.setattr("rollwatch.registry.review.review_model", lambda *_: Review(2, ()))
    anew = open_case(home.settings.changed(gates={"auto_promote": True}), "model")
    assert anew.subject == "Promote model version 3 in place of version 2?" and anew.question
    assert last_event(registry)[:3] == ("gate", 3, "airflow")


def test_a_late_answer_does_not_undo_what_was_decided_elsewhere(home, registry, add_challenger):
    add_challenger(home.settings)
    case = open_case(home.settings, "model")
    promote(registry, 2)
    assert not decide(home.settings, case, SILENCE)[0]
    assert registry.champion().number == 2
    registry.revert(by="elsewhere", why="a test")
    with pytest.raises(ConflictError, match="reverted"):
        decide(home.settings, case, APPROVAL)
    assert registry.champion().number == 1


def test_auto_promotion_spares_the_person_only_when_every_gate_passed(
    home, registry, add_challenger
):
    settings = home.settings.changed(gates={"auto_promote": True})
    add_challenger(settings, outcome="undecided")
    case = open_case(settings, "model")
    with pytest.raises(ConflictError, match="needs a person"):
        decide(settings, case, None)
    add_challenger(settings)
    with pytest.raises(ConflictError, match="needs a person"):
        decide(home.settings, open_case(home.settings, "model"), None)
    case = open_case(settings, "model")
    assert not case.question
    assert decide(settings, case, None)[0]
    assert last_event(registry) == ("promote", 3, "airflow", "it passed every gate")


def test_a_refused_version_gets_no_review(home, add_challenger):
    refused = add_challenger(home.settings, outcome="failed")
    with pytest.raises(Refused, match=r"2 was refused.*version 1 goes on serving. Tells bad from"):
        trained_by(home.settings, "model", refused.run_id)
    with pytest.raises(NothingToDo, match="registered no detector"):
        trained_by(home.settings, "detector", refused.run_id)
    for number in (None, 2):
        with pytest.raises(NothingToDo):
            open_case(home.settings, "model", number)


def test_a_first_champion_is_only_checked(home, registry):
    assert trained_by(home.settings, "model", registry.champion().run_id).number == 1
    case, events = open_case(home.settings, "model", 1), registry.events()
    assert not case.question
    assert decide(home.settings, case, None)[0]
    assert registry.events() == events


def test_one_question_is_open_at_a_time_and_closes_when_it_is_superseded(home, add_challenger):
    add_challenger(home.settings)
    case = open_case(home.settings, "model", asker="first")
    assert open_case(home.settings, "model", asker="first").seen == case.seen
    with pytest.raises(NothingToDo, match="the run first is already asking"):
        open_case(home.settings, "model", asker="second")
    assert follow_question(home.settings, case) is None
    add_challenger(home.settings)
    assert "test superseded version 2" in follow_question(home.settings, case)
    for answer in (None, SILENCE):
        assert decide(home.settings, case, answer)[1].startswith("The question is closed")


def test_a_question_whose_run_is_gone_is_asked_anew(home, registry, add_challenger, monkeypatch):
    add_challenger(home.settings)
    case, later = open_case(home.settings, "model", asker="deleted"), time.time() + 3600
    monkeypatch.setattr(time, "time", lambda: later)
    assert open_case(home.settings, "model", asker="second").question
    assert "second asks it now" in follow_question(home.settings, case)
    assert not decide(home.settings, case, SILENCE)[0]
    assert registry.find(2).status == "waiting"


def test_a_waiting_version_has_one_question_whatever_becomes_of_it(
    home, registry, add_challenger, monkeypatch
):
    settings, runs, clock = home.settings, count(), [time.time()]
    monkeypatch.setattr(time, "time", lambda: clock[0])

    def asked():
        """As rollwatch_waiting and the review that it starts do."""
        assert (unasked(settings), unasked(settings)) == ({"model": 2}, {})
        case = open_case(settings, "model", 2, f"run-{next(runs)}")
        assert may_ask(settings, case, 1) and not unasked(settings)
        return case

    def closes(case):
        assert follow_question(settings, case) and not decide(settings, case, None)[0]

    assert not unasked(settings)
    add_challenger(settings)
    # No review takes up the first call.
    assert unasked(settings)
    clock[0] += 3601
    cleared = asked()
    with pytest.raises(NothingToDo, match="a new run asks"):
        may_ask(settings, cleared, 2)
    closes(cleared)

    before_trial = asked()
    registry.set_trial(2, 0.5, by="kim", why="a look")
    assert not unasked(settings), "the old question has yet to close"
    closes(before_trial)
    on_trial = asked()
    assert "Deadline" in before_trial.question and "Deadline" not in on_trial.question
    clock[0] += 72 * 3600 + 30
    assert follow_question(settings, on_trial) is None and not unasked(settings)
    assert "silence does not reject it" in decide(settings, on_trial, SILENCE)[1]

    deleted = asked()
    clock[0] += 601
    answered = asked()
    closes(deleted)
    decide(settings, answered, REJECTION)
    with pytest.raises(NothingToDo, match="reviewer rejected version 2"):
        may_ask(settings, answered, 2)
    assert not unasked(settings)


def test_an_outage_loses_neither_the_question_nor_its_answer(
    home, registry, add_challenger, monkeypatch
):
    def down(*_):
        raise UnavailableError("the database is down")

    add_challenger(home.settings)
    case = open_case(home.settings, "model", asker="a-run")
    with monkeypatch.context() as outage:
        outage.setattr(Registry, "find", down)
        assert follow_question(home.settings, case) is None
        with pytest.raises(UnavailableError):
            decide(home.settings, case, SILENCE)
    assert not unasked(home.settings)
    assert "is rejected" in decide(home.settings, case, SILENCE)[1]


def test_people_hear_of_a_waiting_review_and_again_before_it_expires(
    home, add_challenger, inbox, monkeypatch
):
    address = {"public_url": "http://rollwatch.example"}
    settings = home.settings.changed(notifications=inbox.settings(), service=address)
    add_challenger(settings)
    case, began = open_case(settings, "model", asker="a-run"), time.time()
    for hours, told in ((1, 1), (47, 1), (49, 2), (60, 2)):
        monkeypatch.setattr(time, "time", lambda hours=hours: began + 3600 * hours)
        assert follow_question(settings, case) is None
        assert len(inbox.messages("review")) == told
    waiting, expiring = inbox.messages("review")
    assert waiting["title"].startswith("Model version 2 waits for review until 2")
    assert "will be rejected at" in expiring["title"] and expiring["text"].startswith("Approve it")
    assert waiting["link"] == "http://rollwatch.example/console/review?kind=model&version=2"


@pytest.mark.parametrize("outcome", ["passed", "failed"])
def test_a_cleared_gate_changes_nothing_and_says_where_the_version_stands(
    home, registry, add_challenger, inbox, outcome
):
    settings = home.settings.changed(notifications=inbox.settings())
    add_challenger(settings, outcome=outcome)
    done = {"step": "register", "status": "done", "summary": "", "metrics": {}, "seconds": 0}
    done |= {"format_version": 1, "details": {"kind": "model", "version": 2}}
    registry.artifacts.write("runs/a-run/register/result.json", json.dumps(done).encode())
    events = registry.events()
    for _ in range(2):
        run_task("gate", Request("a-run"), settings)
    assert registry.events() == events
    [told] = inbox.messages("review")
    assert ("refused" in told["title"]) == (outcome == "failed")
    result = "Model version 2 was refused by the gates, so model version 1 goes on serving. Tells"
    assert told["text"].startswith(result) == (outcome == "failed")


@pytest.fixture
def checking(home, monkeypatch):
    """Makes settings with a service for each list of answers, which it gives over and over."""
    monkeypatch.setattr(serving, "PAUSE_SECONDS", 0.01)
    with ExitStack() as stack:

        def settings(*services, seconds=0.05):
            addresses = [stack.enter_context(answering(cycle(answers))) for answers in services]
            return home.settings.changed(
                orchestration={"service_urls": addresses, "serving_seconds": seconds}
            )

        yield settings


def test_a_service_that_is_slow_to_load_is_waited_for(registry, home, add_challenger, checking):
    promote(registry, add_challenger(home.settings).number)
    settings = checking([(503, {}), ready("1"), *[ready("2")] * 10], seconds=600)
    assert confirm_or_revert(settings, "model", 2) == "model version 2 is being served"
    assert registry.champion().number == 2


@pytest.mark.parametrize(
    ("kind", "answers", "cause"),
    [
        ("model", [ready("1", problems=["it is damaged"])], r"serves version 1 \(it is damaged\)"),
        ("model", [ready("2"), ready("2"), ready("1")], "serves version 1"),
        ("detector", [ready("2", detector=None)], "serves no detector"),
    ],
)
def test_a_version_that_is_not_served_is_reverted(
    registry, home, add_challenger, checking, kind, answers, cause
):
    promote(registry, add_challenger(home.settings, kind).number, kind)
    with pytest.raises(ConflictError, match=f"{cause}.*is reverted"):
        confirm_or_revert(checking(answers), kind, 2)
    assert (registry.champion(kind).number, registry.find(2, kind).status) == (1, "reverted")
    with pytest.raises(ConflictError, match="has been reverted"):
        confirm_or_revert(checking(answers), kind, 2)


def test_a_service_that_cannot_be_reached_reverts_nothing(home, registry, add_challenger):
    promote(registry, add_challenger(home.settings).number)
    down = {"service_urls": [f"http://me:secret@127.0.0.1:{free_port()}"], "serving_seconds": 0.01}
    with pytest.raises(UnavailableError, match=r"cannot be reached.*stays the champion") as raised:
        confirm_or_revert(home.settings.changed(orchestration=down), "model", 2)
    assert "secret" not in str(raised.value)
    assert registry.champion().number == 2


@pytest.mark.parametrize(
    "services",
    [
        [[(503, {})]],
        [[(200, "a proxy's page")]],
        [[ready("2")], [(502, {})]],
        [[ready("1"), (503, {})]],
    ],
)
def test_nor_does_any_other_outage(home, registry, add_challenger, checking, services):
    promote(registry, add_challenger(home.settings).number)
    with pytest.raises(UnavailableError, match="stays the champion"):
        confirm_or_revert(checking(*services), "model", 2)
    assert registry.champion().number == 2


@pytest.mark.parametrize(("fault", "champion"), [(UnavailableError, 2), (ValueError, 1)])
def test_a_store_that_the_service_cannot_reach_is_not_held_against_the_version(
    home, registry, add_challenger, checking, monkeypatch, fault, champion
):
    def load(_):
        raise fault("no bundle")

    promote(registry, add_challenger(home.settings).number)
    monkeypatch.setattr(registry, "load", load)
    (service := Champions(registry, home.settings.decision)).refresh()
    with pytest.raises((UnavailableError, ConflictError), match="no bundle"):
        confirm_or_revert(checking([ready("1", problems=service.problems)]), "model", 2)
    assert registry.champion().number == champion


def test_a_service_that_comes_back_late_gets_its_whole_time(
    home, registry, add_challenger, checking, monkeypatch
):
    promote(registry, add_challenger(home.settings).number)
    clock = SimpleNamespace(monotonic=count().__next__, sleep=time.sleep, time=time.time)
    monkeypatch.setattr(serving, "time", clock)
    settings = checking([(503, {})] * 8 + [ready("1")] * 8 + [ready("2")] * 10, seconds=10)
    assert confirm_or_revert(settings, "model", 2) == "model version 2 is being served"


def test_an_outage_of_one_replica_does_not_hide_anothers_refusal(
    home, registry, add_challenger, checking
):
    promote(registry, add_challenger(home.settings).number)
    with pytest.raises(ConflictError, match="is reverted"):
        confirm_or_revert(checking([(503, {})], [ready("1")]), "model", 2)


def test_a_first_champion_that_is_not_served_gives_way_to_the_built_in_judge(
    home, registry, checking
):
    # A kept home's own promotion may be too old for the check to answer for.
    registry.revert(by="sre", why="")
    registry.promote(1, against=None, by="sre", why="")
    with pytest.raises(ConflictError, match=r"serves no model.*built-in judge is in service"):
        confirm_or_revert(checking([ready(None)]), "model", 1)
    assert registry.champion() is None


def test_the_check_leaves_a_later_champion_alone(home, registry, add_challenger, checking):
    promote(registry, add_challenger(home.settings).number)
    with pytest.raises(NothingToDo, match="no longer the champion"):
        confirm_or_revert(checking([ready("2")]), "model", 1)
    with pytest.raises(NothingToDo, match="was not checked"):
        confirm_or_revert(home.settings, "model", 2)
    assert registry.champion().number == 2


def test_a_check_that_is_cleared_days_later_reverts_nothing(
    home, registry, add_challenger, checking, monkeypatch
):
    promote(registry, add_challenger(home.settings).number)
    later = time.time() + 2 * 86_400
    monkeypatch.setattr(time, "time", lambda: later)
    with pytest.raises(ConflictError, match=r"serves version 1.*so it stays"):
        confirm_or_revert(checking([ready("1")]), "model", 2)
    assert registry.champion().number == 2
