"""On Kubeflow's runner, PostgreSQL, S3 and Dask, the pipeline scores as `rollwatch run` does."""

import json
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from rollwatch.cli.main import main
from rollwatch.core.time import iso
from rollwatch.evaluation.examples import examples
from rollwatch.lake import snapshots
from rollwatch.models import training
from rollwatch.registry.registry import Registry
from rollwatch.settings import load_settings
from rollwatch.steps import graph
from rollwatch.training import batch
from rollwatch.training.parallel import dask_client
from tests.support.servers import free_port, running, wait_for

ROOT = Path(__file__).parents[2]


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


def test_the_kubeflow_pipeline_gives_the_scores_of_rollwatch_run(trained_home, config, tmp_path):
    pytest.importorskip("kfp")
    home, outputs = tmp_path / "home", tmp_path / "outputs"
    words = ["local", "--config", config, "--home", home, "--out", outputs]
    done = subprocess.run(
        [sys.executable, "-m", "pipelines", *words, "--data", trained_home.data],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-6000:]

    homes = dict(re.findall(r"([\w/]+) runs in the scratch home (\S+)", done.stderr))
    candidates = {"train/default"}
    candidates |= {"train_detector/default", "train_detector/generalist"}
    assert set(homes) == {step.name for step in graph.STEPS} | candidates
    assert len(set(homes.values())) == len(homes)
    assert not any(Path(scratch).exists() for scratch in homes.values())
    assert not list(home.iterdir())
    [report] = outputs.glob("*/evaluate/report")
    assert "AUPRC" in report.read_text()
    [executed] = outputs.glob("*/evaluate/executor_output.json")
    [metrics] = json.loads(executed.read_text())["artifacts"]["metrics"]["artifacts"]
    with Registry(trained_home.settings) as registry:
        expected = registry.champion()
    assert metrics["metadata"]["auprc"] == expected.metrics["auprc"]

    dataset = snapshots.open_snapshot(expected.data_version, load_settings(config, home))
    last_day = iso(max(one.end for one in dataset.deployments) - 86_400)
    for command in (["score"], ["detect", "--from", last_day]):
        command += ["--data", trained_home.data]
        here = written(tmp_path / "here.csv", *command, "--home", trained_home.home)
        there = written(tmp_path / "there.csv", *command, "--home", home, "--config", config)
        assert there == here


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
