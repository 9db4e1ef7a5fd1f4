"""A version's record: training from it again, exporting it, and holding plug-ins to it."""

import ast
import csv
import hashlib
import io
import json
import shutil
import sys
import zipfile
from types import SimpleNamespace

import pytest

from rollwatch.core.memory import Span
from rollwatch.errors import FormatError
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.registry.differences import differences
from rollwatch.registry.registry import Registry
from rollwatch.service.champions import Champions
from rollwatch.settings import load_settings
from rollwatch.steps.manifest import chosen_settings
from rollwatch.steps.operations import candidates, tasks
from rollwatch.steps.operations.planning import plan_retraining
from rollwatch.steps.operations.request import Request
from rollwatch.steps.runner import run_pipeline
from rollwatch.steps.slate import models, training
from rollwatch.store import answers, strikes
from rollwatch.store.database import open_database
from rollwatch.testing.models import check_model
from tests.releases.keep_home import HOMES
from tests.releases.surface import recorded
from tests.support.homes import train_and_register_detector
from tests.support.plugin_fixtures import example_in_guide, installed_in

POINTS = "[rollwatch.models]\nworst-series = guide_models:WorstSeries\n"
SETTINGS = """
seed = 3
[model]
name = "worst-series"
[detector]
slate = ["pca", "mahalanobis"]
[evaluation]
max_injected = 5
max_unlabelled = 30
bootstrap_rounds = 20
[decision]
min_steps = 4
[decision.services.cart]
warmup_steps = 1
[loki]
url = "http://127.0.0.1:9/hush-address"
username = "hush-user"
password = "hush-password"
[links]
logs = "https://logs.example/hush-path"
"""


@pytest.fixture(scope="module")
def trained(trained_home, tmp_path_factory):
    """Version 2 of both kinds, from the guide's model. The home has changed since."""
    folder = tmp_path_factory.mktemp("recorded")
    home, config = trained_home.copy(folder / "home"), folder / "settings.toml"
    config.write_text(SETTINGS)
    settings = load_settings(config, home.home)
    with Registry(settings) as registry, pytest.MonkeyPatch.context() as patch:
        installed_in(folder, patch, "guide_models", example_in_guide("WorstSeries"), POINTS)
        first = open_snapshot(registry.champion().data_version, settings).deployments[0]
        span, db = Span(first.services[0], first.start, first.end), registry.database
        strikes.strike(db, span, first.id, "dana", "it leaked")
        answers.give(db, settings.decision, "", "restarts", "never", "dana", "")
        run_pipeline(settings, data_version="latest")
        strikes.restore(db, span, "dana", "it did not")
        answers.give(db, settings.decision, "", "restarts", None, "dana", "")
        registry.promote(2, against=1, by="dana", why="=it is simple", force=True)
    return SimpleNamespace(home=home, struck=span)


@pytest.fixture
def plugin(install_package):
    """The file of the guide's model, installed in another place than it was trained from."""
    info = install_package("guide_models", example_in_guide("WorstSeries"), POINTS)
    return info.with_name("guide_models.py")


@pytest.fixture
def models_of(rollwatch, trained):
    return lambda *words: rollwatch("models", *words, "--home", trained.home.home)


def test_the_guides_model_needs_only_public_names_and_keeps_the_contract(plugin):
    imports = (x for x in ast.walk(ast.parse(plugin.read_text())) if isinstance(x, ast.ImportFrom))
    ours = [one for one in imports if one.module.startswith("rollwatch")]
    names = {f"python {one.module}.{name.name}" for one in ours for name in one.names}
    assert "python rollwatch.models.base.pool" in names <= recorded()
    check_model("worst-series")


def test_an_export_trains_identical_bundles_in_a_fresh_home(
    rollwatch, models_of, trained, plugin, tmp_path, monkeypatch
):
    for kind in ("model", "detector"):
        assert models_of("export", 2, "--kind", kind, "--with-data", "--out", kind).status == 0
    fit, struck = models.train_model, []
    monkeypatch.setattr(models, "train_model", lambda *x: struck.append(x[0].struck) or fit(*x))
    monkeypatch.setenv("ROLLWATCH_SEED", "8")
    for kind in ("model", "detector"):
        said = rollwatch("models", "reproduce", "--from", kind, "--out", f"{kind}-2", "--json").json
        assert (said["identical"], said["kind"], said["version"]) == (True, kind, 2)
        assert said["differences"] == said["figures"] == said["circumstances"] == []
        with zipfile.ZipFile(kind) as first:
            again = tmp_path / f"{kind}-2" / "bundle"
            for file in filter(lambda path: path.is_file(), again.rglob("*")):
                assert file.read_bytes() == first.read(f"bundle/{file.relative_to(again)}")
    assert struck == [(trained.struck,)]
    assert not (tmp_path / ".rollwatch").exists()


def test_an_export_holds_what_an_auditor_needs_and_no_secret(models_of, trained, tmp_path):
    assert "without its data" in models_of("export", "--out", "audit.zip").out
    with zipfile.ZipFile(tmp_path / "audit.zip") as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    sums = dict(line.split("  ")[::-1] for line in files.pop("SHA256SUMS").decode().splitlines())
    assert sums == {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    assert {"evaluation.json", "report.html", "bundle/model/weights.json"} <= set(files)
    assert not [name for name in files if name.startswith("snapshots") or b"hush" in files[name]]
    version, record, data = (json.loads(files[f"{x}.json"]) for x in ("version", "record", "data"))
    assert version["checksum"] == sums["bundle/manifest.json"]
    assert data["data_version"] == version["data_version"] and "manifest.json" in data["md5"]
    [plugin] = record["training"]["plugins"]
    assert (plugin["package"], plugin["version"]) == ("guide_models", "1.0")
    assert version["lineage"]["plugins"] == [plugin]
    given = record["training"]["settings"]
    assert given["detector"] == {"slate": ["pca", "mahalanobis"]} and "melody" not in given
    assert given["decision"]["metrics"] == {"restarts": {"bad": "never", "answered_by": "dana"}}
    (tmp_path / "settings.toml").write_bytes(files["settings.toml"])
    again = load_settings(tmp_path / "settings.toml")
    assert again.model_dump(mode="json", exclude_unset=True, exclude={"home"}) == given
    gates, decisions = (
        list(csv.DictReader(io.StringIO(files[f"{x}.csv"].decode())))
        for x in ("gates", "decisions")
    )
    assert [one["name"] for one in gates] == [one["name"] for one in version["review"]["gates"]]
    assert [one["action"] for one in decisions] == ["register", "gate", "promote"]
    assert decisions[-1]["by"] == "dana" and "it is simple" in decisions[-1]["why"]
    assert not decisions[-1]["why"].startswith("=")


def test_an_export_that_was_changed_is_refused(rollwatch, models_of, tmp_path):
    models_of("export", "--kind", "detector", "--out", "first.zip")
    with zipfile.ZipFile("first.zip") as first, zipfile.ZipFile("edited.zip", "w") as edited:
        for name in first.namelist():
            edited.writestr(name, first.read(name).replace(b"pipeline", b"somebody"))
    (tmp_path / "cut.zip").write_bytes((tmp_path / "first.zip").read_bytes()[:500])
    for file, message in [
        ("edited.zip", "is not as SHA256SUMS lists it"),
        ("cut.zip", "no whole export"),
        ("first.zip", "there is no data version"),
    ]:
        said = rollwatch("models", "reproduce", "--from", file)
        assert (said.status, message in said.err) == (2, True)
    assert "exists already" in models_of("export", "--out", "first.zip").err
    assert "name no other" in models_of("reproduce", 1, "--from", "first.zip").err


def test_other_plugin_code_is_refused_by_name_wherever_it_would_score(rollwatch, trained, plugin):
    settings, code = trained.home.settings, plugin.read_text()
    plugin.write_text(code.replace("- self.bias", "+ self.bias"))
    words = ("--data", trained.home.data, "--home", settings.home, "--out", "verdicts.csv")
    said = rollwatch("score", *words)
    refusal = "trained with the model 'worst-series' from guide_models 1.0 (hash"
    assert (said.status, refusal in said.err, "guide_models" in sys.modules) == (2, True, False)
    with Registry(settings) as registry:
        (service := Champions(registry, settings.decision)).start()
        assert service.version("model") == "1" and refusal in service.problems[0]
        assert "'worst-series'" in dict(differences(*registry.versions(), settings)[0])["Code"]
        plugin.write_text(code)
        assert registry.model(registry.champion()).name == "worst-series"
        plugin.write_text(f"{code}\n# Edited under a running process.\n")
        with pytest.raises(FormatError, match="has changed since this process imported it"):
            registry.model(registry.champion())
        shutil.rmtree(plugin.with_name("guide_models-1.0.dist-info"))
        with pytest.raises(FormatError, match=r"guide_models 1\.0 .* no installed package adds it"):
            registry.model(registry.champion())


def test_a_bundle_that_differs_is_told_with_what_and_why(rollwatch, home, install_package):
    points = "[rollwatch.detectors]\nscaled = scaled:Scaled\n"
    code = (
        "from rollwatch.detectors.methods.linear import Mahalanobis\n"
        "class Scaled(Mahalanobis):\n"
        "    def score(self, steps, adapted):\n"
        "        return 2 * super().score(steps, adapted)\n"
    )
    file = install_package("scaled", code, points).with_name("scaled.py")
    # Another model, so that there is always something to plan.
    settings = home.settings.changed(detector={"name": "scaled"}, model={"name": "rule"})
    train_and_register_detector(settings)
    tasks.run_task("gate_detector", Request("steps"), settings)
    assert "detector" in plan_retraining(settings, Request("next")).skipped
    file.write_text(code.replace("2 *", "30 *"))
    del sys.modules["scaled"]
    assert "detector" not in plan_retraining(settings, Request("next")).skipped
    said = rollwatch("models", "reproduce", 2, "--kind", "detector", "--home", home.home)
    assert (said.status, said.out.startswith("Not identical: detector version 2")) == (1, True)
    assert "threshold is " in said.out and "the detector 'scaled' is scaled 1.0 (hash" in said.out


def test_the_record_is_that_of_the_task_that_trained_though_the_settings_changed_later(
    rollwatch, home
):
    settings = home.settings.changed(detector={"slate": ["pca", "mahalanobis"], "smoothing": 0.1})
    with open_database(settings) as db:
        answers.give(db, settings.decision, "", "restarts", "never", "dana", "")
    request = Request("steps", data_version="latest")
    candidates.train("train_detector", "mahalanobis", request, settings)
    train_and_register_detector(settings.changed(detector={"smoothing": 0.6}), apart=True)
    with Registry(settings) as registry:
        record = registry.record(version := registry.find(2, "detector"))
    assert version.lineage["settings"]["detector.smoothing"] == 0.1
    assert "restarts" in record.training.settings["decision"]["metrics"]
    assert (list(record.failed), record.evaluation.settings["detector"]["smoothing"]) == (
        ["pca"],
        0.6,
    )
    assert (
        rollwatch("models", "reproduce", 2, "--kind", "detector", "--home", home.home).status == 0
    )


def test_a_repeat_has_the_recorded_threads_and_says_that_data_was_erased(
    rollwatch, home, monkeypatch
):
    train_and_register_detector(home.settings.changed(detector={"name": "mahalanobis"}))
    at, version = ("--home", home.home), (2, "--kind", "detector")
    assert rollwatch("forget", "--service", "cart", "--erase", *at).status == 0
    assert rollwatch("models", "export", *version, "--with-data", "--out", "v.zip", *at).status == 0
    train, threads = training.train_candidate, []
    monkeypatch.setattr(training, "train_candidate", lambda *x: threads.append(x[2]) or train(*x))
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    said = rollwatch("models", "reproduce", "--from", "v.zip")
    assert (said.status, threads) == (1, ["1"])
    assert (
        "the data version is " in said.out and "safetensors has values that differ by" in said.out
    )


def test_a_gate_that_training_reads_is_among_a_versions_settings(home):
    settings = home.settings.changed(gates={"missed_fault_cost": 9, "min_recall": 0.1})
    assert chosen_settings("model", settings) == {"gates.missed_fault_cost": 9}
    assert list(plan_retraining(settings, Request("next")).skipped) == ["detector"]


def test_a_version_of_the_last_release_is_exported_and_says_that_it_has_no_record(
    rollwatch, tmp_path
):
    assert rollwatch("restore", HOMES / "0.2.0.tar.gz", "--home", "kept").status == 0
    words = ("--home", "kept", "--with-data", "--out", "old.zip", "--json")
    files = rollwatch("models", "export", 2, *words).json["files"]
    assert {"bundle/manifest.json", "decisions.csv"} <= set(files) and "record.json" not in files
    said = rollwatch("models", "reproduce", 2, "--home", "kept")
    assert (said.status, "has no record to train from" in said.err) == (2, True)
