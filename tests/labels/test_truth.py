"""Label sets, and the bot."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Incident, Label, Truth
from rollwatch.labels.truth import assign, by_people
from rollwatch.settings.root import Settings
from tests.support.datasets import T0, frame

DEPLOYMENT = Deployment("d", ("api",), T0 + 600, T0 + 900)
BY_BOT = Truth(faulty=False, by="bot")


@pytest.mark.parametrize(
    ("scores", "hard", "soft", "naive"),
    [
        ([3, 3], True, True, True),
        ([3, 2], False, True, True),
        ([0, 1], False, False, False),
        ([3, 0], False, False, None),
        ([3, -1], False, False, None),
        ([-1], False, False, None),
        ([], None, None, None),
    ],
)
def test_label_sets(scores, hard, soft, naive):
    assert [by_people(scores, name) for name in ("hard", "soft", "naive")] == [hard, soft, naive]


def truth(settings=None, cpu=(1,) * 20, labels=(), incidents=(), **changes):
    dataset = Dataset.of(
        [frame("api", cpu=cpu)],
        deployments=[replace(DEPLOYMENT, **changes)],
        labels=labels,
        incidents=incidents,
    )
    return assign(dataset, Settings().changed(**settings or {})).get("d")


def test_the_bot_speaks_only_in_the_train_split():
    assert [truth(split=name) for name in ("train", "validation", "test")] == [BY_BOT, None, None]
    assert truth({"labels": {"bot": {"enabled": False}}}) is None


def test_a_person_outranks_the_bot():
    assert truth(labels=[Label("d", "ana", 3)]) == Truth(faulty=True, by="people")
    assert truth({"labels": {"set": "naive"}}, labels=[Label("d", "ana", -1)]) is None
    false_alarm = truth(labels=[Label("d", "ana", 0)], outcome="rolled_back_by_rollwatch")
    assert false_alarm == Truth(faulty=False, by="people")


def test_only_good_outcomes_pass():
    assert truth(outcome="succeeded") == BY_BOT
    assert truth(outcome="rolled_back") is None
    own = {"labels": {"bot": {"good_outcomes": ["shipped", "unknown", "rolled_back_by_rollwatch"]}}}
    assert truth(own, outcome="shipped") == BY_BOT
    assert truth(own, outcome="unknown") is truth(own, outcome="rolled_back_by_rollwatch") is None


def test_an_incident_counts_if_it_overlaps_on_the_same_service():
    touching = [Incident("api", T0, T0 + 600), Incident("api", T0 + 900, T0 + 960)]
    assert truth(incidents=[*touching, Incident("web", T0, T0 + 900)]) == BY_BOT
    assert truth(incidents=[Incident("api", T0 + 899, T0 + 960)]) is None
    assert truth({"labels": {"bot": {"incident_margin_seconds": 1}}}, incidents=touching) is None
    ignoring = {"labels": {"bot": {"avoid_incidents": False}}}
    assert truth(ignoring, incidents=[Incident("api", T0, T0 + 960)]) == BY_BOT


def test_silence_is_not_health():
    assert truth(cpu=[1] * 11 + [np.nan] * 9) is None
    assert truth(services=("api", "web")) is None


def test_a_broken_hard_limit_fails():
    limit, spike = {"decision": {"metrics": {"c*": {"max": 5}}}}, [1] * 12 + [9] + [1] * 7
    assert truth(limit, cpu=spike) is None
    assert truth(limit, cpu=[9] * 10 + [1] * 10) == truth(cpu=spike) == BY_BOT
    assert truth({"decision": limit["decision"] | {"warmup_steps": 3}}, cpu=spike) == BY_BOT


def test_a_counters_limit_is_on_its_increases():
    limit = {"decision": {"metrics": {"cpu": {"max": 5, "counter": True}}}}
    assert truth(limit, cpu=np.arange(100, 120)) == BY_BOT
    assert truth(limit, cpu=np.arange(100, 120) + 9 * (np.arange(20) >= 12)) is None
    every_second = np.where(np.arange(20) % 2, np.nan, np.arange(20.0))
    seldom = limit | {"labels": {"bot": {"min_reported_share": 0.3}}}
    assert truth(seldom, cpu=every_second) == BY_BOT
    assert truth(seldom, cpu=9 * every_second) is None
