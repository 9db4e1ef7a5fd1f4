"""On Kubeflow's runner, PostgreSQL, S3 and Dask, the pipeline scores as `rollwatch run` does."""

import json
import re
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from rollwatch.cli.main import main
from rollwatch.core.files import sha256_of
from rollwatch.core.time import iso
from rollwatch.detectors.bundle import load_detector
from rollwatch.evaluation.examples import examples
from rollwatch.lake import snapshots
from rollwatch.lake.object_store import ObjectStore
from rollwatch.models import training
from rollwatch.registry.registry import Registry
from rollwatch.settings import load_settings
from rollwatch.steps import graph
from rollwatch.training import batch
from rollwatch.training.parallel import dask_client
from rollwatch.training.stacking import load_bundle
from tests.support.servers import free_port, running, wait_for


@pytest.fixture
def config(postgres, s3_bucket, tmp_path):
    """A settings file that gives every store an address."""
    with postgres.database() as database, postgres.database() as registry:
        stores = {"database": database, "registry": registry, "s3_endpoint": s3_bucket.endpoint}
        for name in ("lake", "snapshots", "cache", "artifacts"):
            stores[name] = f"{s3_bucket.address}/{name}"
        path = tmp_path / "stores.toml"
        path.write_text("[stores]\n" + "".join(f'{key} = "{to}"\n' for key, to in stores.items()))
        yield path


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address of a Dask scheduler that has two workers, each in a process of its own."""
    pytest.importorskip("distributed")
    folder, port = tmp_path_factory.mktemp("dask"), free_port()
    address = f"tcp://127.0.0.1:{port}"
    scheduler = ["scheduler", "--port", port]
    worker = ["worker", address, "--nthreads=1", "--no-nanny", "--local-directory", folder]
    with ExitStack() as stack:
        servers = []
        for index, words in enumerate([scheduler, worker, worker]):
            local = ["--host=127.0.0.1", f"--dashboard-address=127.0.0.1:{free_port()}"]
            command = [sys.executable, "-m", "dask", *words, *local, "--no-dashboard"]
            log = folder / f"{index}.log"
            servers.append(stack.enter_context(running(command, log, cwd=folder, grace_seconds=0)))
        wait_for(
            lambda: all("Registered to" in server.tail() for server in servers[1:]),
            "two Dask workers",
            servers=servers,
        )
        yield address


def tasks_run(address):
    with dask_client(address) as client:
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(counts) == 2
    return sum(counts.values())


def written(out, *words):
    assert main([*map(str, words), "--out", str(out)]) == 0
    lines = out.read_text().splitlines()
    assert len(lines) > 100
    return lines


def outputs_of(folder):
    """A task's artifacts by name, each as its path and its metadata."""
    executed = json.loads((folder / "executor_output.json").read_text())["artifacts"]
    found = {name: listed["artifacts"][0] for name, listed in executed.items()}
    return {name: (Path(one["uri"]), one["metadata"]) for name, one in found.items()}


def check_datasets(tasks, version, settings):
    for step in ("ingest", "validate", "label", "snapshot", "featurize"):
        path, metadata = tasks[step]["dataset"]
        pointer = json.loads((path / "dataset.json").read_text())
        store, _, key = pointer["data"].rpartition("/")
        assert ObjectStore.at(store, settings).exists(key) and pointer.items() <= metadata.items()
        assert (key == f"{version}.dvc") == (step in ("snapshot", "featurize"))


def check_models(tasks, outputs, champion):
    candidates = [outputs_of(folder)["model"] for folder in outputs.glob("*/*/*-candidate")]
    loaded = [
        (load_detector if "detector" in path.parent.name else load_bundle)(path / "bundle").name
        for path, _ in candidates
    ]
    assert loaded == [metadata["name"] for _, metadata in candidates]
    assert sorted(loaded) == ["default", "default", "generalist"]
    for step in ("evaluate", "register", "gate"):
        assert sha256_of(tasks[step]["model"][0] / "bundle/manifest.json") == champion.checksum


def check_evaluations(tasks, champion):
    assert "AUPRC" in tasks["evaluate"]["report"][0].read_text()
    assert tasks["evaluate"]["metrics"][1]["auprc"] == champion.metrics["auprc"]
    shown = {step: tasks[step]["classification"][1] for step in ("evaluate", "evaluate-detector")}
    (_, stopped), (missed, caught) = (
        x["row"] for x in shown["evaluate"]["confusionMatrix"]["rows"]
    )
    assert caught / (missed + caught) == champion.metrics["recall"]
    assert caught / (stopped + caught) == champion.metrics["precision"]
    for one in shown.values():
        assert all(sum(row["row"]) for row in one["confusionMatrix"]["rows"])
        assert one["confidenceMetrics"][-1]["recall"] == 1 > one["confidenceMetrics"][0]["recall"]
    review = tasks["gate-detector"]["review"][0].read_text()
    assert re.search(r"<h1>Detector version 1 .*: refused</h1>", review) and "<td>failed" in review


def test_a_parent_pipeline_branches_on_the_gates_and_gets_the_scores_of_rollwatch_run(
    trained_home, config, tmp_path, monkeypatch, capsys
):
    """The one real run on Kubeflow's runner. Its model passes, and its detector is refused."""
    pytest.importorskip("kfp")
    from pipelines import __main__ as pipelines
    from pipelines import local
    from tests.orchestration.parent import build_parent

    home, outputs = tmp_path / "home", tmp_path / "outputs"
    settings = load_settings(config, home)
    # Features are computed on S3 by the last test of this file.
    ObjectStore.at(settings.cache_address, settings).upload(trained_home.home / "cache")
    with config.open("a") as file:
        file.write("[gates]\ndetector_min_range_f1 = 1\n")
    monkeypatch.setattr(local, "build_pipeline", build_parent)
    words = ["local", "--config", config, "--home", home, "--out", outputs]
    status = pipelines.main([*map(str, words), "--data", str(trained_home.data)])
    printed, log = capsys.readouterr()
    assert status == 0, log[-6000:]
    branches = re.findall(r"parent: (\w+ \w+ \d)", log)
    assert sorted(branches) == ["alert detector 1", "deploy model 1"]
    assert "detector_decision: refused\nmodel_status: champion\n" in printed

    homes = dict(re.findall(r"([\w/]+) runs in the scratch home (\S+)", log))
    candidates = {"train/default"}
    candidates |= {"train_detector/default", "train_detector/generalist"}
    assert set(homes) == {step.name for step in graph.STEPS} | candidates
    assert len(set(homes.values())) == len(homes)
    assert not any(Path(scratch).exists() for scratch in homes.values())
    assert not list(home.iterdir())
    with Registry(trained_home.settings) as registry:
        expected = registry.champion()
    names = [step.name.replace("_", "-") for step in graph.STEPS]
    tasks = {name: outputs_of(*outputs.glob(f"*/{name}")) for name in names}
    check_datasets(tasks, expected.data_version, settings)
    check_models(tasks, outputs, expected)
    check_evaluations(tasks, expected)

    there = ["--home", str(home), "--config", str(config)]
    assert main(["models", "promote", "1", "--kind", "detector", "--force", *there]) == 0
    dataset = snapshots.open_snapshot(expected.data_version, settings)
    last_day = iso(max(one.end for one in dataset.deployments) - 86_400)
    for command in (["score"], ["detect", "--from", last_day]):
        command += ["--data", trained_home.data]
        here = written(tmp_path / "here.csv", *command, "--home", trained_home.home)
        assert written(tmp_path / "there.csv", *command, *there) == here


def test_a_dask_cluster_computes_the_same_features(trained_home, cluster, tmp_path):
    settings = trained_home.settings
    dataset, truths = examples(snapshots.latest(settings), settings)
    plan, before = training.plan(dataset, truths, settings), tasks_run(cluster)

    def features(name, **stores):
        uncached = settings.changed(stores={"cache": str(tmp_path / name), **stores})
        return batch.featurize(dataset, plan, uncached)

    here, there = features("threads"), features("dask", dask_scheduler=cluster)
    assert tasks_run(cluster) >= before + len(dataset.services)
    assert here.keys() == there.keys() == {one.id for one in plan.deployments}
    for name in here:
        np.testing.assert_equal(there[name].to_arrays(), here[name].to_arrays())


def test_rollwatch_run_on_postgresql_s3_and_dask(
    trained_home, config, cluster, tmp_path, no_networks
):
    with config.open("a") as file:
        file.write(f'dask_scheduler = "{cluster}"\n[detector]\nenabled = false\n')
    data, before = ["--data", str(trained_home.data)], tasks_run(cluster)
    assert main(["run", *data, "--config", str(config), "--home", str(tmp_path / "first")]) == 0
    assert tasks_run(cluster) > before
    assert not list((tmp_path / "first").rglob("*.db"))

    here = written(tmp_path / "here.csv", "score", *data, "--home", trained_home.home)
    elsewhere = ["--config", config, "--home", tmp_path / "second"]
    assert written(tmp_path / "there.csv", "score", *data, *elsewhere) == here
