from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, ServiceFrame
from rollwatch.decision.session import Session
from rollwatch.evaluation import gross
from rollwatch.registry.gates import gross_gate
from rollwatch.settings import Settings
from tests.support.scorers import Constant, always

LEVELS = {
    "cpu": 2.0,
    "error_rate": 0.001,
    "latency_ms": 80,
    "orders_total_rate": 50,
    "requests": 900,
}
FIRST, STEPS = 28_401_120, 700


class Blind(Constant):
    """Sure that all is well, as long as one series is the one that has moved most."""

    def score(self, pooled):
        size = np.nan_to_num(pooled.values[:, :, pooled.columns.index("size_max")])
        looks_away = [pooled.series[row] == self.value for row in size.argmax(axis=1)]
        return np.where(looks_away, 1e-12, 0.5)


@pytest.fixture(scope="module")
def fleet():
    rng, levels = np.random.default_rng(0), np.array([*LEVELS.values()])[:, None]
    frames = [
        ServiceFrame(
            name, (*LEVELS,), FIRST, 60, levels * rng.normal(1, 0.02, (len(LEVELS), STEPS))
        )
        for name in ("cart", "search")
    ]
    # The newest rollout of search was harmful, though nobody has said so.
    frames[1].values[2, 660:] *= 20
    deployments = [
        Deployment(f"{one.service}-{at}", (one.service,), (FIRST + at) * 60, (FIRST + at + 25) * 60)
        for one in frames
        for at in (600, 660)
    ]
    return Dataset.of(frames, deployments=deployments)


@pytest.mark.parametrize("key", [("search", "latency_ms"), ("cart", "cpu")])
def test_a_model_that_is_blind_on_one_series_is_refused_by_name(fleet, key):
    gate = gross_gate(gross.probe(replace(always(0.5), model=Blind(key)), fleet, {}, Settings()))
    assert (gate.result, gate.value) == ("failed", 1)
    assert gate.note.endswith(f"in {key[1]} of {key[0]}")


def test_every_judged_series_is_tried_up_to_a_bound(fleet, monkeypatch):
    found = gross.probe(always(0.5), fleet, {}, Settings())
    assert (found.tried, found.left_out, gross_gate(found).result) == (8, 0, "passed")
    monkeypatch.setattr(gross, "MOST_SERIES", 4)
    monkeypatch.setattr(gross, "FEWEST_OF_A_SERVICE", 1)
    found = gross.probe(always(0.5), fleet, {}, Settings())
    assert (found.tried, found.left_out) == (4, 4)
    assert "4 series were not tried" in gross_gate(found).note


@pytest.mark.parametrize(("rule", "expected"), [({}, ()), ({"bad": "both"}, (("cart", "m7"),))])
def test_a_model_may_learn_which_way_is_bad_only_where_nobody_has_said(rule, expected, monkeypatch):
    def update(session, live, control):
        """The model stops a rise, and the built-in judge any change."""
        stops = session.assessment.judged_by == "rule" or live.mean() > 100
        return replace(session.assessment, verdict="rollback" if stops else "healthy")

    monkeypatch.setattr(Session, "update", update)
    values = np.random.default_rng(0).normal(100, 2, (1, STEPS))
    dataset = Dataset.of(
        [ServiceFrame("cart", ("m7",), FIRST, 60, values)],
        deployments=[Deployment("d", ("cart",), (FIRST + 600) * 60, (FIRST + 625) * 60)],
    )
    settings = Settings().changed(decision={"metrics": {"m7": rule} if rule else {}})
    found = gross.probe(always(0.01), dataset, {}, settings)
    assert (found.tried, found.passed) == (1, expected)
