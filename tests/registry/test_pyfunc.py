"""A version as MLflow's users meet it."""

import math
import shutil
from dataclasses import replace

import mlflow
import pandas as pd
import pytest

import rollwatch as api
from rollwatch.errors import FormatError, InputError
from rollwatch.registry.records import Review
from rollwatch.registry.registry import Registry
from rollwatch.registry.tracking import tracking
from rollwatch.settings import Settings
from tests.releases.keep_home import HOMES
from tests.support.homes import promote_one_with_trees


@pytest.fixture
def load(monkeypatch):
    def in_home(settings, reference):
        monkeypatch.setenv("MLFLOW_TRACKING_URI", settings.registry_address)
        return mlflow.pyfunc.load_model(f"models:/rollwatch-{reference}")

    return in_home


def written(path, time):
    table = pd.read_csv(path, converters={"score": float}, keep_default_na=False)
    return table.assign(**{time: pd.to_datetime(table[time], utc=True)})


def same(ours, theirs):
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, check_exact=True)


def test_a_model_scores_as_the_command_does(load, rollwatch, home, tmp_path):
    promote_one_with_trees(home.settings)
    rollwatch("score", "--data", home.data, "--home", home.home, "--split", "test", "--out", "out")
    model = load(home.settings, "model@champion")
    assert model.metadata.run_id == load(home.settings, "model/2").metadata.run_id
    scored = model.predict(api.as_input(home.data), params={"split": "test"})
    same(scored, written(tmp_path / "out", "decided_at"))
    assert set(scored.verdict) >= {"healthy", "rollback"} and scored.score.nunique() > 5
    assert model.metadata.get_output_schema().input_names() == list(scored)
    kinds = {path.suffix for path in home.home.glob("artifacts/versions/*/*/bundle/**/*.*")}
    assert kinds == {".json", ".txt", ".safetensors"}


def test_a_detector_scores_tables_as_the_command_does_their_files(
    load, rollwatch, trained_home, tmp_path
):
    (folder := tmp_path / "one" / "metrics").mkdir(parents=True)
    points = pd.read_csv(shutil.copy(trained_home.data / "metrics" / "cart.csv", folder))
    start = str(points["timestamp"].iloc[-300])
    words = ("--data", folder.parent, "--from", start, "--out", "out")
    assert rollwatch("detect", "--home", trained_home.home, *words).status == 0
    tables = api.as_input({"metrics": points.assign(service="cart").set_index("timestamp")})
    for reference in ("detector@champion", "detector/1"):
        detector = load(trained_home.settings, reference)
        scored = detector.predict(tables, params={"start": start})
        same(scored, written(tmp_path / "out", "timestamp"))
    assert detector.metadata.get_output_schema().input_names() == list(scored)
    for given, params, message in [
        (tables, {}, "needs params"),
        (tables, {"start": "2090-01-01"}, "no step could be judged"),
        (pd.concat([tables, tables]), {"start": start}, "twice"),
        (tables.assign(path="../metrics.csv"), {"start": start}, "not a name inside"),
    ]:
        with pytest.raises(InputError, match=message):
            detector.predict(given, params=params)
    with pytest.raises(InputError, match="'metric' is neither 'metrics'"):
        api.as_input({"metric": points})


def test_a_version_of_the_last_release_loads_once_the_registry_is_repaired(
    load, rollwatch, tmp_path
):
    settings = Settings(home=tmp_path / "kept")
    assert rollwatch("restore", HOMES / "0.2.0.tar.gz", "--home", settings.home).status == 0
    assert rollwatch("doctor", "--repair", "--home", settings.home).status == 0
    assert load(settings, "model/2").metadata.metadata["method"] == "melody-s"
    with Registry(settings) as registry:
        (registry.verify(registry.find(2)) / "seen.json").write_text("[]")
    with pytest.raises(FormatError, match="damaged"):
        load(settings, "model/2")


def test_a_run_has_its_data_version_and_the_incumbents_figures(home, add_challenger):
    def run_of(version):
        with tracking(home.settings) as store:
            return store.client.get_run(version.lineage["mlflow_run"])

    version = add_challenger(home.settings)
    with Registry(home.settings) as registry:
        for one in (registry.champion(), registry.champion("detector"), version):
            [used] = run_of(one).inputs.dataset_inputs
            assert used.dataset.digest == one.data_version
            assert mlflow.data.get_source(used).load().endswith(f"{one.data_version}.dvc")
        faults = api.cases(home=home.home).query("kind == 'faulty' and period == 'test'")
        first = run_of(registry.champion()).data
        assert first.tags["incumbent"] == "built-in" and "detector.name" not in first.params
        assert first.metrics["incumbent_recall"] == (faults.built_in == "rollback").mean()

        figures = {"champion_metrics": {"auprc": 0.25}, "challenger_metrics": {"auprc": 0.75}}
        registry.record_review(version, replace(version.review, **figures), by="test")
        data = run_of(version).data
        assert (data.tags["incumbent"], data.metrics["incumbent_auprc"]) == ("version 1", 0.25)
        assert data.metrics["beside_incumbent_auprc"] == 0.75
        assert math.isnan(data.metrics["incumbent_recall"])

        with tracking(home.settings) as store:
            store.client.delete_run(version.lineage["mlflow_run"])
        registry.record_review(version, Review(1, version.review.gates), by="test")
        registry.mirror("model")
