"""Real PostgreSQL and a real S3 server. Each starts once per test process, on first use."""

import json
import os
import pwd
import signal
import subprocess
import tempfile
import uuid
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.servers import answers, free_port, program, running, wait_for


class Postgres:
    def __init__(self, port, start):
        self.port, self._start, self.pid = port, start, start()

    @contextmanager
    def killed(self):
        """It starts again after the block, and recovers from its log."""
        import psutil

        family = [psutil.Process(self.pid), *psutil.Process(self.pid).children()]
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        psutil.wait_procs(family, 10)
        yield
        self.pid = self._start()

    def execute(self, statement):
        import psycopg

        address = f"postgresql://rollwatch@127.0.0.1:{self.port}/postgres"
        with psycopg.connect(address, autocommit=True) as connection:
            connection.execute(statement)

    @contextmanager
    def database(self):
        """The SQLAlchemy address of an empty database, which is dropped after the block."""
        name = f"test_{uuid.uuid4().hex[:12]}"
        self.execute(f"CREATE DATABASE {name}")
        try:
            yield f"postgresql+psycopg://rollwatch@127.0.0.1:{self.port}/{name}"
        finally:
            self.execute(f"DROP DATABASE {name} WITH (FORCE)")


def _unprivileged(folder):
    """Options for a process that must not be root, which is given the folder."""
    if os.geteuid() != 0:
        return {"cwd": folder}
    nobody = pwd.getpwnam("nobody")
    os.chown(folder, nobody.pw_uid, nobody.pw_gid)
    return {"cwd": folder, "user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


@contextmanager
def postgres_server(log):
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
    programs = Path(program("initdb", *debian)).resolve().parent
    port = free_port()
    # Not under pytest's own folder, which only its owner may enter.
    with tempfile.TemporaryDirectory(prefix="rollwatch-postgres-") as folder, ExitStack() as stack:
        options = _unprivileged(folder)
        create = [programs / "initdb", "-D", "data", "-U", "rollwatch", "-A", "trust", "--no-sync"]
        subprocess.check_output([*create, "-E", "UTF8", "--locale=C"], **options)
        command = [programs / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", port, "-F"]
        command += ["-c", "unix_socket_directories=", "-c", "max_connections=200"]
        ready = [programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)]

        def start():
            server = stack.enter_context(running(command, log, stop=signal.SIGQUIT, **options))
            wait_for(lambda: subprocess.call(ready) == 0, "PostgreSQL", servers=[server])
            return server.process.pid

        yield Postgres(port, start)


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    pytest.importorskip("psycopg")
    with postgres_server(tmp_path_factory.mktemp("postgres") / "log") as server:
        yield server


@pytest.fixture
def postgres_url(postgres):
    with postgres.database() as address:
        yield address


@dataclass(frozen=True)
class Bucket:
    endpoint: str
    name: str

    @property
    def address(self):
        return f"s3://{self.name}"


class S3:
    def __init__(self, endpoint):
        import boto3

        self.endpoint = endpoint
        self.client = boto3.client("s3", endpoint_url=endpoint)

    def bucket(self):
        """A new, empty bucket."""
        name = f"test-{uuid.uuid4().hex[:12]}"
        self.client.create_bucket(Bucket=name)
        return Bucket(self.endpoint, name)

    def takes_writes(self):
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            return self.client.put_object(Bucket=self.bucket().name, Key="a", Body=bytes(4096))
        except (BotoCoreError, ClientError):
            return False


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    pytest.importorskip("boto3")
    folder = tmp_path_factory.mktemp("s3")
    keys = {
        "accessKey": os.environ["AWS_ACCESS_KEY_ID"],
        "secretKey": os.environ["AWS_SECRET_ACCESS_KEY"],
    }
    identity = {"name": "tests", "credentials": [keys], "actions": ["Admin"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    # By default each new bucket is given seven volumes, which takes over a second.
    (folder / "master.toml").write_text("[master.volume_growth]\ncopy_1 = 1\n")
    ports = {
        f"{part}.{kind}": free_port()
        for part in ("master", "volume", "filer", "s3")
        for kind in ("port", "port.grpc")
    }
    command = [
        *(program("weed"), "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"),
        *("-master.telemetry=false", "-master.volumeSizeLimitMB=256"),
        *("-volume.max=2000", "-volume.minFreeSpace=100MiB", "-filer.localSocket=filer.sock"),
        *("-s3", "-s3.config=s3.json", "-s3.port.iceberg=0", "-s3.localSocket=s3.sock"),
        *(f"-{name}={port}" for name, port in ports.items()),
    ]
    endpoint = f"http://127.0.0.1:{ports['s3.port']}"
    with running(command, folder / "log", stop=signal.SIGKILL, cwd=folder) as server:
        wait_for(lambda: answers(f"{endpoint}/healthz"), "the S3 server", servers=[server])
        store = S3(endpoint)
        wait_for(store.takes_writes, "the S3 server to take writes", servers=[server])
        yield store
    for port in ports.values():
        for leftover in Path("/tmp").glob(f"seaweedfs-*-grpc-{port}.sock"):
            leftover.unlink()


@pytest.fixture
def s3_bucket(s3):
    return s3.bucket()
