"""`rollwatch backtest`, and the notebook API."""

import csv
import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rollwatch as api
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Label, ServiceFrame
from rollwatch.errors import InputError
from rollwatch.evaluation.backtest.advice import advise
from rollwatch.evaluation.backtest.releases import Release
from rollwatch.evaluation.backtest.sensitivity import Sensitivity
from rollwatch.meaning.coverage import coverage
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.files.writer import write_dataset
from tests.support.canaries import release

FIRST, HISTORY, SPACING, LENGTH = 29_000_000, 600, 120, 16
ODD = "<b>=cart"


def service(name, count, outcomes=(), **changes):
    """A change is a factor on one metric in some of the releases: `cpu_cores=(2, [0, 3])`."""
    past = release(history=HISTORY + SPACING * count, seed=len(name))
    metrics, values = tuple(key.metric for key in past.series), past.history
    starts = HISTORY + SPACING * np.arange(count)
    for metric, (factor, numbers) in changes.items():
        for at in starts[numbers]:
            values[metrics.index(metric), at : at + LENGTH] *= factor
    deployments = [
        Deployment(
            f"{name}-{n}",
            (name,),
            at * 60,
            (at + LENGTH) * 60,
            outcome=dict(outcomes).get(n, "succeeded"),
        )
        for n, at in enumerate((FIRST + starts).tolist())
    ]
    return ServiceFrame(name, metrics, FIRST, 60, values), deployments


@pytest.fixture(scope="module")
def fleet():
    parts = [
        service("sound", 14, {5: "rolled_back"}, error_rate=(60, [5])),
        service(ODD, 14, {9: "rolled_back"}, cpu_cores=(1.9, [2, 6]), latency_p50_ms=(3, [9])),
        service("young", 3),
        service("unheard", 12, {4: "rolled_back_by_rollwatch"}, latency_p50_ms=(3, [4])),
    ]
    deployments = [one for _, own in parts for one in own]
    return Dataset.of([frame for frame, _ in parts], deployments=deployments)


@pytest.fixture(scope="module")
def folder(fleet, tmp_path_factory):
    write_dataset(
        fleet, path := tmp_path_factory.mktemp("backtest") / "data", metrics_format="parquet"
    )
    return path


def by_service(result):
    return {row["service"]: row for row in result["services"]}


def test_each_service_gets_its_counts_its_sensitivity_and_its_advice(rollwatch, folder):
    result = rollwatch("backtest", "--data", folder, "--json").json
    rows = by_service(result)
    assert {name: row["advice"] for name, row in rows.items()} == {
        "sound": "enforce",
        ODD: "set a tolerance",
        "young": "keep observing",
        "unheard": "keep observing",
    }
    sound = rows["sound"]
    assert [
        sound[key] for key in ("releases", "harmful", "harmful_stopped", "harmless_stopped")
    ] == [14, 1, 1, 0]
    assert (sound["seconds_to_rollback"], sound["seconds_to_healthy"]) == (180, 180)
    assert 0.2 <= sound["smallest_error_points"] <= 1
    assert 25 < sound["smallest_latency_percent"] <= 50
    assert (rows["unheard"]["unknown_stopped"], result["fleet"]["stopped"]) == (1, 5)


def test_the_advice_to_enforce_names_what_is_not_covered_in_every_form(rollwatch, folder, tmp_path):
    words = ("backtest", "--data", folder, "--service", "sound", "--home", tmp_path / "home")
    (row,) = rollwatch(*words, "--json").json["services"]
    assert {"failures", "latency"} <= set(row["covered"])
    assert {"routes", "single pods", "new errors in logs"} <= set(row["not_covered"])
    gaps = f"It cannot see: {', '.join(row['not_covered'])}"
    assert (row["advice"], row["why"].endswith(gaps)) == ("enforce", True)
    assert gaps in rollwatch(*words).out
    assert gaps in (tmp_path / "home/backtest/report.html").read_text()
    enforce = ("mode", "enforce", "--home", tmp_path / "home", "--service")
    assert gaps in rollwatch(*enforce, "sound").err
    assert "is not known yet" in rollwatch(*enforce, "young").err


def test_the_advised_tolerance_does_what_it_says_when_compared(rollwatch, folder, tmp_path):
    advice = by_service(rollwatch("backtest", "--data", folder, "--json").json)[ODD]["settings"]
    (tmp_path / "new.toml").write_text(advice)
    words = ("backtest", "--data", folder, "--against-config", "new.toml", "--out", "report")
    after = by_service(rollwatch(*words, "--json").json["against"])[ODD]
    assert (after["harmless_stopped"], after["harmful_stopped"], after["advice"]) == (
        0,
        1,
        "enforce",
    )
    assert "Verdicts that differ: 2" in rollwatch(*words).out
    page = (tmp_path / "report/report.html").read_text()
    assert ODD not in page and "&lt;b&gt;=cart" in page
    assert page.count("data:image/svg+xml") == 2
    with (tmp_path / "report/releases.csv").open() as file:
        assert len(list(csv.DictReader(file))) == 43


@pytest.mark.parametrize(
    ("metric", "advised"),
    [('latency_ms{pod="a-1"}', "latency_ms"), ('latency_ms{route="/a"}', 'latency_ms{route="/a"}')],
)
def test_a_tolerance_is_advised_for_a_route_but_never_for_one_pod(metric, advised):
    false = Release("a", ("shop",), 0, "rollback", 60, "shift", metric, "", "harmless")
    said = advise("shop", [false], Sensitivity(1, 50), coverage({}), lambda *_: [])
    assert list(tomllib.loads(said.settings)["decision"]["services"]["shop"]["metrics"]) == [
        advised
    ]


def test_labels_outrank_outcomes_and_nothing_later_changes_a_verdict(fleet, folder, tmp_path):
    end = FIRST + HISTORY + 7 * SPACING
    frames = [
        replace(one, values=one.between(FIRST, end)) for one in map(fleet.frame, fleet.services)
    ]
    earlier = [one for one in fleet.deployments if one.end <= end * 60]
    labels = [Label("sound-5", "sre", 0), Label("sound-1", "sre", -1)]
    write_dataset(
        Dataset.of(frames, deployments=earlier, labels=labels),
        tmp_path / "cut",
        metrics_format="parquet",
    )
    cut, whole = (
        api.backtest(data, by="release", home=tmp_path).set_index("deployment_id")
        for data in (tmp_path / "cut", folder)
    )
    pd.testing.assert_series_equal(cut.reason, whole.reason[cut.index])
    assert cut.known[["sound-5", "sound-1", "sound-2"]].tolist() == [
        "harmless",
        "unknown",
        "harmless",
    ]


def _a_day_later(dataset):
    def moved(frame):
        return replace(frame, first_slot=frame.first_slot + 86_400 // frame.step_seconds)

    later = [
        replace(one, id=f"{one.id}+", start=one.start + 86_400, end=one.end + 86_400)
        for one in dataset.deployments
        if not dataset.own_series(one).live
    ]
    return Dataset.of(map(moved, map(dataset.frame, dataset.services)), deployments=later)


def test_a_model_is_only_tried_on_what_came_after_its_training(rollwatch, home, tmp_path):
    words = ("backtest", "--home", home.home, "--model", "champion", "--against-model", "built-in")
    known = rollwatch(*words)
    assert (known.status, "rollwatch run --until" in known.err) == (2, True)
    write_dataset(_a_day_later(read_dataset(home.data, home.settings)), data := tmp_path / "later")
    words += ("--data", data)
    result = rollwatch(*words, "--json").json
    assert (result["judge"], result["against"]["judge"]) == (
        "model version 1",
        "the built-in judge",
    )
    assert str(data) in result["notes"][0] and "left out" in result["notes"][1]
    tested = api.score(data, home=home.home).set_index("deployment_id")
    said = {one["deployment_id"]: one["verdict"] for one in result["releases"]}
    shared = tested.verdict[tested.index.isin(said)].to_dict()
    assert shared == said and len(said) < len(tested)
    early = rollwatch(*words, "--to", result["releases"][0]["start"])
    assert (early.status, "rollwatch run --until" in early.err) == (2, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "pass --data DIR"),
        (("--data", "DATA", "--from", "2031-01-01"), "no rollout that began"),
        (("--data", "DATA", "--to", "soon"), "soon"),
        (("--data", "DATA", "--source"), "not both"),
        (("--data", "DATA", "--against-config", "none.toml"), "none.toml"),
        (("--data", "DATA", "--service", "suond"), "Did you mean 'sound'?"),
        (("--data", "DATA", "--estimate"), "would not read the metrics source"),
        (("--data", "DATA", "--model", "7"), "7"),
    ],
)
def test_a_mistake_gets_one_message_and_no_report(rollwatch, folder, tmp_path, words, message):
    said = rollwatch("backtest", *(folder if word == "DATA" else word for word in words))
    assert (said.status, message in said.err.splitlines()[-1]) == (2, True)
    assert not list(tmp_path.rglob("report.html"))


def test_notebooks_get_data_frames(folder, home, no_detector, no_networks, quick_runs, tmp_path):
    assert api.backtest(folder, home=tmp_path).set_index("service").advice["sound"] == "enforce"
    scored = api.score(folder, home=tmp_path)
    assert list(scored) == ["deployment_id", "score", "verdict", "decided_at", "top_metrics"]
    assert (scored.decided_at.notna() == (scored.verdict == "rollback")).all()
    gates = api.run(home.data, home=home.home).set_index("gate")
    assert gates.loc["cost_against_built_in", ["version", "result"]].tolist() == [
        2,
        "passed",
    ]
    with pytest.raises(InputError, match="neither"):
        api.backtest(folder, by="day")
