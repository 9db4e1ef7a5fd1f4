"""Starting real servers on 127.0.0.1, waiting for them, and always stopping them."""

import fcntl
import os
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest

# Below the ports that the kernel gives to outgoing connections, which could take one from us.
PORTS = range(15_000, 32_000)
_claims = []


def free_port():
    """A port that nothing listens on, and that no other test process will be given."""
    folder = Path(tempfile.gettempdir()) / f"rollwatch-test-ports-{os.getuid()}"
    folder.mkdir(exist_ok=True)
    for port in random.SystemRandom().sample(PORTS, 200):
        claim = os.open(folder / str(port), os.O_CREAT | os.O_RDWR)
        try:
            fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            os.close(claim)
        else:
            _claims.append(claim)
            return port
    pytest.fail("found no free port")


# How each program is asked for its version, where that is not `--version`.
VERSION_WORDS = {
    "kubectl": ("version", "--client"),
    **dict.fromkeys(("docker-compose", "helm", "kustomize", "openssl", "weed"), ("version",)),
}


@cache
def works(*command):
    """A program can be there and not run: a shim with no target, or a client with no plug-in."""
    try:
        return subprocess.run(command, capture_output=True, timeout=60).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def program(name, *folders):
    """The path of a program that runs, on PATH or in one of the folders. Else the test skips."""
    for folder in (*map(str, folders), *os.get_exec_path()):
        path = shutil.which(name, path=folder)
        if path and works(path, *VERSION_WORDS.get(name, ("--version",))):
            return path
    pytest.skip(f"needs the program {name}")


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen
    log: Path

    def tail(self, characters=4000):
        return f"--- {self.log}\n{self.log.read_text(errors='replace')[-characters:]}"


@contextmanager
def running(command, log, stop=signal.SIGTERM, grace_seconds=20, **options):
    """Runs a command in a process group of its own, which ends with the block."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            **options,
        )
    try:
        yield Server(process, log)
    finally:
        with suppress(subprocess.TimeoutExpired):
            process.send_signal(stop)
            process.wait(grace_seconds)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(check, what, seconds=180, servers=()):
    """Polls until `check` gives something true, and returns that. An OSError means not yet."""
    deadline, pause, last_error = time.monotonic() + seconds, 0.05, ""
    while True:
        try:
            if result := check():
                return result
        except OSError as error:
            last_error = f" ({error})"
        if dead := [server for server in servers if server.process.poll() is not None]:
            pytest.fail(f"a server ended while waiting for {what}\n{dead[0].tail()}")
        if time.monotonic() > deadline:
            logs = "\n".join(server.tail() for server in servers)
            pytest.fail(f"waited {seconds} s for {what}{last_error}\n{logs}")
        time.sleep(pause)
        pause = min(pause * 1.15, 1.0)


def answers(url):
    """Whether a GET succeeds."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(url, timeout=30):
            return True
    except OSError:
        return False
