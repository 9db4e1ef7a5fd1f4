"""A metrics source from outside the package: the example in the docs."""

import re
import time
from pathlib import Path

import pytest
from fastapi.testclient import TestClient

from rollwatch.admin.doctor import examine
from rollwatch.errors import InputError
from rollwatch.lake.revisions import open_lake
from rollwatch.service.app import create_app
from rollwatch.settings import Settings
from rollwatch.sources.catalog import open_source
from rollwatch.steps.inputs import from_source
from rollwatch.testing.sources import check_source

DOCS = Path(__file__).parents[2] / "docs/guides/extending.md"
OWN = {"services": ["shop"], "slow_revision": "v2", "history_days": 1}


@pytest.fixture
def settings(install_package, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", DOCS.read_text(encoding="utf-8"), re.DOTALL)
    code = next(one for one in blocks if "class ToySource" in one)
    install_package("toy_source", code, "[rollwatch.sources]\ntoy = toy_source:ToySource\n")
    return Settings(home=tmp_path / "home").changed(sources={"toy": OWN})


def test_it_keeps_the_contract(settings):
    with open_source(settings) as source:
        check_source(source, "shop", 1000, 1100, {"revision": "v2"})


@pytest.mark.parametrize(("revision", "verdict"), [("v1", "healthy"), ("v2", "rollback")])
def test_a_rollout_is_judged_on_its_metrics(settings, revision, verdict):
    start = int(time.time()) - 1200
    body = {"services": ["shop"], "start": start, "step_seconds": 60}
    with TestClient(create_app(settings)) as client:
        said = client.put("/v1/deployments/d", json=body | {"scope": {"revision": revision}}).json()
        deadline = time.monotonic() + 120
        while said["steps"] == 0 and time.monotonic() < deadline:
            time.sleep(0.1)
            said = client.get("/v1/deployments/d").json()
        assert said["verdict"] == verdict
        pushed = client.post("/v1/deployments/d/observations", json={"points": []})
        assert "gets its points from Toy" in pushed.json()["detail"]


def test_ingest_and_doctor_use_it(settings):
    assert from_source(settings, None)["points_added"] > 1400
    assert open_lake(settings).frame("shop").metrics == ("latency_ms",)
    assert [one.status for one in examine(settings) if one.check == "toy"] == ["ok"]


def test_its_settings_are_checked(settings):
    with pytest.raises(InputError, match=r"sources\.toy\.slow: there is no such setting"):
        open_source(settings.changed(sources={"toy": {"slow": 1}}))
    both = settings.changed(prometheus={"url": "http://127.0.0.1:1"})
    assert list(both.source_sections) == ["prometheus", "toy"]
    with pytest.raises(InputError, match="no source called 'tyo'"):
        open_source(Settings().changed(sources={"tyo": {}}))
