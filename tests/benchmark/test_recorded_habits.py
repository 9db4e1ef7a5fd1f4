"""The test bed's fleet with habits: its plan, its recording, and joining two recordings."""

from collections import Counter

import numpy as np
import pytest

from benchmarks.releases import habits
from benchmarks.releases.changes import CHANGES, named
from benchmarks.releases.joined import DESIGN, joined, truth
from benchmarks.releases.report import RECORDINGS, cases
from rollwatch.errors import InputError
from rollwatch.lake.splits import assign
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset

LEARNED = ("worse-launch", "small-loss", "weak-signs")
P50, LAG = "latency_p50_ms", "kafka_consumergroup_lag"


@pytest.fixture(scope="module")
def design():
    return read_dataset(DESIGN, Settings())


@pytest.fixture(scope="module")
def change_of():
    return {case["deployment_id"]: case["change"] for case in cases(DESIGN)}


@pytest.fixture(scope="module")
def series(design, change_of):
    """Releases by steps, of those that carried a change. And the level before any release."""

    def of(service, metric, change="nothing"):
        frame, live = design.frame(f"{service}.bed"), []
        for one in design.deployments:
            if one.services == (frame.service,) and change_of[one.id] == change:
                rollout = design.rollout(one)
                live.append(rollout.live[[key.metric for key in rollout.series].index(metric)])
        return np.array(live), np.nanmean(frame.values[frame.metrics.index(metric), :150])

    return of


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("share", [0.2, 0.3])
def test_every_plan_holds_each_kind_of_harm(seed, share):
    plan = habits.plan(20, seed, share)
    counts = Counter(one.change for releases in plan.values() for one in releases)
    assert [len(releases) for releases in plan.values()] == [20] * 8
    assert sum(count for name, count in counts.items() if CHANGES[name].harmful) == 160 * share
    assert min(counts[name] for name in LEARNED) >= 6
    assert set(named(harmful=True)) <= set(counts)


def test_the_recording_holds_its_plan_without_gaps(design, change_of):
    plan = habits.plan(26, seed=1)
    for service, releases in plan.items():
        own = [one for one in design.deployments if one.services == (f"{service}.bed",)]
        assert [change_of[one.id] for one in own] == [one.change for one in releases]
        assert np.isnan(design.frame(f"{service}.bed").values).mean() < 0.01
    canaries = [bool(design.own_series(one).control) for one in design.deployments]
    assert 0.5 < np.mean(canaries) < 0.75


def test_outcomes_are_sometimes_wrong_and_half_are_labelled(design, change_of):
    harmful = {id: CHANGES[name].harmful for id, name in change_of.items()}
    assert Counter((harmful[one.id], one.outcome) for one in design.deployments) == {
        (True, "rolled_back"): 28,
        (True, "succeeded"): 14,
        (False, "rolled_back"): 5,
        (False, "succeeded"): 161,
    }
    assert len(design.labels) == len(design.deployments) / 2
    assert all(bool(one.score) == harmful[one.deployment_id] for one in design.labels)
    labelled = Counter(change_of[one.deployment_id] for one in design.labels)
    assert [labelled[name] for name in LEARNED] == [4, 4, 4]


@pytest.mark.parametrize(
    ("service", "metric", "steps", "factor"),
    [
        ("ledger", P50, slice(12, 15), 2),
        ("billing", P50, slice(12, 15), 1.5),
        ("catalog", P50, slice(1, 7), 2),
        ("gateway", "error_rate", slice(1, 6), 15),
        ("mailer", LAG, slice(4, 7), 50),
    ],
)
def test_a_habit_shows_and_ends_within_the_release(series, service, metric, steps, factor):
    live, usual = series(service, metric)
    assert np.median(live[:, steps].mean(axis=1)) > factor * usual
    assert live[:, -4:].mean() < (1.2 if metric == P50 else 3) * usual


@pytest.mark.parametrize(
    ("service", "metric"),
    [("ledger", P50), ("catalog", P50), ("gateway", "error_rate"), ("mailer", LAG)],
)
def test_a_worse_launch_lies_above_the_good_ones(series, service, metric):
    good, worse = (series(service, metric, change)[0] for change in ("nothing", "worse-launch"))
    assert np.nanmean(worse, axis=1).min() > 1.3 * np.nanmean(good, axis=1).max()


def test_a_small_loss_stands_out_on_steady_pods_and_would_not_on_uneven_ones(series):
    def levels(*which):
        live, usual = series(*which)
        return np.nanmedian(live, axis=1) / usual

    assert levels("checkout", P50) == pytest.approx(1, abs=0.07)
    assert levels("checkout", P50, "small-loss") == pytest.approx(1.25, abs=0.11)
    assert np.ptp(levels("search", P50)) > 0.3


def test_the_first_recording_trains_and_the_second_tests():
    first, second = RECORDINGS / "design", RECORDINGS / "held-out"
    dataset, harmful = assign(joined(first, second)), truth(first, second)
    in_time = sorted(dataset.deployments, key=lambda one: one.start)
    assert [one.split for one in in_time] == ["train"] * 90 + ["validation"] * 30 + ["test"] * 156
    assert harmful == {one.deployment_id: bool(one.score) for one in dataset.labels}
    for folder in (first, second):
        alone = read_dataset(folder, Settings())
        for one in alone.deployments[:6]:
            (same,) = (each for each in in_time if each.id == f"{folder.name}-{one.id}")
            before, after = alone.rollout(one), dataset.rollout(same)
            np.testing.assert_array_equal(before.live, after.live)
            np.testing.assert_array_equal(before.control, after.control)
            np.testing.assert_array_equal(before.history[:, -160:], after.history[:, -160:])


def test_recordings_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match="must be recorded after"):
        joined(RECORDINGS / "held-out", RECORDINGS / "design")
    with pytest.raises(InputError, match="differ in their services"):
        joined(RECORDINGS / "design", DESIGN)
