"""Installs rollwatch with no extras, from a wheel and from a git URL, and uses each as a newcomer.

It takes several minutes, so it is `make check-installs` and no part of `make test`.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import httpx

from tests.support.servers import answers, free_port, running, wait_for

ROOT = Path(__file__).parents[2]
PAGES = ("/", "/console/label", "/console/services", "/console/models")


def check_client(url, folder):
    """`rollwatch-client`, from a git URL, follows a rollout on the running service."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "small"], check=True)
    python, source = folder / "small/bin/python", f"git+{ROOT.as_uri()}#subdirectory=infra/client"
    install = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet", source]
    subprocess.run(install, check=True)
    files = (folder / "small/lib").rglob("*")
    megabytes = sum(path.stat().st_size for path in files if path.is_file()) / 1e6
    assert megabytes < 10, megabytes
    watch = [folder / "small/bin/rollwatch", "watch", "small", "--service=shop", f"--url={url}"]
    said = subprocess.run([*watch, "--timeout=1"], capture_output=True, text=True)
    assert said.returncode == 0 and "Observing only" in said.stdout, said
    print(f"{source}: `watch` works, from {megabytes:.1f} MB")


def check(source, folder):
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    pip, rollwatch = (folder / "venv/bin" / name for name in ("pip", "rollwatch"))
    subprocess.run([pip, "install", "--quiet", source], check=True, cwd=folder)
    subprocess.run([pip, "check"], check=True)
    port = free_port()
    command = [rollwatch, "demo", "--serve", "--port", port]
    with running(command, folder / "log", cwd=folder) as server:
        url = f"http://127.0.0.1:{port}"
        wait_for(lambda: answers(f"{url}/readyz"), "the demo", 900, [server])
        printed = (folder / "log").read_text()
        assert "KEPT" in printed and "ROLLED BACK" in printed, printed
        with httpx.Client(base_url=url, follow_redirects=True, timeout=60) as client:
            crawl(client, printed)
        check_client(url, folder)
    print(f"{source}: the demo and the console work")


def crawl(client, printed):
    """The main pages, the rollout that the demo rolled back, and every script and style."""
    rolled_back = printed.split("ROLLED BACK: ")[1].split()[0]
    for page in (*PAGES, f"/console/deployment?id={rolled_back}"):
        for piece in client.get(page).raise_for_status().text.split('"'):
            if piece.startswith("/") and piece.partition("?")[0].endswith((".js", ".css")):
                client.get(piece).raise_for_status()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as built:
        build = [sys.executable, "-m", "build", "--wheel", "--outdir", built, ROOT]
        subprocess.run(build, check=True, capture_output=True)
        for source in (str(next(Path(built).glob("*.whl"))), f"git+{ROOT.as_uri()}"):
            with tempfile.TemporaryDirectory() as folder:
                check(source, Path(folder))
