"""The daily watch: drift, the rollback rate, and precision on fresh labels."""

import time
from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.time import DAY, first_slot
from rollwatch.evaluation.origins import load_fits
from rollwatch.lake import snapshots
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.steps.operations import monitoring
from rollwatch.steps.operations.drift import drifts
from rollwatch.steps.operations.tasks import NothingToDo
from tests.support.past_verdicts import add_verdicts


@pytest.fixture
def now():
    """A little ahead, so that the labels which a test gives lie before it."""
    return int(time.time()) + 3600


def sample(rng, count, **shifts):
    names = [f"feature-{index}" for index in range(60)]
    return [{name: rng.normal(shifts.get(name, 0)) for name in names} for _ in range(count)]


def test_chance_alone_is_not_drift_however_many_features_there_are():
    rng = np.random.default_rng(0)
    assert [drifts(sample(rng, 200), sample(rng, 20)) for _ in range(10)] == [[]] * 10


def test_a_shifted_feature_is_named_with_its_distance():
    rng = np.random.default_rng(0)
    [found] = drifts(sample(rng, 400), sample(rng, 400, **{"feature-7": 2}))
    # Two unit normals two apart differ by 2 * Phi(1) - 1.
    assert (found.feature, found.distance) == ("feature-7", pytest.approx(0.683, abs=0.06))


def test_a_feature_that_vanishes_has_drifted():
    [found] = drifts([{"a": 0.0, "b": 0.0}] * 50, [{"a": 0.0}] * 20)
    assert (found.feature, found.distance) == ("the presence of b", 1.0)


def test_drift_is_past_its_limit_only_once_rollouts_behave_differently(home, monkeypatch):
    settings = home.settings
    dataset = snapshots.open_snapshot(snapshots.latest(settings), settings)
    # The champion has learned from all of these, so its fit from before the newest takes its place.
    [folder] = home.home.glob("runs/*/evaluate/origins")
    monkeypatch.setattr(Registry, "model", lambda *_: load_fits(folder)["test"])
    end = max(one.end for one in dataset.deployments)
    assert not monitoring.drift(settings, end).past_limit
    with pytest.raises(NothingToDo, match="20 recent deployments, and there are 0"):
        monitoring.drift(settings, end + 8 * DAY)

    def with_costlier_starts(service):
        frame = dataset.frame(service)
        values = frame.values.copy()
        for one in dataset.deployments:
            if one.split == "test" and service in one.services:
                first, last = (first_slot(at, 60) - frame.first_slot for at in (one.start, one.end))
                values[frame.metrics.index("cpu_cores"), first:last] *= 3
        return replace(frame, values=values)

    def with_costlier_pods(one):
        own = dataset.own_series(one)
        live = {name: replace(x, values=x.values.copy()) for name, x in own.live.items()}
        for frame in live.values() if one.split == "test" else ():
            frame.values[frame.metrics.index("cpu_cores")] *= 3
        return replace(own, live=live)

    changed = replace(dataset, frame=with_costlier_starts, own_series=with_costlier_pods)
    snapshots.take(changed, settings)
    reading = monitoring.drift(settings, end)
    assert reading.past_limit and reading.value > 0.7
    assert "most: cpu_cores:" in reading.sentence


def test_the_rollback_rate_counts_the_champions_recent_verdicts(home, now):
    settings = home.settings
    add_verdicts(settings, 5, "rollback", now - 8 * DAY)
    add_verdicts(settings, 5, "rollback", now)
    add_verdicts(settings, 5, "rollback", now - DAY, version=7)
    add_verdicts(settings, 5, "waiting", now - DAY)
    add_verdicts(settings, 16, "healthy", now - DAY)
    with pytest.raises(NothingToDo, match="there are 16"):
        monitoring.rollback_rate(settings, now)
    add_verdicts(settings, 4, "rollback", now - DAY)
    reading = monitoring.rollback_rate(settings, now)
    assert (reading.value, reading.past_limit) == (0.2, False)
    add_verdicts(settings, 1, "rollback", now - DAY)
    assert monitoring.rollback_rate(settings, now).past_limit


def test_precision_counts_the_rollbacks_that_people_have_lately_labelled(home, now):
    settings = home.settings
    add_verdicts(settings, 3, "rollback", now - 30 * DAY, scores=[3, 2])
    add_verdicts(settings, 2, "rollback", now - DAY, scores=[0])
    add_verdicts(settings, 2, "rollback", now - DAY, scores=[-1])
    add_verdicts(settings, 2, "rollback", now - DAY, scores=[0, 3])
    add_verdicts(settings, 2, "rollback", now - DAY)
    add_verdicts(settings, 2, "rollback", now - DAY, version=7, scores=[0])
    add_verdicts(settings, 2, "healthy", now - DAY, scores=[0])
    reading = monitoring.precision(settings, now)
    assert (reading.value, reading.past_limit) == (0.6, False)
    add_verdicts(settings, 2, "rollback", now - DAY, scores=[0, 1])
    assert monitoring.precision(settings, now).past_limit
    with pytest.raises(NothingToDo, match="there are 0"):
        monitoring.precision(settings, now + 8 * DAY)


@pytest.mark.parametrize("check", monitoring.CHECKS.values())
def test_with_no_champion_nothing_is_measured(tmp_path, check, now):
    with pytest.raises(NothingToDo, match="no champion"):
        check(Settings(home=tmp_path), now)


def test_an_old_champion_and_other_figures_past_their_limits_are_told_of_once(home, inbox, now):
    settings = home.settings.changed(notifications=inbox.settings())
    assert not monitoring.CHECKS["champion_age"](settings, now).past_limit
    for _ in range(2):
        assert monitoring.CHECKS["champion_age"](settings, now + 100 * DAY).past_limit
    add_verdicts(settings, 20, "rollback", now - 7200)
    monitoring.CHECKS["rollback_rate"](settings, now)
    old, jumpy = inbox.messages("drift")
    assert "days ago (limit 90)" in old["text"] and "20 of 20" in jumpy["text"]
    for days in (0, 100):
        monitoring.CHECKS["champion_age"](settings, now + days * DAY)
    assert [one["title"] for one in inbox.messages("drift")[2:]] == [old["title"]]
