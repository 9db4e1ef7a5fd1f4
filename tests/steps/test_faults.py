"""Kills, full disks and runs at once."""

import errno
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from rollwatch.admin.doctor import examine
from rollwatch.core.files import read_json
from rollwatch.errors import UnavailableError
from rollwatch.registry.registry import Registry
from rollwatch.settings import load_settings
from rollwatch.steps import runner
from rollwatch.steps.graph import STEPS
from rollwatch.steps.runner import run_pipeline


def problems(settings):
    return [finding for finding in examine(settings) if finding.status == "problem"]


def model_only(home):
    return home.settings.changed(model={"name": "default"}, detector={"enabled": False})


def test_a_run_killed_in_every_step_ends_as_an_undisturbed_one(trained_home, tmp_path, monkeypatch):
    # The detectors' slate shows that one survives a kill, and the default model wins its own.
    monkeypatch.setenv("ROLLWATCH_MODEL__NAME", "default")
    settings = load_settings(home=tmp_path / "home")
    script = [
        sys.executable,
        Path(__file__).with_name("dying.py"),
        settings.home,
        trained_home.data,
    ]
    killed = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True)
    assert killed.returncode == 0, killed.stderr
    assert set(killed.stdout.split()) == {step.name for step in STEPS}
    finished = run_pipeline(settings, trained_home.data)
    assert list((settings.home / "runs").iterdir()) == [finished.folder]
    assert list(finished.folder.glob(".*")) == []
    assert problems(settings) == []
    with Registry(settings) as resumed, Registry(trained_home.settings) as undisturbed:
        [model], [detector] = resumed.versions("model"), resumed.versions("detector")
        assert (model.status, detector.status) == ("champion", "champion")
        assert model.checksum == undisturbed.champion().checksum
        assert detector.metrics["auprc"] == undisturbed.champion("detector").metrics["auprc"]
        assert [event.action for event in resumed.events("model")].count("promote") == 1


def test_a_disk_that_fills_in_any_step_leaves_the_champion_and_the_run_resumes(
    home, data, monkeypatch, quick_runs
):
    settings, run_step, taken = model_only(home), runner.run_step, []
    with (data / "labels.csv").open("a") as labels:
        labels.write(f"{(data / 'labels.csv').read_text().splitlines()[1].split(',')[0]},late,-1\n")

    def no_space(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    for step in [step.name for step in STEPS if step.branch != "detector"]:
        with monkeypatch.context() as patch:

            def filling(name, *arguments, step=step, patch=patch):
                taken.append(name)
                if name == step:
                    patch.setattr(os, "fsync", no_space)
                return run_step(name, *arguments)

            patch.setattr(runner, "run_step", filling)
            with pytest.raises(UnavailableError, match="No space left on device"):
                run_pipeline(settings, data)
        with Registry(settings) as registry:
            assert registry.champion().number == 1
    assert taken.count("train") == 2
    assert run_pipeline(settings, data).results["gate"].details["version"] == 2
    assert problems(settings) == []
    assert list(home.home.rglob("*.partial")) == []


def test_a_resumed_run_redoes_a_step_whose_output_was_damaged(home, monkeypatch, quick_runs):
    settings, run_step = model_only(home), runner.run_step

    def interrupted(name, inputs, *arguments):
        if name == "evaluate":
            (inputs["train"] / "bundle" / "seen.json").write_text("[]")
            raise KeyboardInterrupt
        return run_step(name, inputs, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "run_step", interrupted)
        run_pipeline(settings, data_version="latest")
    finished = run_pipeline(settings, data_version="latest")
    assert read_json(finished.folder / "train" / "bundle" / "seen.json") != []


def test_two_runs_at_once_take_turns(home, quick_runs):
    start = threading.Barrier(2)

    def run(_):
        start.wait()
        return run_pipeline(model_only(home), home.data)

    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(run, range(2)))
    assert {run.results["gate"].details["version"] for run in runs} == {2, 3}
    with Registry(home.settings) as registry:
        statuses = [version.status for version in registry.versions()]
    assert statuses == ["champion", "superseded", "waiting"]
    assert problems(home.settings) == []
