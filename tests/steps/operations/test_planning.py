"""What a retraining run leaves out, and how its parameters reach the steps."""

from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from rollwatch.core.records import Label
from rollwatch.errors import InputError
from rollwatch.lake import snapshots
from rollwatch.registry.ledger import Ledger
from rollwatch.settings import Settings
from rollwatch.steps.operations.planning import plan_retraining
from rollwatch.steps.operations.pod import run_in_pod
from rollwatch.steps.operations.request import Request
from rollwatch.steps.operations.tasks import NothingToDo, time_of
from rollwatch.store.database import open_database

ANY = Request("a-run")


def latest_of(settings):
    return snapshots.open_snapshot(snapshots.latest(settings), settings)


def test_with_no_snapshot_it_skips(tmp_path):
    with pytest.raises(NothingToDo, match="no snapshot"):
        plan_retraining(Settings(home=tmp_path), ANY)


def test_with_nothing_new_it_skips_unless_forced(home):
    with pytest.raises(NothingToDo, match=r"model: nothing new.*detector: nothing new"):
        plan_retraining(home.settings, replace(ANY, device="cpu"))
    plan = plan_retraining(home.settings, ANY, force=True)
    assert (plan.skipped, plan.request.data_version) == ({}, snapshots.latest(home.settings))
    off = home.settings.changed(detector={"enabled": False})
    assert set(plan_retraining(off, ANY, force=True).skipped) == {"detector"}


@pytest.mark.parametrize("choice", [{"label_set": "hard"}, {"model": "rule"}])
def test_another_model_or_label_set_is_new_for_the_model_alone(home, choice):
    assert set(plan_retraining(home.settings, replace(ANY, **choice)).skipped) == {"detector"}


@pytest.mark.parametrize(
    ("change", "skipped"),
    [
        ({"decision": {"metrics": {"queue": {"kind": "latency"}}}}, {"detector"}),
        ({"detector": {"masked": {"*": ["cpu"]}}, "retention": {"served_days": 9}}, {"model"}),
        ({"seed": 1}, set()),
    ],
)
def test_a_changed_setting_is_new_for_what_it_shapes(home, change, skipped):
    assert set(plan_retraining(home.settings.changed(**change), ANY).skipped) == skipped


def test_a_new_label_is_new_and_an_older_snapshot_can_be_named(home):
    old = latest_of(home.settings)
    labels = (*old.labels, Label(old.deployments[0].id, "another", 0))
    new = snapshots.take(replace(old, labels=labels), home.settings)
    plan = plan_retraining(home.settings, ANY)
    assert (plan.skipped, plan.request.data_version) == ({}, new)
    pinned = plan_retraining(home.settings, replace(ANY, data_version=old.version[:8]), force=True)
    assert pinned.request.data_version == old.version
    for pasted, meant in ((f" {old.version}\t ", old.version), ("latest ", new), (" ", new)):
        plan = plan_retraining(home.settings, replace(ANY, data_version=pasted), force=True)
        assert plan.request.data_version == meant


@pytest.mark.parametrize("provisional", [False, True])
def test_more_metrics_alone_are_new_only_for_what_learns_from_them(home, provisional):
    with open_database(home.settings) as database, database.write() as connection:
        Ledger(connection, "model").change({"number": 1}, provisional=provisional)
    old = latest_of(home.settings)

    def a_step_longer(service):
        frame = old.frame(service)
        return replace(frame, values=frame.values[:, [*range(frame.values.shape[1]), -1]])

    snapshots.take(replace(old, frame=a_step_longer), home.settings)
    skipped = plan_retraining(home.settings, ANY).skipped
    assert set(skipped) == (set() if provisional else {"model"})


@pytest.mark.parametrize("choice", [{"model": "misspelt"}, {"data_version": "0" * 32}])
def test_a_wrong_parameter_fails_before_any_step(home, choice):
    with pytest.raises(InputError, match=next(iter(choice.values()))):
        plan_retraining(home.settings, replace(ANY, **choice))


def test_a_request_overrules_only_what_it_names():
    settings = Settings(model={"name": "rule"}, gates={"auto_promote": True})
    assert replace(ANY, model="", label_set="").applied_to(settings) == settings
    applied = replace(ANY, device="cuda", label_set="hard", leave_to_review=True).applied_to(
        settings
    )
    assert (applied.model.name, applied.model.device, applied.labels.set) == (
        "rule",
        "cuda",
        "hard",
    )
    assert not applied.gates.auto_promote


def test_time_comes_from_the_runs_interval():
    end, due = (datetime.fromtimestamp(seconds, UTC) for seconds in (3600, 9000))
    assert time_of(SimpleNamespace(data_interval_end=end, run_after=due)) == 3600
    assert time_of(SimpleNamespace(data_interval_end=None, run_after=due)) == 9000


def test_a_pod_refuses_stores_that_would_vanish_with_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ROLLWATCH_STORES__LAKE", str(tmp_path / "lake"))
    artifact = SimpleNamespace(path=str(tmp_path / "output"), metadata={})
    with pytest.raises(InputError, match=r"^stores\.snapshots, .*stores\.registry"):
        run_in_pod("ingest", ANY, artifact, artifact)
    assert not list(tmp_path.iterdir())


def test_another_budget_is_something_new_and_one_kind_can_be_asked_for(home):
    assert set(plan_retraining(home.settings, replace(ANY, budget=0.01)).skipped) == {"detector"}
    plan = plan_retraining(home.settings, ANY, force=True, only="detector")
    assert plan.skipped == {"model": "only a detector was asked for"}
