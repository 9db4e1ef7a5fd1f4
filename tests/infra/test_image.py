"""What can be read from the Dockerfile. `make check-image` builds and runs it."""

import json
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


@pytest.mark.parametrize("flavour", ["cpu", "cuda"])
def test_the_flavour_chooses_the_build_of_torch(flavour):
    build = STAGES["build"].instructions
    defaults = dict(text.split("=") for word, text in build if word == "ARG")
    script = f'pip() {{ echo "$@"; }}; {next(text for word, text in build if word == "RUN")}'
    asked = subprocess.check_output(["/bin/sh", "-c", script], env=defaults | {"FLAVOUR": flavour})
    assert b"torch" in asked and (b"whl/cpu" in asked) == (flavour == "cpu")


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
