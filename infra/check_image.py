"""Builds the Dockerfile with buildah, and uses the image as its own user. It needs root.

No registry is asked: Debian's own Python, put together by debootstrap, stands in for the base
image, and takes over this machine's certificates and PIP_ variables. Servers listen on 127.0.0.1.

    python -m infra.check_image [--target airflow] [-- options of buildah build]
"""

import argparse
import json
import os
import shlex
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BASE = "docker.io/library/python:3.11-slim-bookworm"
START_SECONDS = 600
HEALTH = {"rollwatch": "readyz", "airflow": "api/v2/version", "mlflow": "health"}
BEFORE_START = {
    "rollwatch": [
        ["python", "-c", "import kfp.dsl.executor_main, rollwatch.steps.operations.pod"],
        ["python", "-c", "import distributed, dvc_s3, lightgbm, psycopg, s3fs, torch"],
        ["sh", "-c", "cd && rollwatch demo"],
    ],
    "airflow": [
        ["airflow", "db", "migrate"],
        ["airflow", "dags", "list-import-errors", "--local"],
        ["python", "-c", "import pipelines.server"],
    ],
}


def _run(*words: object) -> str:
    command = list(map(str, words))
    print("+", shlex.join(command), flush=True)
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def _make_base(buildah: Sequence[str], folder: Path) -> None:
    packages = "--include=python3,python3-venv,python-is-python3,ca-certificates"
    _run("debootstrap", "--variant=minbase", packages, "bookworm", folder)
    if trusted := ssl.get_default_verify_paths().cafile:
        shutil.copy(trusted, folder / "etc/ssl/certs/ca-certificates.crt")
    container = _run(*buildah, "from", "scratch")
    _run(*buildah, "add", container, folder, "/")
    variables = {key: text for key, text in os.environ.items() if key.startswith("PIP_")}
    variables["PATH"] = "/usr/sbin:/usr/bin:/sbin:/bin"
    _run(*buildah, "config", *(f"--env={key}={text}" for key, text in variables.items()), container)
    _run(*buildah, "commit", "--rm", container, BASE)


def _serve(inside: Sequence[str], config: dict, target: str) -> None:
    """Runs the image's own command until it answers, and then stops it."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    local = {"0.0.0.0": "127.0.0.1", next(iter(config["ExposedPorts"])).split("/")[0]: port}
    command = [*inside, *(local.get(word, word) for word in config["Entrypoint"] + config["Cmd"])]
    ask = f"import urllib.request as web; web.urlopen('http://127.0.0.1:{port}/{HEALTH[target]}')"
    print("+", shlex.join(command), flush=True)
    server = subprocess.Popen(command, start_new_session=True, stdin=subprocess.DEVNULL)
    try:
        deadline = time.monotonic() + START_SECONDS
        while subprocess.run([sys.executable, "-c", ask], capture_output=True).returncode:
            if server.poll() is not None or time.monotonic() > deadline:
                raise subprocess.CalledProcessError(server.returncode or 1, command)
            time.sleep(2)
        server.terminate()
        server.wait(120)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)


def check(target: str, options: Sequence[str], scratch: Path) -> None:
    places = [f"--root={scratch / 'store'}", f"--runroot={scratch / 'run'}"]
    buildah = ["buildah", "--storage-driver=vfs", *places]
    _make_base(buildah, scratch / "base")
    build = ["build", "--isolation=chroot", "--pull-never", "--format=docker", f"--target={target}"]
    _run(*buildah, *build, *options, "-f", ROOT / "infra/Dockerfile", "-t", target, ROOT)
    config = json.loads(_run(*buildah, "inspect", "--type=image", target))["Docker"]["config"]
    container = _run(*buildah, "from", "--pull-never", target)
    inside = [*buildah, "run", "--isolation=chroot", container, "--"]
    _run(*inside, "sh", "-c", 'test "$(id -u)" = 10001 && test ! -w /opt/rollwatch')
    for command in BEFORE_START.get(target, ()):
        print(_run(*inside, *command))
    _serve(inside, config, target)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--target", choices=list(HEALTH), default="rollwatch")
    parser.add_argument("options", nargs="*", help="such as --build-arg TORCH_INDEX=")
    args = parser.parse_args()
    try:
        with tempfile.TemporaryDirectory(prefix="rollwatch-image-") as scratch:
            # The image's user must be able to reach its own files.
            Path(scratch).chmod(0o755)
            check(args.target, args.options, Path(scratch))
    except FileNotFoundError as error:
        print(f"{error.filename} is needed: apt-get install buildah debootstrap", file=sys.stderr)
        return 1
    except subprocess.CalledProcessError as error:
        print(f"failed: {shlex.join(error.cmd)}", file=sys.stderr)
        return 1
    print(f"The {args.target} image builds, runs as user 10001, and answers.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
