"""`rollwatch-client`, and the CI examples that use it. `make check-installs` installs it."""

import os
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import distribution
from pathlib import Path

import pytest
import yaml

from rollwatch.settings import Settings
from tests.support.served import served

INFRA = Path(__file__).parents[2] / "infra"
LIBRARIES = ("httpx", "httpcore", "h11", "anyio", "idna", "certifi", "typing_extensions")
LIBRARIES += ("msgpack", "tenacity")


@pytest.fixture
def small(tmp_path):
    """A `rollwatch` command that can import the client's files and libraries, and nothing else."""
    site, command = tmp_path / "site", tmp_path / "rollwatch/bin/rollwatch"
    build = tomllib.loads((INFRA / "client/pyproject.toml").read_text())["tool"]["hatch"]["build"]
    for source, target in build["targets"]["wheel"]["force-include"].items():
        (site / target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(INFRA / "client" / source, site / target)
    for name in LIBRARIES:
        path = distribution(name).locate_file(name)
        path = path if path.exists() else path.with_suffix(".py")
        (site / path.name).symlink_to(path)
    command.parent.mkdir(parents=True)
    command.write_text(f'#!/bin/sh\nPYTHONPATH={site} exec {sys.executable} -SP -m rollwatch "$@"')
    command.chmod(0o755)
    return command


def test_it_says_that_other_commands_need_the_whole_package(small):
    said = subprocess.run([small, "run", "--data", "x"], capture_output=True, text=True)
    assert said.returncode == 2 and "only has `watch`" in said.stderr


def test_the_github_step_and_the_gitlab_job_follow_a_rollout(small, tmp_path):
    action = yaml.safe_load((INFRA / "github-action/action.yml").read_text())
    job = yaml.safe_load((INFRA / "rollouts/gitlab-ci.yaml").read_text())["watch-canary"]
    step, output = action["runs"]["steps"][-1], tmp_path / "output"
    quick = {"waiting_deadline_seconds": 0.001}
    with served(Settings(home=tmp_path / "home").changed(service=quick)) as api:
        inputs = {name: one.get("default") for name, one in action["inputs"].items()}
        inputs |= {"url": str(api.base_url), "service": "shop", "revision": "$(false) v2"}
        given = {name: inputs[text[11:-3]] for name, text in step["env"].items()}
        given |= {"RUNNER_TEMP": tmp_path, "GITHUB_OUTPUT": output, "GITHUB_RUN_ID": "7"}
        given |= {"CI_JOB_ID": "8", "PATH": f"{small.parent}:{os.defpath}"}
        for script in (step["run"], "\n".join(job["script"])):
            subprocess.run(["bash", "-ec", script], env=given, check=True, timeout=120)
        found = [api.get(f"/v1/deployments/shop/{name}").json() for name in ("7..", "8")]
    assert [one["state"] for one in found] == ["finished"] * 2
    assert output.read_text() == "result=pass\n"
