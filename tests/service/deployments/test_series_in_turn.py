"""A client that sends each series' points in a request of their own."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.decision.judge import Judge
from rollwatch.registry.registry import Registry
from tests.support.homes import promote_one_with_trees
from tests.support.service_traffic import begin, finish, outcome_of, play, points, send


def points_of(rollout, key, steps=None):
    return [one for one in points(rollout, steps) if (one["service"], one["metric"]) == key]


@pytest.fixture
def wary(home, judged):
    """Settings under which the healthy rollout passes, but not with only its first series."""
    promote_one_with_trees(home.settings)
    with Registry(home.settings) as registry:
        judge = Judge(registry.load(registry.champion()), home.by_model.decision)
    first_alone = np.full_like(judged.good.live, np.nan)
    first_alone[0] = judged.good.live[0]
    whole = judge.replay(judged.good).score
    silent = judge.replay(replace(judged.good, live=first_alone)).score
    assert whole < silent < 1
    return home.by_model.changed(decision={"threshold": (whole + silent) / 2})


def test_series_that_are_yet_to_come_do_not_roll_a_healthy_rollout_back(replica, wary, judged):
    client, rollout = replica(wary), judged.good
    begin(client, "d", rollout)
    said = [send(client, "d", points_of(rollout, key)) for key in rollout.series]
    assert (said[0]["verdict"], said[0]["decided_at"]) == ("waiting", None)
    assert said[-1]["verdict"] == "healthy"
    assert outcome_of(said[-1]) == outcome_of(play(client, "tidy", rollout))


def test_series_that_never_come_count_at_the_next_live_step_or_the_finish(replica, wary, judged):
    client, rollout = replica(wary), judged.good
    first, last = rollout.series[0], rollout.live.shape[1] - 1
    for id in ("going", "finished"):
        begin(client, id, rollout)
        assert send(client, id, points_of(rollout, first, range(last)))["verdict"] == "waiting"
    assert send(client, "going", points_of(rollout, first, [last]))["verdict"] == "rollback"
    assert finish(client, "finished")["verdict"] == "rollback"


def test_a_hard_limit_does_not_wait_for_the_other_series(replica, wary, judged):
    first = judged.good.series[0]
    client = replica(wary, decision={"metrics": {first.metric: {"max": -1}}})
    begin(client, "d", judged.good)
    assert send(client, "d", points_of(judged.good, first))["verdict"] == "rollback"
