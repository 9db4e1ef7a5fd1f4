"""Runs the Dockerfile's install and start commands without Docker. It takes several minutes.

The image's folders are made under a scratch folder, and the commands get a clean environment:
only pip's, proxy and certificate settings are kept. Servers listen on 127.0.0.1. Commands that
would change this machine, such as apt-get, are listed and not run.

    python -m infra.rehearse_image [--target airflow] [--build-arg TORCH_INDEX=]
"""

import argparse
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from infra.dockerfile import Stage, instructions_of, read_stages, substitute

ROOT = Path(__file__).resolve().parents[1]
IMAGE_FOLDERS = re.compile(r"(?<![\w/.])/(?:opt|build|etc/rollwatch|var/lib/rollwatch)\b")
NEEDS_A_CONTAINER = ("apt-get", "useradd")
KEPT_VARIABLES = re.compile(r"PIP_.*|SSL_CERT_.*|REQUESTS_CA_BUNDLE|(?i:(https?|no)_proxy)")
START_SECONDS = 600

# What the manifests or the compose file supply, and what each image must be able to do.
HEALTH = "import urllib.request as web; web.urlopen('http://127.0.0.1:8080/api/v2/version')"
PROBES = {"airflow": ["python", "-c", HEALTH]}
BEFORE_START = {
    "rollwatch": [
        ["python", "-c", "import kfp.dsl.executor_main, rollwatch.steps.operations.pod"],
        ["python", "-c", "import distributed, dvc_s3, lightgbm, psycopg, s3fs, torch"],
    ],
    "airflow": [
        ["airflow", "db", "migrate"],
        ["airflow", "dags", "list-import-errors", "--local"],
        ["python", "-c", "import pipelines.server"],
    ],
}


class Rehearsal:
    """One stage being carried out under a scratch root."""

    def __init__(self, root: Path, stages: Mapping[str, Stage], arguments: Mapping[str, str]):
        self.root, self.stages, self.arguments = root, stages, arguments
        self.folder = root
        self.declared: dict[str, str] = {}
        self.variables = {
            **{key: value for key, value in os.environ.items() if KEPT_VARIABLES.fullmatch(key)},
            "PATH": os.pathsep.join([str(root / "usr/local/bin"), os.defpath]),
            "HOME": str(root / "root"),
        }

    def run(self, command: list[str], extra: Mapping[str, str] | None = None) -> None:
        print("+", shlex.join(command), flush=True)
        subprocess.run(
            command, cwd=self.folder, env={**self.variables, **(extra or {})}, check=True
        )

    def _copy(self, words: list[str]) -> None:
        if words[0].startswith("--from="):
            if words[1] != words[2]:
                raise ValueError("only a copy to the same place can be rehearsed")
            stage = Rehearsal(self.root, self.stages, self.arguments)
            stage.build(words[0].removeprefix("--from="))
            # What the copy leaves behind must not be there to help.
            shutil.rmtree(stage.folder)
            return
        for source in (ROOT / word for word in words[:-1]):
            if source.is_dir():
                caches = shutil.ignore_patterns("__pycache__")
                shutil.copytree(source, self.folder / words[-1], ignore=caches)
            else:
                shutil.copy(source, self.folder / words[-1])

    def build(self, name: str) -> None:
        arguments: dict[str, str] = {}
        for word, written in instructions_of(self.stages, name):
            text = IMAGE_FOLDERS.sub(lambda found: f"{self.root}{found[0]}", written)
            if word == "RUN" and text.startswith(NEEDS_A_CONTAINER):
                print("not run:", " ".join(written.split()), flush=True)
            elif word == "RUN":
                self.run(["sh", "-c", text], arguments)
            elif word == "ARG":
                key, _, default = text.partition("=")
                arguments[key] = self.arguments.get(key, default)
            elif word == "ENV":
                pairs = shlex.split(substitute(text, self.variables))
                self.variables.update(pair.split("=", 1) for pair in pairs)
            elif word == "WORKDIR":
                self.folder = Path(text)
                self.folder.mkdir(parents=True, exist_ok=True)
            elif word == "COPY":
                self._copy(text.split())
            else:
                self.declared[word] = text

    def start(self, name: str) -> None:
        """Runs the image's own command until its health check passes, and then stops it."""
        for command in BEFORE_START.get(name, ()):
            self.run(command)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = str(probe.getsockname()[1])

        def local(words: list[str]) -> list[str]:
            exposed = self.declared["EXPOSE"]
            return [word.replace("0.0.0.0", "127.0.0.1").replace(exposed, port) for word in words]

        command = local(json.loads(self.declared["ENTRYPOINT"]) + json.loads(self.declared["CMD"]))
        health = local(
            PROBES.get(name) or json.loads(self.declared["HEALTHCHECK"].partition("CMD")[2])
        )
        print("+", shlex.join(command), flush=True)
        server = subprocess.Popen(
            command, cwd=self.folder, env=self.variables, start_new_session=True
        )
        try:
            deadline = time.monotonic() + START_SECONDS
            while subprocess.run(health, env=self.variables, capture_output=True).returncode:
                if server.poll() is not None or time.monotonic() > deadline:
                    raise subprocess.CalledProcessError(server.returncode or 1, command)
                time.sleep(2)
            server.terminate()
            server.wait(120)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)


def rehearse(dockerfile: Path, target: str | None, arguments: Mapping[str, str]) -> str:
    """Builds and starts a target, by default the last, and gives its name."""
    stages = read_stages(dockerfile.read_text(encoding="utf-8"), arguments)
    name = target or list(stages)[-1]
    with tempfile.TemporaryDirectory(prefix="rollwatch-image-") as scratch:
        root = Path(scratch)
        for folder in ("usr/local/bin", "root", "var/lib/rollwatch"):
            (root / folder).mkdir(parents=True)
        # The interpreter itself, outside any virtual environment, stands in for the base image's.
        (root / "usr/local/bin/python").symlink_to(Path(sys.executable).resolve())
        image = Rehearsal(root, stages, arguments)
        image.build(name)
        image.start(name)
    return name


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--target", choices=["rollwatch", "airflow", "mlflow"])
    parser.add_argument("--build-arg", action="append", default=[], metavar="NAME=VALUE")
    args = parser.parse_args()
    arguments = dict(pair.partition("=")[::2] for pair in args.build_arg)
    try:
        name = rehearse(ROOT / "infra/Dockerfile", args.target, arguments)
    except subprocess.CalledProcessError as error:
        print(f"failed: {shlex.join(error.cmd)}", file=sys.stderr)
        return 1
    print(f"The {name} image's commands install it, start it, and pass its health check.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
