"""The Dockerfile, and the script that runs its commands without Docker."""

import json
import subprocess
from pathlib import Path

import pytest

from infra.dockerfile import instructions_of, read_stages
from infra.rehearse_image import rehearse
from rollwatch.cli.main import build_parser

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "infra/Dockerfile").read_text()
STAGES = read_stages(DOCKERFILE, {})

SMALL_IMAGE = """
FROM python AS base
RUN apt-get install something
FROM base AS build
WORKDIR /build
COPY README.md ./
ARG GREETING=hello
RUN test -z "$A_SECRET" && mkdir -p /opt/site \\
    && cp README.md /opt/site/$GREETING
FROM base AS site
COPY --from=build /opt/site /opt/site
WORKDIR /opt/site
EXPOSE 8000
HEALTHCHECK CMD ["python", "-c", "import urllib.request as w; w.urlopen('http://127.0.0.1:8000/hi')"]
ENTRYPOINT ["python"]
CMD ["-m", "http.server", "--bind", "0.0.0.0", "8000"]
"""


@pytest.mark.parametrize("target", ["rollwatch", "airflow", "mlflow"])
def test_no_image_runs_as_root(target):
    assert dict(instructions_of(STAGES, target))["USER"] == "10001:10001"


@pytest.mark.parametrize("flavour", ["cpu", "cuda"])
def test_the_flavour_chooses_the_build_of_torch(flavour):
    build = instructions_of(read_stages(DOCKERFILE, {"FLAVOUR": flavour}), "build")
    assert any("whl/cpu" in text for _, text in build) == (flavour == "cpu")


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


def test_a_rehearsal_builds_in_a_clean_environment_and_waits_for_health(tmp_path, monkeypatch):
    monkeypatch.setenv("A_SECRET", "kept out")
    (tmp_path / "Dockerfile").write_text(SMALL_IMAGE)
    assert rehearse(tmp_path / "Dockerfile", None, {"GREETING": "hi"}) == "site"


@pytest.mark.parametrize(
    ("sound", "broken"), [("cp README.md", "cp absent"), ("http.server", "no")]
)
def test_a_rehearsal_fails_when_the_install_or_the_start_does(tmp_path, sound, broken):
    (tmp_path / "Dockerfile").write_text(SMALL_IMAGE.replace(sound, broken))
    with pytest.raises(subprocess.CalledProcessError):
        rehearse(tmp_path / "Dockerfile", None, {"GREETING": "hi"})
