"""Decisions from old and fresh views, and old runs that are cleared or retried, in any order."""

import random
import time
from collections import Counter
from dataclasses import dataclass, replace

import pytest

from rollwatch.errors import ConflictError
from rollwatch.registry import promotion, review
from rollwatch.registry.records import Gate, Review
from rollwatch.registry.registry import Registry
from rollwatch.service.console.pages import models as model_pages
from rollwatch.steps.context import Context, RunOptions
from rollwatch.steps.operations.review import Answer, decide, follow_question, open_case
from rollwatch.steps.operations.tasks import NothingToDo
from rollwatch.steps.release import gate
from tests.support.console_pages import agreed, get, proof_in, seen_in

ENDS_AS = {"approve": "champion", "reject": "rejected", "expire": "rejected", "revert": "reverted"}


def passes(registry, version, champion, anew):
    return Review(champion and champion.number, (Gate("auprc", 1.0, 0.5, "passed"),))


@dataclass
class View:
    place: str
    person: str
    number: int
    champion: int
    clock: int
    handle: object
    seen: int


class World:
    """Keeps its own account of every status, and of when each last changed."""

    def __init__(self, home, kind, client, rollwatch, monkeypatch):
        self.settings, self.kind, self.client = home.settings, kind, client
        self.rollwatch, self.monkeypatch = rollwatch, monkeypatch
        self.registry = client.app.state.engine.registry
        self.proof = proof_in(get(client, "review", kind=kind, version=1) + get(client, "label"))
        self.status, self.against, self.served, self.trail = {1: "champion"}, {}, [None, 1], []
        self.clock, self.changed, self.crowned, self.people = 0, Counter(), 0, 0
        # The runs that failed before they registered, and when each version's run began.
        self.stuck, self.begun, self.displaced_by, self.met = [], {1: 0}, {}, Counter()

    def touch(self, number, status):
        self.clock += 1
        # None is the built-in judge, or no detector.
        if number:
            self.status[number], self.changed[number] = status, self.clock
        self.crowned = self.clock if status == "champion" else self.crowned

    @property
    def challenger(self):
        return next((one for one, status in self.status.items() if status == "waiting"), None)

    def reviewed(self, number, by, is_behind):
        if loser := number if is_behind else self.challenger != number and self.challenger:
            self.touch(loser, "superseded")
            self.trail.append(("supersede", loser, by))
            self.displaced_by[loser] = None if is_behind else number
        if not is_behind:
            self.touch(number, "waiting")
        self.against[number] = self.served[-1]

    def bring_back(self, rejected, by):
        for number in sorted(self.status, reverse=True):
            displaced = (
                self.status[number] == "superseded" and self.displaced_by[number] == rejected
            )
            if displaced and self.begun[number] > self.begun[rejected]:
                self.touch(number, "waiting")
                self.trail.append(("restore", number, by))
                self.met["brought back"] += 1
                return

    def review_again(self, number, displaces):
        """Only a person who names the challenger displaces it."""
        version, named = self.registry.find(number, self.kind), self.challenger
        named = named if displaces else None
        review.review(self.registry, version, by="kim", reopen=True, displace=named)
        self.reviewed(number, "kim", self.challenger not in (None, number, named))

    def register(self, begun):
        first, number = self.registry.find(1, self.kind), len(self.status) + 1
        new = replace(first, number=number, status="registered", review=None, run_id=str(number))
        with self.registry._deciding(self.kind) as ledger:
            promotion.enter(ledger, replace(new, begun_at=begun))
        self.touch(number, "registered")
        self.begun[number] = begun
        return number

    def gate(self, number):
        """The real step. A version that is behind must stay so even where it could promote."""
        status, rivals = self.status[number], filter(None, [self.challenger, self.served[-1]])
        is_behind = any(self.begun[one] > self.begun[number] for one in rivals)
        options = RunOptions(str(number), auto_promote=is_behind and status != "waiting")
        given, home = {"kind": self.kind, "version": number}, self.settings.home
        gate(Context(self.settings, options, home, home, given))
        if status == "registered":
            self.reviewed(number, "pipeline", is_behind)
            self.met["gated", is_behind] += 1
        elif status == "waiting" and self.against[number] != self.served[-1]:
            self.reviewed(number, "pipeline", False)
        else:
            self.met["gate repeated"] += 1

    def train(self, fails_at=None):
        if fails_at == "register":
            self.stuck.append(time.time())
        elif (number := self.register(time.time())) and fails_at != "gate":
            self.gate(number)

    def clear(self, rng):
        ungated = [one for one, status in self.status.items() if status == "registered"]
        if self.stuck and rng.random() < 0.5:
            self.gate(self.register(self.stuck.pop(0)))
        else:
            self.gate(rng.choice(ungated or list(self.status)[-4:]))

    def shell(self, person, *words):
        self.monkeypatch.setenv("LOGNAME", person)
        return self.rollwatch("models", *words, "--kind", self.kind, "--home", self.settings.home)

    def look(self, place, number):
        self.people += 1
        person, handle = f"person-{self.people}", None
        seen = self.registry.view(number, self.kind)[1]
        if place == "console":
            handle = seen_in(get(self.client, "review", kind=self.kind, version=number))
        elif place == "shell":
            assert self.shell(person, "show", number).status == 0
        elif self.status[number] != "waiting" or self.against[number] != self.served[-1]:
            return None
        else:
            try:
                handle = open_case(self.settings, self.kind, number, person)
            except NothingToDo as doubled:
                assert "already asking" in str(doubled)
                return None
        return View(place, person, number, self.served[-1], self.clock, handle, seen)

    def is_stale(self, view):
        return max(self.changed[view.number], self.crowned) > view.clock

    def allows(self, action, number):
        status = self.status[number]
        pending = status in ("waiting", "superseded")
        if action == "revert":
            return status == "champion"
        if action == "approve":
            # Someone who has seen a revert may undo it.
            current = self.against.get(number) == self.served[-1]
            return status == "retired" or (current and (pending or status == "reverted"))
        return pending

    def send(self, view, action):
        if view.place == "console":
            form = {"kind": self.kind, "version": view.number, "champion": view.champion}
            form |= {"decision": action, "seen": view.handle, "reason": "r", "name": view.person}
            form["proof"] = self.proof
            sent = self.client.post("/console/decide", data=form, follow_redirects=False)
            if sent.status_code == 200:
                sent = agreed(self.client, sent, name=view.person)
                assert 'id="confirm"' not in sent.text
            assert sent.status_code in (200, 303, 409)
        elif view.place == "shell":
            words = {"approve": ("promote", view.number), "reject": ("reject", view.number)}
            self.shell(view.person, *words.get(action, ("revert", "--seen", view.seen)))
        else:
            assert bool(follow_question(self.settings, view.handle)) == self.is_stale(view)
            answer = Answer(action == "approve", None if action == "expire" else view.person)
            try:
                decide(self.settings, view.handle, answer)
            except ConflictError:
                assert self.is_stale(view)

    def act(self, view, action):
        """Gives whether it should have taken effect."""
        takes = not self.is_stale(view) and self.allows(action, view.number)
        self.send(view, action)
        if takes:
            named = {"approve": "promote", "expire": "reject"}.get(action, action)
            self.trail.append(
                (named, view.number, "airflow" if action == "expire" else view.person)
            )
            if action == "approve":
                self.touch(self.served[-1], "retired")
                self.served = [*(one for one in self.served if one != view.number), view.number]
            if ENDS_AS[action] == "rejected" and self.status[view.number] == "waiting":
                self.bring_back(view.number, self.trail[-1][2])
            self.touch(view.number, ENDS_AS[action])
            if action == "revert":
                self.served.pop()
                self.touch(self.served[-1], "champion")
        return takes

    def check(self):
        versions, events = self.registry.versions(self.kind), self.registry.events(self.kind)
        assert {one.number: one.status for one in versions} == self.status
        decided = [one for one in events if one.action not in ("register", "gate")]
        assert [(one.action, one.version, one.by) for one in decided[1:]] == self.trail
        assert [one.champion_before for one in events[1:]] == [
            one.champion_after for one in events[:-1]
        ]
        self.client.app.state.engine.models.refresh()
        served = self.client.get("/readyz").json()[f"{self.kind}_version"]
        assert (served and int(served)) == self.served[-1] == events[-1].champion_after


@pytest.mark.parametrize(("kind", "seed"), [("model", 0), ("detector", 1)])
def test_no_stale_decision_is_obeyed_and_the_trail_is_true(
    home, replica, rollwatch, monkeypatch, kind, seed
):
    # MLflow's copy, charts and reading bundles take most of the time, and decide nothing.
    with Registry(home.settings) as registry:
        bundles = {one: registry.load(registry.champion(one)) for one in ("model", "detector")}
    monkeypatch.setattr(Registry, "mirror", lambda *_: None)
    monkeypatch.setattr(Registry, "load", lambda _, version: bundles[version.kind])
    monkeypatch.setattr(review, f"review_{kind}", passes)
    monkeypatch.setattr(model_pages, "_embeddings", lambda *_: [])
    world = World(home, kind, replica(home.settings), rollwatch, monkeypatch)
    rng, views, answered, met = random.Random(seed), [], [], world.met
    for _ in range(300):
        gated = [one for one, status in world.status.items() if status != "registered"]
        roll, recent = rng.random(), sorted(gated, key=world.begun.get)[-2:]
        if roll < 0.13 or len(recent) < 2:
            world.train(rng.choice([None, None, None, None, "register", "gate"]))
        elif roll < 0.2:
            world.clear(rng)
        elif roll < 0.23 and answered:
            world.send(*rng.choice(answered[-3:]))
            met["answer repeated"] += 1
        elif roll < 0.3:
            if world.status[number := rng.choice(recent)] not in ("champion", "retired"):
                world.review_again(number, displaces=rng.random() < 0.8)
                if number != recent[-1] and rng.random() < 0.5:
                    world.act(world.look("console", number), "reject")
        elif roll < 0.66 or not views:
            recent = [*recent, world.challenger or recent[-1]]
            number = rng.choice([*recent, recent[-1], recent[-1], world.served[-1] or 1])
            if view := world.look(rng.choice(["console", "shell", "airflow", "airflow"]), number):
                views.append(view)
        else:
            view = views.pop(rng.choice([0, -1, -1]))
            last = "expire" if view.place == "airflow" else "revert"
            action = (
                "revert"
                if view.number == view.champion
                else rng.choice(["approve", "approve", "reject", last])
            )
            if not (action == "revert" and view.number != view.champion):
                stale = world.is_stale(view)
                took = world.act(view, action)
                answered += [(view, action)] * (view.place == "airflow")
                met.update(
                    [(view.place, "stale" if stale else took), (action, "stale" if stale else took)]
                )
        world.check()
    for name in ("console", "shell", "airflow", *ENDS_AS):
        assert met[name, "stale"] and met[name, True], met
    retries = ("gated", True), ("gated", False), "gate repeated", "answer repeated", "brought back"
    assert all(met[one] for one in retries), met
