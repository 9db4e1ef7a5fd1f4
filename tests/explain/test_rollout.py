from dataclasses import replace

import numpy as np
import pytest

from rollwatch.decision.judge import Judge
from rollwatch.explain.records import Explanation
from rollwatch.explain.rollout import explain
from rollwatch.settings.decision import DecisionSettings
from tests.support.service_traffic import made_up

CPU, LATENCY, MEMORY = range(3)


def judged(rollout, **decision):
    return Judge(None, DecisionSettings(**decision)).open(rollout)


def test_a_rollback_names_its_cause():
    rollout = made_up(faulty=True)
    session = judged(rollout)

    explanation = explain(session)

    first = explanation.evidence[0]
    assert session.assessment.verdict == "rollback"
    assert (first.service, first.metric, first.direction) == ("shop", "latency_ms", "above")
    assert first.since == rollout.time_of(2)
    assert first.observed in rollout.live[LATENCY] and first.observed > 4000
    assert 90 < first.usual_low < first.usual_high < 110
    assert first.share > 0.9
    assert explanation.rule.startswith("shop latency_ms > ")
    assert explanation.sentence == f"{first.text}."


def test_points_after_the_decision_do_not_change_it():
    rollout = made_up(faulty=True)
    decided = judged(rollout).assessment.decided_step
    at_once = explain(judged(replace(rollout, live=rollout.live[:, : decided + 1].copy())))
    rollout.live[MEMORY, decided + 1 :] *= 1000

    assert explain(judged(rollout)) == at_once


def test_a_restart_spike_is_not_taken_for_the_onset():
    rollout = made_up()
    rollout.live[LATENCY, 0] *= 2
    rollout.live[LATENCY, 6:] *= 3

    assert explain(judged(rollout)).evidence[0].since == rollout.time_of(6)


def test_a_hard_limit_is_the_cause_even_within_the_usual_range():
    session = judged(made_up(), metrics={"memory_mb": {"max": 400}})

    explanation = explain(session)

    assert session.assessment.verdict == "rollback"
    assert [(item.metric, item.share) for item in explanation.evidence] == [("memory_mb", 1)]


@pytest.mark.parametrize("vanished", ["wait", "rollback"])
def test_a_series_that_vanished_is_named(vanished):
    rollout = made_up()
    rollout.live[CPU, 4:] = np.nan

    first = explain(judged(rollout, vanished=vanished)).evidence[0]

    assert (first.metric, first.direction) == ("cpu_cores", "missing")
    assert first.since == rollout.time_of(4)


def test_a_rollout_with_no_points_has_no_evidence():
    rollout = made_up()

    assert explain(judged(replace(rollout, live=rollout.live[:, :0]))) == Explanation()
    assert explain(judged(replace(rollout, live=rollout.live * np.nan))) == Explanation()


def test_a_limit_broken_with_no_history_names_the_limit():
    session = judged(made_up(history=0), metrics={"memory_mb": {"max": 400}})

    assert explain(session).sentence == "shop memory_mb is 514 MB, above its hard limit of 400 MB."
