import importlib
import subprocess
import sys

import pytest

from rollwatch.errors import InputError
from rollwatch.lake.object_store import ObjectStore
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.steps.context import RunOptions
from rollwatch.steps.execute import read_result, run_step, step_location
from rollwatch.steps.graph import STEPS, steps_of


def test_every_step_has_a_function_and_follows_its_parent():
    done = set()
    for step in STEPS:
        assert set(step.needs) <= done
        assert callable(
            getattr(importlib.import_module(f"rollwatch.steps.{step.module}"), step.name)
        )
        done.add(step.name)


@pytest.mark.parametrize("module", ["steps.graph", "steps.runner", "registry.registry"])
def test_schedulers_and_the_service_import_no_heavy_library(module):
    heavy = {"numpy", "pandas", "mlflow", "torch"}
    code = f"import sys, rollwatch.{module}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert heavy & set(loaded.stdout.split()) == set()


def test_each_step_runs_in_a_scratch_home_with_its_stores_on_servers(
    trained_home, tmp_path, s3_bucket, postgres_url, quick_runs
):
    stores = {name: f"{s3_bucket.address}/{name}" for name in ("lake", "snapshots", "cache")}
    stores |= {"artifacts": f"{s3_bucket.address}/artifacts", "s3_endpoint": s3_bucket.endpoint}
    stores |= {"database": postgres_url, "registry": postgres_url}
    options = RunOptions("scheduled__2024-01-01T00:00:00+00:00/..", str(trained_home.data))
    # A whole slate, and features that are not cached, run on these servers in tests/orchestration.
    ObjectStore(stores["cache"], s3_bucket.endpoint).upload(trained_home.home / "cache")
    with Registry(trained_home.settings) as local:
        winners = {kind: {"name": local.champion(kind).name} for kind in ("model", "detector")}
    for step in STEPS:
        settings = Settings(home=tmp_path / step.name, stores=stores, **winners)
        inputs = {name: step_location(settings, options.run_id, name) for name in step.needs}
        output = step_location(settings, options.run_id, step.name)
        result = run_step(step.name, inputs, output, settings, options)
        assert read_result(output, settings).summary == result.summary
    assert run_step(step.name, inputs, output, settings, options).details == result.details
    with Registry(settings) as remote, Registry(trained_home.settings) as local:
        assert remote.champion().checksum == local.champion().checksum
        assert remote.load(remote.champion("detector")).name == local.champion("detector").name


def test_a_branch_starts_from_the_latest_snapshot_without_a_parent(home, tmp_path):
    result = run_step("featurize", {}, tmp_path / "out", home.settings, RunOptions("alone"))
    with Registry(home.settings) as registry:
        assert result.details == {"data_version": registry.champion().data_version}
    assert result.metrics["computed"] == 0 < result.metrics["cached"]


def test_a_step_refuses_wrong_inputs_and_other_peoples_folders(home, tmp_path):
    [run] = (home.home / "runs").iterdir()
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "notes.txt").write_text("keep")
    for inputs, output, message in [
        ({}, "out", "needs the output of featurize"),
        ({"label": run / "label"}, "out", "does not read label"),
        ({"featurize": run / "label"}, "out", "the output of label, not of featurize"),
        ({"featurize": tmp_path / "nowhere"}, "out", "holds no finished step"),
        ({"featurize": run / "featurize"}, "mine", "no step wrote"),
    ]:
        with pytest.raises(InputError, match=message):
            run_step("train", inputs, tmp_path / output, home.settings, RunOptions("wrong"))
    assert (tmp_path / "mine" / "notes.txt").exists()
    assert not (tmp_path / "out").exists()


def test_steps_that_share_a_run_id_read_each_other_from_the_command_line(rollwatch, home):
    for step in steps_of("ingest"):
        words = ("run", "--home", home.home, "--step", step.name, "--run-id", "by hand", "--json")
        result = rollwatch(*words, "--data", home.data).json
    assert result["details"]["changed"] is False
