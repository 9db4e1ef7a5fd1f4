"""The scoring service for tests: in this process, or as the real command on a free port."""

import json
import os
import sys
from contextlib import ExitStack
from dataclasses import dataclass

import pytest


@dataclass(frozen=True)
class Service:
    url: str
    server: object

    def kill(self):
        self.server.process.kill()
        self.server.process.wait()

    def stop(self):
        """Sends SIGTERM, and returns the exit status."""
        self.server.process.terminate()
        return self.server.process.wait(120)

    def log(self):
        return [json.loads(line) for line in self.server.log.read_text().splitlines()]


@pytest.fixture
def serve(tmp_path):
    """`serve(home, env={})` runs `rollwatch serve`, and returns once it is ready."""
    from tests.support.servers import answers, free_port, running, wait_for

    with ExitStack() as stack:

        def start(home, env=None):
            port = free_port()
            command = [sys.executable, "-m", "rollwatch", "serve", "--home", home, "--port", port]
            log = tmp_path / f"service-{port}.log"
            server = stack.enter_context(
                running(command, log, env=os.environ | (env or {}), cwd=tmp_path)
            )
            url = f"http://127.0.0.1:{port}"
            wait_for(lambda: answers(f"{url}/readyz"), "the service", 600, [server])
            return Service(url, server)

        yield start


@pytest.fixture
def replica(tmp_path):
    """`replica(settings=None, **changes)` starts the app here, and returns a client of it.

    Without settings, all replicas of a test share one empty home.
    """
    from fastapi.testclient import TestClient

    from rollwatch.service.app import create_app
    from rollwatch.settings import Settings

    with ExitStack() as stack:

        def start(settings=None, **changes):
            settings = settings or Settings(home=tmp_path / "home")
            # Eight jobs run at this pace, so a faster one slows the test more than its waits do.
            settings = settings.changed(service={"refresh_seconds": 0.15}).changed(**changes)
            return stack.enter_context(TestClient(create_app(settings)))

        yield start


@pytest.fixture(scope="session")
def judged(trained_home):
    """Two of the trained home's rollouts: its champion keeps `good`, and is slow to call `bad`."""
    from types import SimpleNamespace

    from rollwatch.decision.judge import Judge
    from rollwatch.registry.registry import Registry
    from rollwatch.sources.files.reader import read_dataset

    settings = trained_home.settings
    dataset = read_dataset(trained_home.data, settings)
    with Registry(settings) as registry:
        judge = Judge(registry.load(registry.champion()), settings.decision)
    rollouts = [dataset.rollout(deployment) for deployment in dataset.deployments[-90:]]
    rollouts = [each for each in rollouts if each.control is None]
    said = {rollout: judge.replay(rollout) for rollout in rollouts}
    good = [each for each in rollouts if said[each].verdict == "healthy" and said[each].score > 0]
    by_model = Judge(judge.bundle, trained_home.by_model.decision)
    return SimpleNamespace(
        good=min(good, key=lambda each: by_model.replay(each).score),
        bad=max(rollouts, key=lambda each: said[each].decided_step or 0),
    )
