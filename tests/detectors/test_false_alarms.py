"""A person asks for a number of false alarms a week, and unseen services raise about that many."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Label
from rollwatch.detectors.false_alarms import Validation, best_per_week, threshold_for
from rollwatch.detectors.fitting import fit_detector
from rollwatch.detectors.scores import Scores, alarm_ranges
from rollwatch.testing.fleet import DAY_STEPS, time_of, toy_frame, toy_settings, with_fault

WEEK_STEPS = 7 * DAY_STEPS
MINUTES = 7 * 24 * 60


def noise(weeks, seed=0, faulty=slice(0)):
    scores = np.random.default_rng(seed).exponential(size=int(weeks * MINUTES))
    everywhere, truth = np.ones(len(scores), bool), np.zeros(len(scores), bool)
    truth[faulty] = True
    scores[truth] += 50
    return Validation(Scores("api", (), 0, 60, scores, everywhere, truth, join_steps=15), truth)


@pytest.mark.parametrize(("per_week", "weeks"), [(1, 8), (10, 1), (3, 0.1)])
def test_the_threshold_gives_the_rate_asked_for_even_from_less_time_than_shows_it(per_week, weeks):
    fleets = ([noise(weeks, 4 * draw + seed) for seed in range(4)] for draw in range(9))
    rates = [MINUTES * np.exp(-threshold_for(per_week, fleet)) for fleet in fleets]
    assert 1 / 1.5 < np.median(rates) / per_week < 1.5


def test_neither_an_incident_nor_one_wild_service_deafens_the_others():
    calm = [noise(2, seed) for seed in range(8)]
    wild = noise(2, 8)
    wild.found.scores[::100] += 50
    others = [wild, noise(2, 9, np.s_[500:3000])]
    assert threshold_for(3, calm + others) < threshold_for(3, calm) + 0.5


@pytest.mark.parametrize(("size", "fewest", "most"), [(50, 1, 1), (6.3, 3, 10), (None, 3.5, 3.5)])
def test_unasked_it_takes_more_false_alarms_only_where_they_find_more(size, fewest, most):
    fleet = [noise(2, seed) for seed in range(4)]
    for one in fleet if size else ():
        one.faulty[::400] = True
        one.found.scores[::400] += size
    assert fewest <= best_per_week(fleet, lambda threshold: threshold) <= most


def test_scores_that_never_move_never_alarm():
    flat = noise(1)
    flat.found.scores[:] = 2
    assert threshold_for(3, [flat]) > 2 and threshold_for(100, [flat]) > 2


def service(name, seed, weeks=3):
    return toy_frame(name, seed, length=weeks * WEEK_STEPS)


def fitted(dataset, per_week):
    settings = toy_settings(join_steps=2, threshold={"false_alarms_per_week": per_week})
    return fit_detector(dataset, settings)


@pytest.fixture(scope="module")
def fleet():
    return Dataset.of([service(f"service-{seed}", seed) for seed in range(4)])


@pytest.fixture(scope="module")
def bundle(fleet):
    return fitted(fleet, 4)


def alarms_a_week(bundle, frame):
    return len(alarm_ranges(bundle.detect(frame, time_of(2 * WEEK_STEPS))))


def test_unseen_services_raise_about_as_many_as_were_asked_for(fleet, bundle):
    unseen = [service("unseen", seed) for seed in range(20, 25)]
    for per_week, one in ((4, bundle), (16, fitted(fleet, 16))):
        assert 0.5 <= np.median([alarms_a_week(one, frame) for frame in unseen]) / per_week <= 2


def test_a_service_with_everyday_spikes_gets_a_higher_threshold_from_its_own_past():
    frames = [service(f"service-{seed}", seed, weeks=1) for seed in range(3)]
    settings = toy_settings("mahalanobis", scaling="residual", join_steps=2, smoothing=0)
    bundle = fit_detector(Dataset.of(frames), settings)
    spiky = service("spiky", 30)
    spiky.values[0, np.random.default_rng(0).random(3 * WEEK_STEPS) < 0.06] *= 1.5
    assert (
        alarms_a_week(bundle, spiky)
        <= 6
        < alarms_a_week(replace(bundle, typical_level=None), spiky)
    )
    with_fault(spiky, 2 * WEEK_STEPS + 50, rows=(1, 2))
    assert bundle.detect(spiky, time_of(2 * WEEK_STEPS)).alarms[50:64].all()


def test_a_service_with_no_past_starts_at_the_typical_threshold(bundle):
    frame = service("new", 31)
    assert bundle.stream(replace(frame, values=frame.values[:, :0])).threshold == bundle.threshold


def test_deployments_that_failed_or_were_called_faulty_do_not_raise_the_threshold():
    frames = [service(f"service-{seed}", seed, weeks=1) for seed in range(2)]
    faults = [with_fault(one, at, steps=3) for one in frames for at in range(460, 660, 40)]
    releases = [Deployment(str(i), (f.service,), f.start, f.end) for i, f in enumerate(faults)]
    unlabelled = Dataset.of(frames, deployments=releases)
    labelled = replace(unlabelled, labels=tuple(Label(one.id, "ann", 3) for one in releases))
    settings = toy_settings("mahalanobis", join_steps=4)
    failed = replace(unlabelled, deployments=[replace(one, outcome="failed") for one in releases])
    found = [fit_detector(one, settings).threshold for one in (labelled, failed, unlabelled)]
    assert found[0] == found[1] < found[2]
