"""The functions that look into a version."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rollwatch as api
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, SeriesKey, ServiceFrame
from rollwatch.errors import InputError
from rollwatch.evaluation.insight import feature_importances
from rollwatch.features.pooling import Pooled, columns_of
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.sources.files.writer import write_dataset
from rollwatch.store import answers
from rollwatch.store.database import open_database
from tests.support.canaries import release

GUIDE = Path(__file__).parents[2] / "docs/guides/notebooks.md"
FIRST = 29_000_000


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two releases, the second of which is five times slower."""
    past = release(history=800)
    metrics, values = tuple(key.metric for key in past.series), past.history
    values[metrics.index("latency_p50_ms"), 700:712] *= 5
    deployments = [
        Deployment(id, ("shop",), (FIRST + at) * 60, (FIRST + at + 12) * 60)
        for id, at in (("good", 600), ("slow", 700))
    ]
    dataset = Dataset.of(
        [ServiceFrame("shop", metrics, FIRST, 60, values)], deployments=deployments
    )
    write_dataset(dataset, path := tmp_path_factory.mktemp("two") / "data")
    return path


def test_figures_and_results_agree_with_the_version_and_with_each_other(trained_home):
    home = trained_home.home
    with Registry(trained_home.settings) as registry:
        model, detector = registry.champion(), registry.champion("detector")
    figures = api.figures(home=home).set_index("figure")
    assert figures.value.to_dict() == model.metrics
    assert (figures.low <= figures.high).all() and np.isnan(figures.built_in["auprc"])
    assert (
        api.figures(1, kind="detector", home=home).set_index("figure").value.to_dict()
        == detector.metrics
    )
    cases = api.cases(home=home)
    faults = cases.query("kind == 'faulty'")
    tested = faults.query("period == 'test'")
    assert (tested.verdict == "rollback").mean() == figures.value["recall"]
    assert (tested.built_in == "rollback").mean() == figures.built_in["recall"]
    for by in ("kind", "week", ["week", "kind"]):
        own = api.results(by=by, home=home).query("kind == 'faulty'")
        assert own.cases.sum() == len(faults) > len(tested) > 0
        assert own.stopped.sum() == (faults.verdict == "rollback").sum()
    assert set(own.week.dt.day_name()) == {"Monday"}
    assert set(own.fault) - {""} <= set(pd.read_csv(trained_home.data / "incidents.csv")["type"])
    assert own.fault.nunique() > 1
    cart = api.results(home=home).set_index(["service", "kind"]).loc["cart", "faulty"]
    assert cart.cases == sum("cart" in one.split() for one in faults.services)
    assert "cart" in set(api.results(kind="detector", home=home).service)
    assert api.results(kind="detector", by="kind", home=home).recall.between(0, 1).all()


def test_the_evidence_and_the_importances_name_what_the_verdict_does(folder, tmp_path):
    scored = api.score(folder, home=tmp_path).set_index("deployment_id")
    table = api.evidence(folder, home=tmp_path)
    assert table.groupby("deployment_id").score.max().to_dict() == scored.score.to_dict()
    [called] = table.query("rollback and grade == 'harm'").itertuples()
    assert (called.metric, called.timestamp) == ("latency_p50_ms", scored.decided_at["slow"])
    assert 4 < called.new / called.usual < 6 and called.size >= 1
    assert len(api.evidence(folder, deployments="good", home=tmp_path)) == len(table) / 2
    found = api.importances(folder, home=tmp_path)
    assert found.iloc[0][["metric", "rollbacks_led"]].tolist() == ["latency_p50_ms", 1]
    assert found.importance.sum() == pytest.approx(1)


def test_a_detectors_alarms_rest_on_the_metric_that_was_broken(trained_home, tmp_path):
    with Registry(trained_home.settings) as registry:
        bundle = registry.detector(registry.champion("detector"))
    frame = open_snapshot(bundle.data_version, trained_home.settings).frame("cart")
    values, metric = frame.values.copy(), next(x for x in frame.metrics if "cpu" in x)
    first = bundle.fitted_until // frame.step_seconds - frame.first_slot
    values[frame.metrics.index(metric), first + 2 : first + 12] *= 50
    write_dataset(Dataset.of([replace(frame, values=values[:, : first + 12])]), tmp_path / "data")
    found = api.importances(tmp_path / "data", kind="detector", home=trained_home.home)
    assert found.iloc[0][["metric", "alarms_led"]].tolist() == [metric, 1]
    assert found.importance.sum() == pytest.approx(1)


def test_a_notebook_judges_with_peoples_answers_as_the_commands_do(folder, tmp_path):
    with open_database(settings := Settings(home=tmp_path)) as db:
        answers.give(db, settings.decision, "", "latency_p50_ms", "never", "dana", "")
    assert set(api.score(folder, home=tmp_path).verdict) == {"healthy"}


def test_only_the_features_that_a_model_reads_are_important():
    class Reader:
        def score(self, pooled):
            column = {name: pooled.values[..., at] for at, name in enumerate(pooled.columns)}
            return np.nanmax(0.9 * column["b_max"] + 0.1 * column["c_now"], axis=1)

    series, rng = (SeriesKey("a", "x"), SeriesKey("a", "y")), np.random.default_rng(0)
    one = Pooled(series, columns_of(("a", "b", "c")), np.empty(0))
    peaks = [replace(one, values=rng.random((1, 2, 9), np.float32)) for _ in range(20)]
    peaks[0].values[0, 0] = np.nan
    found = feature_importances(Reader(), peaks, 0)
    assert found["a"] == 0 < 3 * found["c"] < found["b"]


def test_the_guides_example_runs(trained_home, monkeypatch):
    monkeypatch.setenv("ROLLWATCH_HOME", str(trained_home.home))
    blocks = re.findall(r"```python\n(.*?)```", GUIDE.read_text(encoding="utf-8"), re.DOTALL)
    exec(next(one for one in blocks if "rollwatch.figures" in one), names := {"rollwatch": api})
    assert names["seen"].deployment_id.nunique() == 1
    assert names["features"].importance.max() > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda **at: api.results(by="day", **at), "'day' is neither"),
        (lambda **at: api.results(by="week", kind="detector", **at), "a detector has results by"),
        (lambda **at: api.figures(7, **at), "no model version 7"),
        (lambda home: api.cases(home=home / "elsewhere"), "there is no installation"),
        (lambda **at: api.evidence(deployments=["nope"], **at), "there is no 'nope'"),
        (lambda **at: api.evidence(deployments=[], **at), "the list is empty"),
        (lambda **at: api.evidence(model="built-in", **at), "no data of its own"),
    ],
)
def test_a_mistake_is_named(trained_home, call, message):
    with pytest.raises(InputError, match=message):
        call(home=trained_home.home)
