"""What can be read from the Dockerfile. `make check-image` builds and runs it."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from rollwatch.cli.main import build_parser
from tests.support.dockerfile import instructions_of, read_stages

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "infra/Dockerfile").read_text()
STAGES = read_stages(DOCKERFILE)


@pytest.mark.parametrize("target", ["rollwatch", "airflow", "mlflow"])
def test_no_image_runs_as_root(target):
    assert dict(instructions_of(STAGES, target))["USER"] == "10001:10001"


def install_torch(flavour, offered):
    """Runs the build's first command, with a pip that offers one version."""
    build = STAGES["build"].instructions
    arguments = "; ".join(f': "${{{text}}}"' for word, text in build if word == "ARG")
    pip = f'pip() {{ [ "$1" = show ] && echo "Version: {offered}" || echo "$@"; }}'
    script = f"{arguments}; {pip}; {next(text for word, text in build if word == 'RUN')}"
    variables = {"FLAVOUR": flavour, "PATH": os.defpath}
    return subprocess.run(["/bin/sh", "-c", script], env=variables, capture_output=True, text=True)


@pytest.mark.parametrize("flavour", ["cpu", "cuda", "cu126"])
def test_the_flavour_chooses_the_build_of_torch(flavour):
    done = install_torch(flavour, f"2.13.0+{flavour}")
    assert done.returncode == 0 and "torch" in done.stdout
    assert re.findall(r"whl/(\w+)", done.stdout) == ([] if flavour == "cuda" else [flavour])


@pytest.mark.parametrize(("flavour", "cause"), [("cu126", "no cu126 build"), ("gpu", "must be")])
def test_an_image_is_not_built_with_another_cuda_than_was_asked(flavour, cause):
    done = install_torch(flavour, "2.13.0")
    assert done.returncode == 1 and cause in done.stderr


def test_what_is_copied_exists_and_is_not_ignored():
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    admitted = {line[1:] for line in lines if line.startswith("!")}
    copied = {
        source
        for stage in STAGES.values()
        for word, text in stage.instructions
        if word == "COPY" and not text.startswith("--from")
        for source in text.split()[:-1]
    }
    assert copied == admitted
    assert [source for source in copied if not (ROOT / source).exists()] == []


def test_the_default_image_starts_the_service_on_its_exposed_port():
    declared = dict(instructions_of(STAGES, list(STAGES)[-1]))
    args = build_parser(["serve"]).parse_args(json.loads(declared["CMD"]))
    assert (args.command, args.port) == ("serve", int(declared["EXPOSE"]))
