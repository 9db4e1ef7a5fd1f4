"""Whatever happens, the page and the last message say what the controller was told.

The test plays the controller through the routes of two replicas, and keeps its own account of the
answers. It reads the sentences as a person would.
"""

import itertools
import json
import random
import re
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from fastapi.testclient import TestClient

from rollwatch.service.app import create_app
from rollwatch.service.http.executors import Executors
from rollwatch.service.runtime import jobs
from rollwatch.settings import Settings
from rollwatch.store import tables
from tests.support.console_pages import get, text_of
from tests.support.service_traffic import START, ok

ORDERS = {"carry on": "pass", "wait": "wait", "pause for": "pause", "roll": "rollback"}
TOLD = re.compile(rf"rollwatch told [\w ]+? to ({'|'.join(ORDERS)})")
WILL_TELL = re.compile(rf"will tell [\w ]+? to ({'|'.join(ORDERS)})")
LEADS = ("Roll back", "Would roll back", "Shipped anyway", "Too late", "Paused", "No longer paused")
OFTEN = ["ask"] * 4 + ["harm", "switch"] * 2 + ["sound", "ship", "end", "linger", "sweep", "retry"]
DEEDS = OFTEN * 2 + ["finish", "finish", "linger", "expire"]
# Chance seldom comes this far, so each run ends on it, from wherever it has got to.
ENDING = ["enforce", "ask", "end", "harm", "ship", "ask", "end", "ask", "retry"]


def order_in(pattern, sentence):
    return ORDERS[found[1]] if (found := pattern.search(sentence)) else None


def lead_of(message):
    return next(one for one in LEADS if message["title"].startswith(one))


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """No background job runs, and the clock moves only when it is read or pushed."""
    ticks, state = itertools.count(), SimpleNamespace(skipped=0, clients=[])
    # Nothing delivers, so the messages stay in the outbox.
    chat = {"receivers": {"chat": {"url": "http://127.0.0.1:9/"}}}
    settings = Settings(home=tmp_path_factory.mktemp("home"), notifications=chat)
    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setattr(time, "time", lambda: START + state.skipped + next(ticks) / 1e5)
        for app in (create_app(settings), create_app(settings)):
            state.engine = app.state.engine
            stack.enter_context(state.engine.database)
            state.engine.fleet.follow_lake()
            app.state.executors = stack.enter_context(closing(Executors(state.engine)))
            state.clients.append(TestClient(app))
        yield state


class Rollout:
    """One service, its controller, and the people around it."""

    def __init__(self, world, controller, seed):
        self.world, self.controller, self.random = world, controller, random.Random(seed)
        self.service, self.numbers = f"{controller}-{seed}", itertools.count()
        self.id, self.is_open, self.leads, self.promises = None, False, set(), 0
        self.shipped, self.shipped_until = (None, None), 0
        self.switch()
        self.ask()

    @property
    def http(self):
        return self.random.choice(self.world.clients)

    def post(self, path, **body):
        return self.http.post(f"/v1/{path}", json=body)

    def timeline(self):
        return ok(self.http.get(f"/v1/timeline/{self.id}"))

    def hear(self, id, answer):
        if id != self.id:
            self.id, self.answers, self.read, self.outcome = id, [], 0, None
            self.is_open, self.step, self.start = True, -12, int(time.time())
        self.answers.append(answer)

    def is_same(self, order, answer):
        """Flagger hears only "no", for a wait and for a pause."""
        return order == answer or (answer == "no" and order in ("wait", "pause"))

    def _ask_api(self):
        if self.is_open:
            return self.id, ok(self.http.get(f"/v1/deployments/{self.id}"))["action"]
        id = f"{self.service}/{next(self.numbers)}"
        body = {"services": [self.service], "start": int(time.time()), "step_seconds": 60}
        return id, ok(self.http.put(f"/v1/deployments/{id}", json=body | {"history": []}))["action"]

    def _ask_argo(self):
        if not self.is_open:
            # Or Argo would be taken to repeat its last question.
            self.world.skipped += self.world.engine.settings.rollouts.repeat_seconds + 1
        rollout = {"namespace": "n", "name": self.service, "revision": "r"}
        said = ok(self.post("argo/measure", **rollout, service=self.service))
        return said["deployment_id"], said["action"]

    def _ask_flagger(self):
        if not self.is_open:
            self.checksum = f"c{next(self.numbers)}"
        call = {"namespace": "n", "name": self.service, "checksum": self.checksum}
        call["metadata"] = {"service": self.service}
        if self.post("flagger/rollback", **call).is_success:
            return self.id, "rollback"
        gate = self.post("flagger/confirm-traffic-increase", **call)
        return gate.json()["detail"].partition(":")[0], "pass" if gate.is_success else "no"

    def ask(self):
        ask = getattr(self, f"_ask_{self.controller}")
        said = self.timeline()["situation"] if self.id else {"now": "", "next": ""}
        was_open, now = self.is_open, said["now"]
        id, answer = ask()
        self.hear(id, answer)
        self.is_open = (self.controller, answer) != ("argo", "rollback")
        if was_open:
            foretold = order_in(WILL_TELL, now) or order_in(TOLD, now) or "pass"
            assert self.is_same(foretold, answer), now
            self.check_the_last_message_says(answer)
        elif "etry it: " in said["next"] and time.time() < self.shipped_until:
            self.promises += 1
            self.harm()
            self.hear(*ask())
            assert self.answers[-1] == "pass", said["next"]

    def push(self, latency):
        if not self.is_open:
            return
        steps, self.step = range(self.step, max(self.step, 0) + 9), max(self.step, 0) + 9
        series = {"service": self.service, "metric": "latency_ms"}
        points = [
            series
            | {"timestamp": self.start + 60 * at, "value": (latency if at >= 0 else 100) + at % 3}
            for at in steps
        ]
        said = ok(self.post(f"deployments/{self.id}/observations", points=points))
        assert latency == 100 or said["verdict"] == "rollback"
        if self.controller == "api":
            self.hear(self.id, said["action"])
            self.check_the_last_message_says(said["action"])

    def sound(self):
        self.push(100)

    def harm(self):
        self.push(5000)

    def enforce(self):
        self.switch("enforce")

    def switch(self, mode=None):
        mode = mode or self.random.choice(["observe", "enforce", "enforce"])
        ok(
            self.http.put(
                "/v1/modes", json={"mode": mode, "scope": "service", "name": self.service}
            )
        )

    def ship(self):
        reason = f"reason {next(self.numbers)}"
        ok(self.post(f"deployments/{self.id}/override", reason=reason, hours=0.5, by="dana"))
        self.shipped_until, self.shipped = time.time() + 1800, (self.id, reason)

    def retry(self):
        """As the runbook says, after a wrong rollback."""
        if "rollback" in self.answers and self.outcome != "succeeded":
            self.finish("rolled_back")
            self.ship()
            assert re.search("etry it: |Follow its retry", self.check()["next"])
            self.ask()

    def end(self):
        assert self.post(f"deployments/{self.id}/end-override", by="kim").status_code in (200, 409)

    def linger(self):
        self.world.skipped += self.random.choice([200, 1200, 2000])

    def sweep(self):
        jobs._follow_waiting(self.world.engine)

    def finish(self, outcome=None):
        if self.is_open:
            self.outcome = outcome or self.random.choice(["succeeded", "rolled_back", None])
            ok(self.post(f"deployments/{self.id}/finish", outcome=self.outcome))
            self.is_open = False

    def expire(self):
        self.world.skipped += 7 * 3600
        jobs.tidy(self.world.engine)
        self.is_open = False

    def messages(self):
        column = tables.notifications.c
        own = sa.select(column.body).where(column.key.contains(f"/{self.id}/"))
        with self.world.engine.database.read() as connection:
            return list(map(json.loads, connection.scalars(own.order_by(column.created_at))))

    def check_the_last_message_says(self, answer):
        lead = lead_of(sent[-1]) if (sent := self.messages()) else None
        assert (lead == "Roll back") == (answer == "rollback"), lead
        assert lead == "Paused" if answer == "pause" else answer != "pass" or lead != "Paused"

    def check_sentence(self, sentence, answers):
        last, told = answers[-1], order_in(TOLD, sentence)
        assert told is None or self.is_same(told, last), sentence
        assert (told == "rollback") == (last == "rollback"), sentence
        if "goes on" in sentence:
            assert last == "pass" and self.is_open, sentence
        if re.search("would have been rolled back|was told to roll", sentence):
            assert "rollback" not in answers, sentence
        if re.search("had told|told again", sentence):
            assert "rollback" in answers, sentence
        assert self.is_open or not WILL_TELL.search(sentence), sentence

    def check(self):
        said, sent = self.timeline(), self.messages()
        self.check_sentence(said["situation"]["now"], self.answers)
        if sent[self.read :]:
            # Flagger's rollback hook can cause a message just before its gate is answered.
            text = sent[-1]["text"]
            came_true = self.is_same(order_in(WILL_TELL, text), self.answers[-1])
            self.check_sentence(text, self.answers[:-1] if came_true else self.answers)
            self.leads.add(lead_of(sent[-1]))
        self.read, is_stop = len(sent), bool(sent) and lead_of(sent[-1]) == "Roll back"
        if self.answers[-1] == "rollback" or not self.is_open:
            assert is_stop == (self.answers[-1] == "rollback"), sent[-1:]
        words = {"observed": "pass", "overridden": "pass"}
        words |= dict.fromkeys(("wait", "pause"), "no") if self.controller == "flagger" else {}
        told = [one["details"]["told"] for one in said["events"] if one["kind"] == "told"]
        changes = [one for one, _ in itertools.groupby(words.get(one, one) for one in told)]
        assert changes == [one for one, _ in itertools.groupby(self.answers)]
        id, reason = self.shipped
        if id == self.id:
            assert re.search(f"dana said to ship.*{reason}”", said["situation"]["notes"][0])
        return said["situation"]

    def check_page(self):
        said, page = self.check(), text_of(get(self.http, "deployment", id=self.id))
        assert all(one in page for one in (said["now"], said["next"], *said["notes"]))


@pytest.mark.parametrize("controller", ["api", "argo", "flagger"])
def test_the_page_and_the_last_message_agree_with_what_the_controller_was_told(world, controller):
    leads, promises = set(), 0
    for seed in range(4):
        rollout = Rollout(world, controller, seed)
        for step, deed in enumerate(rollout.random.choices(DEEDS, k=35) + ENDING):
            getattr(rollout, deed)()
            rollout.check() if step % 10 else rollout.check_page()
        leads, promises = leads | rollout.leads, promises + rollout.promises
    assert promises and leads >= set(LEADS[:3])
