"""Every home that a release has made must open whole, and its bundles must keep their scores."""

import json

import pytest
from fastapi.testclient import TestClient

from rollwatch.cli.main import main
from rollwatch.service.app import create_app
from rollwatch.settings import Settings
from rollwatch.store import feedback
from tests.releases.keep_home import HOMES, contents, observe


@pytest.mark.parametrize(("release", "serving"), [("0.1.0", "1"), ("0.2.0", None)])
def test_an_old_home_opens_and_scores_as_it_did(release, serving, tmp_path):
    home, expected = tmp_path / "home", json.loads((HOMES / f"{release}.json").read_text())
    assert main(["restore", str(HOMES / f"{release}.tar.gz"), "--home", str(home)]) == 0
    assert main(["doctor", "--home", str(home)]) == 0
    assert contents(home) == {
        name: pytest.approx(values, rel=1e-4, abs=1e-6)
        for name, values in expected["contents"].items()
    }
    # However long ago the rollout was opened, it must not expire before it is looked at.
    settings = Settings(home=home).changed(service={"expire_seconds": 10**10})
    with TestClient(app := create_app(settings)) as client:
        verdict = observe(client, 3, 50)
        assert (verdict["steps"], verdict["model_version"]) == (4, serving)
        assert verdict["score"] == pytest.approx(expected["live_score"], rel=1e-4)
        assert [one.score for one in feedback.labels(app.state.engine.database)] == [1]
