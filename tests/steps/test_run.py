"""`rollwatch run` on datasets as users have them."""

import csv
import random
import shutil

import pytest

from rollwatch.core.files import read_json
from rollwatch.detectors import fitting
from rollwatch.errors import TooLittleDataError
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.registry.records import EVALUATION
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.steps.graph import STEPS


def rewrite(path, change):
    with path.open() as file:
        rows = change(list(csv.DictReader(file)))
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def shuffled(rows):
    ids = sorted({row["deployment_id"] for row in rows})
    others = dict(zip(ids, random.Random(0).sample(ids, len(ids)), strict=True))
    return [row | {"deployment_id": others[row["deployment_id"]]} for row in rows]


def gate_results(run):
    return {gate["name"]: gate["result"] for gate in run["model"]["gates"]}


def test_the_manifest_chains_each_steps_input_to_its_parents_output(trained_home):
    [path] = trained_home.home.glob("runs/*/manifest.json")
    manifest = read_json(path)
    assert (manifest["status"], manifest["seed"]) == ("finished", 0)
    assert manifest["settings"]["labels"]["set"] == "agreed"
    assert {"stores", "service"}.isdisjoint(manifest["settings"])
    assert len(manifest["code"]["source_sha256"]) == 64
    steps = manifest["steps"]
    for step in STEPS[1:]:
        [parent] = step.needs
        given = manifest["data_version"] if parent == "snapshot" else steps[parent]["output_hash"]
        assert steps[step.name]["input_hash"] == given
        assert steps[step.name]["seconds"] > 0
    with Registry(trained_home.settings) as registry:
        champion = registry.champion()
        assert champion.data_version == manifest["data_version"]
        assert registry.artifacts.exists(champion.lineage["data_docs"])


def test_a_run_repeats_on_an_exact_data_version_whatever_came_since(
    rollwatch, home, data, no_detector, tmp_path
):
    first = rollwatch("models", "show", "--home", home.home, "--json").json
    rewrite(data / "labels.csv", lambda rows: [row | {"score": 0} for row in rows[:5]] + rows[5:])
    rewrite(data / "metrics" / "cart.csv", lambda rows: [row | {"restarts": 1} for row in rows])
    for step in ("ingest", "validate", "label", "snapshot"):
        words = ("--step", step, "--run-id", "later", "--data", data, "--json")
        later = rollwatch("run", "--home", home.home, *words).json
    assert later["details"]["data_version"] != first["data_version"]
    version = first["data_version"][:10]
    again = rollwatch("run", "--home", home.home, "--data-version", version, "--json").json
    assert again["model"]["status"] == "waiting"
    with Registry(home.settings) as registry:
        old, new = registry.versions()
        assert new.checksum == old.checksum
        evaluations = [registry.document(one, EVALUATION) for one in (old, new)]
    assert evaluations[0] == evaluations[1]
    # With no feature cache, and by the record alone.
    said = rollwatch("models", "reproduce", 1, "--home", home.home, "--out", "again")
    assert (said.status, said.out.startswith("Identical: model version 1")) == (0, True)
    assert read_json(tmp_path / "again" / EVALUATION) == evaluations[0]


def test_auto_promote_needs_enough_faults_and_never_brings_back_a_reverted_bundle(
    rollwatch, home, monkeypatch, no_detector, quick_runs
):
    def run(min_faults):
        monkeypatch.setenv("ROLLWATCH_GATES__MIN_FAULTS", str(min_faults))
        words = ("--data-version", "latest", "--model", "lightgbm", "--auto-promote", "--json")
        return rollwatch("run", "--home", home.home, *words).json

    few = run(min_faults=500)
    assert (few["model"]["status"], gate_results(few)["cost_against_champion"]) == (
        "waiting",
        "undecided",
    )
    assert run(min_faults=2)["champion"]["model"] == 3
    assert rollwatch("models", "revert", "--home", home.home).status == 0
    again = run(min_faults=2)
    assert (again["model"]["outcome"], again["model"]["status"]) == ("passed", "waiting")


@pytest.mark.parametrize("model", ["default", "lightgbm"])
def test_shuffled_training_labels_never_put_a_worse_judge_in_service(
    rollwatch, home, data, no_detector, quick_runs, model
):
    deployments = open_snapshot(latest(home.settings), home.settings).deployments
    train = {one.id for one in deployments if one.split == "train"}

    def in_train_only(rows):
        held_out = [row for row in rows if row["deployment_id"] not in train]
        return held_out + shuffled([row for row in rows if row["deployment_id"] in train])

    rewrite(data / "labels.csv", in_train_only)
    shutil.rmtree(home.home / "lake")
    words = ("--data", data, "--model", model, "--auto-promote", "--json")
    run = rollwatch("run", "--home", home.home, *words).json
    with Registry(home.settings) as registry:
        cases = registry.document(registry.find(2), EVALUATION)["cases"]
    prices = {("faulty", False): 3, ("healthy", True): 1}
    own, built_in = (
        sum(prices.get((one["kind"], one[judge] == "rollback"), 0) for one in cases)
        for judge in ("verdict", "built_in")
    )
    assert len(cases) > 20 and (own <= built_in or run["champion"]["model"] == 1)


@pytest.mark.parametrize("absent", [["labels"], ["labels", "incidents", "deployments"]])
def test_a_dataset_without_labels_ends_with_provisional_champions(
    rollwatch, empty_home, data, quick_runs, absent
):
    for name in absent:
        (data / f"{name}.csv").unlink()
    run = rollwatch("run", "--home", empty_home, "--data", data, "--json").json
    assert run["champion"] == {"model": 1, "detector": 1}
    assert set(gate_results(run).values()) == {"passed"}
    assert {"gross_faults", "cost_against_built_in"} <= set(gate_results(run))
    assert ("alarm_rate" in gate_results(run)) == ("deployments" not in absent)
    with Registry(Settings(home=empty_home)) as registry:
        assert registry.champion().provisional
        assert registry.champion("detector").provisional == ("incidents" in absent)


def test_until_trains_on_the_past_and_a_detector_that_cannot_train_says_why(
    rollwatch, empty_home, trained_home, monkeypatch, no_networks, quick_runs
):
    def too_little(*_, **__):
        raise TooLittleDataError("there are only 12 steps")

    monkeypatch.setattr(fitting, "fit_and_validate", too_little)
    whole = open_snapshot(latest(trained_home.settings), trained_home.settings).deployments
    until = sorted(one.end for one in whole)[len(whole) * 3 // 4]
    said = rollwatch("run", "--home", empty_home, "--data", trained_home.data, "--until", until)
    assert "is the champion" in said.out
    assert "No detector could be trained: there are only 12 steps." in said.out
    settings = Settings(home=empty_home)
    assert max(one.end for one in open_snapshot(latest(settings), settings).deployments) == until


def latest(settings):
    with Registry(settings) as registry:
        return registry.champion().data_version


def test_a_detector_that_fails_its_gates_leaves_the_model_serving(
    rollwatch, empty_home, trained_home, monkeypatch, no_networks, quick_runs
):
    monkeypatch.setenv("ROLLWATCH_GATES__DETECTOR_MIN_RANGE_F1", "1")
    run = rollwatch("run", "--home", empty_home, "--data", trained_home.data, "--json").json
    assert run["champion"] == {"model": 1, "detector": None}
    said = run["steps"][-1]["summary"]
    assert "refused by the gates, so there is still no champion detector. Finds incidents:" in said


def test_a_bad_dataset_stops_the_run_and_keeps_its_data_docs(rollwatch, home, data):
    rewrite(
        data / "labels.csv",
        lambda rows: [r | {"deployment_id": f"x{n}"} for n, r in enumerate(rows)],
    )
    said = rollwatch("run", "--home", home.home, "--data", data)
    assert (said.status, said.out) == (2, "")
    assert any(str(page) in said.err for page in home.home.glob("artifacts/data-docs/*/index.html"))
    with Registry(home.settings) as registry:
        assert [version.status for version in registry.versions()] == ["champion"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "there is no data yet"),
        (("--data", "nowhere"), "nowhere"),
        (("--data", "nowhere.dvc"), "nowhere.dvc"),
        (("--data-version", "abc"), "abc"),
        (("--data-version", "latest"), "there is no data version yet"),
        (("--data-version", "abc", "--data", "."), "do not apply"),
        (("--until", "soon"), "soon"),
        (("--step", "train"), "go together"),
        (("--model", "oracle"), "oracle"),
    ],
)
def test_a_mistake_gets_one_message(rollwatch, words, message):
    said = rollwatch("run", *words)
    assert said.status == 2
    assert message in said.err.splitlines()[-1]
