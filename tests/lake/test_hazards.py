"""Valid data that hurts training: a changed unit, a share above 1, and collapses."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Label
from rollwatch.core.time import DAY
from rollwatch.lake import revisions, snapshots
from rollwatch.lake.checks import audit
from rollwatch.lake.hazards import add_hazards
from rollwatch.meaning.shares import ceilings
from rollwatch.settings import Settings
from rollwatch.sources.files.writer import write_dataset
from tests.support.datasets import T0, frame

STEPS = 4 * 1440
MINUTES = np.arange(STEPS)
DAILY = (2 + np.sin(MINUTES / 1440 * 2 * np.pi)) * np.random.default_rng(0).uniform(1, 1.2, STEPS)


def warnings(dataset, earlier=None, **changes):
    settings = Settings().changed(**changes)
    found = audit(dataset, settings)
    add_hazards(found, dataset, settings, ceilings, earlier)
    return found.warnings


def of_api(decision=None, **metrics):
    return warnings(Dataset.of([frame("api", **metrics)]), decision=decision or {})


def scaled(factor, first, end=STEPS):
    return DAILY * np.where((first <= MINUTES) & (end > MINUTES), factor, 1)


@pytest.mark.parametrize("factor", [1000, 1 / 1000, 2**20, 100, 1 / 60])
@pytest.mark.parametrize(("first", "end"), [(2910, STEPS), (1500, STEPS), (1500, 3300)])
def test_a_changed_unit_is_named_with_its_direction_and_time(factor, first, end):
    [said] = of_api(latency=scaled(factor, first, end), cpu=DAILY)
    assert said.startswith("'latency' of 'api' is about")
    assert f"{'higher' if factor > 1 else 'lower'} from 2024-01-1{6 + (first > 2000)}T1" in said
    assert (" on. " in said) == (end == STEPS)


def test_a_unit_that_changed_hours_ago_is_found_but_a_shorter_incident_is_not():
    assert len(of_api(latency=scaled(1000, STEPS - 300))) == 1
    assert of_api(latency=scaled(1000, STEPS - 120)) == []
    assert of_api(latency=scaled(1000, 2000, 2600)) == []


def test_growth_idle_nights_restarted_counters_and_a_drained_service_change_no_unit():
    assert of_api(entries=DAILY * np.geomspace(1, 1e6, STEPS)) == []
    assert of_api(requests=DAILY * np.where(MINUTES % 1440 < 500, 1e-3, 1)) == []
    assert of_api(requests_total=np.r_[1e9 + MINUTES[:4000], MINUTES[4000:] - 3999]) == []
    assert of_api(requests=scaled(1 / 1000, 4000), cpu=scaled(1 / 250, 4000)) == []


@pytest.mark.parametrize(
    ("metric", "usual", "stray", "is_named"),
    [
        ("error_rate", 0.01, 7, True),
        ("cache_hit_ratio", 30, 90, True),
        ("success_pct", 30, 250, True),
        ("error_rate", 0.01, 1.004, False),
        ("error_rate", 4, 70, False),
        ("jobs_failed", 0, 600, False),
        ("cpu_percent", 30, 250, False),
        ("compression_ratio", 0.1, 7, False),
    ],
)
def test_a_share_above_its_ceiling_is_named(metric, usual, stray, is_named):
    values = np.where(MINUTES % 500, usual * DAILY / 2, stray)
    said = of_api(**{metric: values})
    assert [f"'{metric}' of 'api' is a share" in one for one in said] == [True] * is_named


def test_a_stated_unit_settles_what_is_a_share():
    values = np.where(MINUTES % 500, 0.01, 7)
    assert of_api({"metrics": {"error_rate": {"unit": "percent"}}}, error_rate=values) == []
    assert len(of_api({"metrics": {"fill": {"unit": "share"}}}, fill=values)) == 1


def test_most_services_going_silent_is_named_but_one_that_ends_or_is_replaced_is_not():
    def fleet(*spans):
        frames = (frame(f"s{n}", a, cpu=DAILY[a:b]) for n, (a, b) in enumerate(spans))
        return warnings(Dataset.of(frames))

    whole, early, late = (0, STEPS), (0, 3000), (3000, STEPS)
    [said] = fleet(whole, early, early, early)
    assert "only 1 of 4 services still report: 's1', 's2', 's3' stopped" in said
    assert "2024-01-17T14:00:00Z" in said
    assert fleet(whole, early) == fleet(whole, whole, whole, early, early) == []
    assert fleet(early, early, late, late) == fleet(whole, *[(0, STEPS - 30)] * 3) == []


def labelled(score_of):
    made = [
        Deployment(f"d{n}", ("api",), T0 + 1500 * n + 600, T0 + 1500 * n + 900) for n in range(200)
    ]
    scores = {one.id: score_of(n) for n, one in enumerate(made)}
    labels = [Label(id, "ana", score) for id, score in scores.items() if score is not None]
    return Dataset.of([frame("api", cpu=DAILY)], deployments=made, labels=labels)


def usual(n):
    return 3 * (n % 4 == 0)


@pytest.mark.parametrize(
    ("later", "words"),
    [
        (None, "0 of 80 deployments have a label, against 120 of 120"),
        (-1, "0 of 80 deployments have a label"),
        (0, "labelled ones are faulty, against 30 of"),
        (3, "0 of 80 labelled ones are normal"),
    ],
)
def test_labels_that_stop_or_turn_all_alike_are_named(later, words):
    [said] = warnings(labelled(lambda n: usual(n) if n < 120 else later))
    assert words in said


def test_labels_that_lag_begin_late_or_alone_outlive_the_training_window_are_no_collapse():
    assert warnings(labelled(lambda n: usual(n) if n < 190 else None)) == []
    assert warnings(labelled(lambda n: usual(n) if n > 120 else None)) == []
    dataset = labelled(lambda n: usual(n) if n < 100 else None)
    old = [replace(one, start=one.start - 99 * DAY) for one in dataset.deployments[:100]]
    dataset = replace(dataset, deployments=(*old, *dataset.deployments[100:]))
    for days, is_named in ((14, False), (400, True)):
        said = warnings(dataset, retention={"training_days": days})
        assert any("have a label" in one for one in said) == is_named


def test_the_validate_step_finds_a_unit_across_weeks_and_labels_that_were_overwritten(
    rollwatch, tmp_path
):
    settings = Settings(home=tmp_path / ".rollwatch")
    snapshots.take(labelled(usual), settings)
    week = 3 * DAY // 60
    series = frame(
        "api", cpu=np.r_[DAILY, np.full(week, 2000)], error_rate=[0.1] * (STEPS + week - 1) + [9]
    )
    write_dataset(replace(labelled(lambda n: 0), frame=lambda _: series), tmp_path / "data")
    for step in ("ingest", "validate"):
        result = rollwatch("run", "--step", step, "--run-id", "1", "--data", "data", "--json").json
    assert len(revisions.newest_manifest(settings).weeks("api")) > 1
    unit, share, labels = result["details"]["validation"]["warnings"]
    assert "higher from 2024-01-19T12:00:00Z on" in unit and "reaches 9" in share
    assert "50 of the 50 deployments that were labelled faulty" in labels
    checked = rollwatch("check", "--data", "data", "--json").json
    assert "higher from 2024-01-19T12:00:00Z on" in checked["warnings"][0]
    assert checked["warnings"][1:] == [share]
    failed = [one["expectation"] for one in checked["expectations"] if not one["passed"]]
    assert failed == ["no unit has changed", "no share passes its ceiling"]
