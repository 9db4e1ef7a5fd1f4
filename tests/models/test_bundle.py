from dataclasses import replace

import numpy as np
import pytest

from rollwatch.errors import FormatError
from rollwatch.models import bundle as bundles
from rollwatch.models.bundle import save_bundle
from rollwatch.models.methods.semiad.earlier.members import Members, Weights
from rollwatch.training.stacking import load_bundle
from tests.support.rollouts import default_bundle


@pytest.fixture
def folder(tmp_path):
    save_bundle(default_bundle(), tmp_path / "bundle")
    return tmp_path / "bundle"


def test_a_bundle_holds_no_code(folder):
    suffixes = {path.suffix for path in folder.rglob("*") if path.is_file()}
    assert suffixes == {".json", ".txt", ".safetensors"}


@pytest.mark.parametrize("name", ["manifest.json", "seen.json", "model/trees-0.txt"])
@pytest.mark.parametrize("damage", ["changed", "cut short", "missing"])
def test_a_damaged_file_is_refused_by_name(folder, name, damage):
    path = folder / name
    text = path.read_text()
    path.unlink()
    if damage != "missing":
        path.write_text(text.replace("5", "6") if damage == "changed" else text[:40])
    with pytest.raises(FormatError, match=name):
        load_bundle(folder)


def test_a_newer_format_is_refused(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(bundles, "FORMAT_VERSION", 99)
        save_bundle(default_bundle(), folder)
    with pytest.raises(FormatError, match=r"format 99.*Upgrade"):
        load_bundle(folder)


def test_newer_features_are_refused(folder):
    bundle = default_bundle()
    save_bundle(replace(bundle, spec=bundle.spec.model_copy(update={"version": 99})), folder)
    with pytest.raises(FormatError, match="features of version 99"):
        load_bundle(folder)


def test_coarser_steps_and_changed_definitions_are_named():
    bundle = replace(default_bundle(), definitions={"cpu": "avg(cpu)"})
    assert bundle.mismatches(15, {"cpu": "avg(cpu)", "new": "x"}) == []
    changed, coarser = bundle.mismatches(300, {"cpu": "sum(cpu)"})
    assert "cpu is now defined as 'sum(cpu)'" in changed
    assert "300 s" in coarser


def test_a_bundle_keeps_the_weights_that_it_was_fitted_with(tmp_path):
    members = Members(np.ones(3), None, np.arange(2), None, 0.1, 0.5)
    tuned = replace(members, weights=Weights(injected=1.0, certainty=2.0))
    content = tuned.save(tmp_path)
    assert Members.load(tmp_path, content).weights == tuned.weights
    del content["weights"]
    assert Members.load(tmp_path, content).weights == Weights(1 / 6, 8.0, 0.01, 0.6)
