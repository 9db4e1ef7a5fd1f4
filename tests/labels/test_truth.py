"""Label sets, and the bot."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Incident, Label, Truth
from rollwatch.evaluation import held_out
from rollwatch.labels.truth import assign, by_people, in_words, summary
from rollwatch.models.training import plan
from rollwatch.settings.root import Settings
from tests.support.datasets import T0, frame

DEPLOYMENT = Deployment("d", ("api",), T0 + 600, T0 + 900)
BY_BOT, SUCCEEDED = Truth(faulty=False, by="bot"), Truth(False, "bot", "outcome")
FOLLOWED = Truth(True, "bot", "incident")


@pytest.mark.parametrize(
    ("scores", "hard", "soft", "naive"),
    [
        ([3, 3], True, True, True),
        ([3, 2], False, True, True),
        ([0, 1], False, False, False),
        ([3, 0], False, False, None),
        ([3, 3, 3, 0], False, False, None),
        ([3, -1], False, False, None),
        ([-1], False, False, None),
        ([], None, None, None),
    ],
)
def test_label_sets(scores, hard, soft, naive):
    assert [by_people(scores, name) for name in ("hard", "soft", "naive")] == [hard, soft, naive]


def test_three_against_one_is_a_truth():
    assert [by_people(one, "agreed") for one in ([3, 3, 2, 0], [3, 3, 0])] == [True, None]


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
    assert truth(outcome="succeeded") == SUCCEEDED
    assert truth(outcome="superseded") is None
    own = {"labels": {"bot": {"good_outcomes": ["shipped", "unknown", "rolled_back_by_rollwatch"]}}}
    assert truth(own, outcome="shipped") == SUCCEEDED
    assert truth(own, outcome="unknown") is truth(own, outcome="rolled_back_by_rollwatch") is None


def test_an_incident_counts_if_it_overlaps_on_the_same_service():
    touching = [Incident("api", T0, T0 + 600), Incident("api", T0 + 1500, T0 + 1560)]
    assert truth(incidents=[*touching, Incident("web", T0, T0 + 900)]) == BY_BOT
    assert truth(incidents=[Incident("api", T0 + 599, T0 + 601)]) is None
    assert truth({"labels": {"bot": {"incident_margin_seconds": 1}}}, incidents=touching) is None
    ignoring = {"labels": {"bot": {"avoid_incidents": False}}}
    assert truth(ignoring, incidents=[Incident("api", T0, T0 + 960)]) == BY_BOT


def test_a_persons_rollback_or_an_incident_after_it_makes_it_likely_harmful():
    assert truth(outcome="rolled_back") == Truth(True, "bot", "outcome")
    after = [Incident("api", T0 + 1499, T0 + 1600)]
    assert truth(incidents=after, outcome="succeeded") == FOLLOWED
    assert truth(incidents=after, outcome="rolled_back_by_rollwatch") is None
    bad = {"labels": {"bot": {"bad_outcomes": ["rolled_back_by_rollwatch"]}}}
    assert truth(bad, outcome="rolled_back_by_rollwatch") is None


def test_an_incident_is_put_down_to_the_newest_deployment():
    second = replace(DEPLOYMENT, id="e", start=T0 + 960, end=T0 + 1080)
    incidents = [Incident("api", T0 + 1100, T0 + 1200)]
    dataset = Dataset.of(
        [frame("api", cpu=[1] * 20)], deployments=[DEPLOYMENT, second], incidents=incidents
    )
    assert assign(dataset, Settings()) == {"d": BY_BOT, "e": FOLLOWED}


def test_each_source_has_its_own_weight():
    own = {"labels": {"weights": {"outcome": 0.7, "incident": 0.2, "rules": 0.1}}}
    found = [
        truth(own, labels=[Label("d", "ana", 0)]),
        truth(own, outcome="failed"),
        truth(own, incidents=[Incident("api", T0 + 700, T0 + 800)]),
        truth(own),
    ]
    assert [one.weight for one in found] == [1, 0.7, 0.2, 0.1]


def test_the_unsure_and_the_disputed_train_nothing_judge_nothing_and_are_counted():
    said = {"unsure": [-1], "faulty": [-1, 3], "disputed": [0, 0, 3], "normal": [1]}
    labels = [Label(name, f"sre{n}", x) for name in said for n, x in enumerate(said[name])]
    deployments = [replace(DEPLOYMENT, id=name) for name in said]
    dataset = Dataset.of([frame("api", cpu=[1] * 20)], deployments=deployments, labels=labels)
    truths = assign(dataset, Settings())
    assert truths == {"faulty": Truth(True, "people"), "normal": Truth(False, "people")}
    assert {one.id for one in plan(dataset, truths, Settings()).deployments} == set(truths)
    assert held_out.unlabelled(dataset, "train", Settings()) == []
    assert "1 disputed and left out; 1 unsure" in in_words(summary(dataset, truths)["train"])
    assert len(assign(dataset, Settings().changed(labels={"set": "soft"}))) == 4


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
