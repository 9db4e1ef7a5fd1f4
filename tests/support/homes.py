"""Trained homes for tests, and versions made without training."""

import shutil
import subprocess
import sys
import uuid
from dataclasses import dataclass, replace
from pathlib import Path

from rollwatch.admin.mlflow_paths import relocate
from rollwatch.registry.records import EVALUATION, ORIGINS, REPORT, VERDICTS, Gate, Review
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings

# Fewer stand-ins and resamples. The home's labelled rollouts decide its gates either way.
QUICK_EVALUATION = {"max_injected": 10, "max_unlabelled": 30, "bootstrap_rounds": 100}
NO_KINDS = {"*": {"kind": "unknown"}}


def _copy_file(source, target):
    """Another worker may be reading the home, and SQLite's side files go when it has done."""
    try:
        shutil.copy2(source, target)
    except FileNotFoundError:
        if not str(source).endswith(("-wal", "-shm")):
            raise


@dataclass(frozen=True)
class Home:
    """`data` is the dataset that it was trained on, shared by all copies: never change it."""

    home: Path
    data: Path

    @property
    def settings(self):
        return Settings(home=self.home)

    @property
    def by_model(self):
        """Settings under which no metric has a kind, so that the threshold alone decides."""
        return self.settings.changed(decision={"metrics": NO_KINDS})

    def copy(self, target):
        shutil.copytree(self.home, target, copy_function=_copy_file)
        relocate(target / "mlflow.db", str(self.home / "artifacts"), str(target / "artifacts"))
        return Home(target, self.data)


def train_home(folder):
    """Runs the real command on a tiny synthetic fleet, unless the folder has had that done."""
    from rollwatch.datasets.demo.fleet import TINY
    from rollwatch.datasets.demo.writer import write_demo

    trained = Home(folder / "home", folder / "data")
    if not (folder / "ready").exists():
        write_demo(trained.data, TINY)
        command = ["-m", "rollwatch", "run", "--home", trained.home, "--data", trained.data]
        done = subprocess.run(
            [sys.executable, *command], cwd=folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        with Registry(trained.settings) as registry:
            assert registry.champion("model") and registry.champion("detector"), done.stdout
        (folder / "ready").touch()
    return trained


def train_and_register_detector(settings, apart=False):
    """Only that branch of a run, under the id `steps`. Returns the result of its training."""
    from rollwatch.steps.operations.request import Request
    from rollwatch.steps.operations.tasks import run_task

    request = Request("steps", data_version="latest")
    trained = run_task("train_detector", request, settings, candidates_apart=apart)
    for step in ("evaluate_detector", "register_detector"):
        run_task(step, request, settings)
    return trained


def promote_one_with_trees(settings):
    """The built-in judge is right on the home's fleet, so its own champion has learned nothing."""
    from tests.support.rollouts import default_bundle

    number = add_challenger(settings, bundle=default_bundle()).number
    with Registry(settings) as registry:
        registry.promote(number, against=registry.champion().number, by="test", why="test")


def add_challenger(
    settings, kind="model", outcome="passed", threshold=None, bundle=None, data_version=None
):
    """Registers the champion again with another threshold, and a review of the given outcome."""
    from rollwatch.detectors.bundle import save_detector
    from rollwatch.evaluation.origins import load_fits
    from rollwatch.models.bundle import save_bundle

    run_id = f"test-{uuid.uuid4().hex}"
    with Registry(settings) as registry:
        champion = registry.find("champion", kind)
        bundle, folder = bundle or registry.load(champion), settings.home / "runs" / run_id
        nudged = bundle.threshold * (1 - 1e-9 * len(registry.versions(kind)))
        save = save_bundle if kind == "model" else save_detector
        save(replace(bundle, threshold=threshold or nudged), folder / "bundle")
        files = registry.artifacts.child(champion.location)
        for name in filter(files.exists, (EVALUATION, REPORT, VERDICTS)):
            (folder / name).write_bytes(files.read(name))
        if files.child(ORIGINS).keys():
            files.download(ORIGINS, folder / ORIGINS)
            for split, fit in load_fits(folder / ORIGINS).items():
                save(replace(fit, threshold=threshold or fit.threshold), folder / ORIGINS / split)
        version = registry.register(
            kind,
            folder / "bundle",
            run_id=run_id,
            name=champion.name,
            data_version=data_version or champion.data_version,
            metrics=champion.metrics,
            lineage=champion.lineage,
            files=[path for path in folder.iterdir() if path.name != "bundle"],
        )
        gate = Gate("auprc_against_champion", 0.0, -0.05, outcome, f"{outcome}, says the test")
        review = Review(champion.number, (gate,), champion.metrics, champion.metrics)
        return registry.record_review(version, review, by="test")
