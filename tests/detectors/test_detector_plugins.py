"""A user's own detector, added by an entry point."""

from dataclasses import replace

import pytest

from rollwatch.detectors.bundle import load_detector, save_detector
from rollwatch.detectors.catalog import DETECTORS
from rollwatch.detectors.fitting import fit_detector
from rollwatch.detectors.methods.ymir.bank import Bank
from rollwatch.detectors.methods.ymir.ensemble import Ymir
from rollwatch.errors import FormatError, InputError
from rollwatch.testing.detectors import check_detector
from rollwatch.testing.fleet import time_of, toy_dataset, toy_frame, toy_settings, with_fault
from tests.support.plugin_fixtures import example_in_guide

ENTRY_POINTS = """
[rollwatch.detectors]
largest-jump = my_detectors:LargestJump
default = my_detectors:LargestJump
missing = my_detectors:Missing
not-a-detector = pathlib:Path
"""


@pytest.fixture
def installed(install_package):
    """Installs the example from the docs as a package."""
    return install_package("my_detectors", example_in_guide("LargestJump"), ENTRY_POINTS)


def test_the_example_in_the_docs_trains_is_stored_and_names_the_metric(installed, tmp_path):
    assert "largest-jump" in DETECTORS.names()
    save_detector(fit_detector(toy_dataset(), toy_settings("largest-jump")), tmp_path / "bundle")
    frame = toy_frame("unseen", 1, ("x", "y", "z"))
    with_fault(frame, 700, rows=(1,))
    found = load_detector(tmp_path / "bundle").detect(frame, time_of(600), shares=True)
    assert found.alarms[100]
    assert found.shares[100].argmax() == 1

    (installed / "entry_points.txt").write_text("")
    with pytest.raises(FormatError, match=r"'largest-jump' from my_detectors .* no installed"):
        load_detector(tmp_path / "bundle")


def test_a_plugin_among_another_detectors_members_is_recorded_too(installed, tmp_path):
    bundle = fit_detector(toy_dataset(), toy_settings("largest-jump"))
    bank = Bank({"largest-jump": bundle.detector}, [1.0], [0.0], [1.0])
    save_detector(replace(bundle, name="ymir", detector=Ymir(bank, 0.95)), tmp_path / "bundle")
    assert load_detector(tmp_path / "bundle").name == "ymir"
    installed.with_name("my_detectors.py").write_text("")
    with pytest.raises(FormatError, match="'largest-jump' from my_detectors"):
        load_detector(tmp_path / "bundle")


def test_a_package_cannot_take_a_built_in_name(installed):
    assert DETECTORS.load("default").__name__ == "DefaultDetector"


@pytest.mark.parametrize(
    ("name", "message"), [("missing", "cannot be loaded"), ("not-a-detector", "not a subclass")]
)
def test_a_broken_entry_point_is_named(installed, name, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        DETECTORS.load(name)


def test_a_detector_that_gives_nan_is_stopped(installed, monkeypatch):
    bundle = fit_detector(toy_dataset(), toy_settings("largest-jump"))
    monkeypatch.setattr(
        bundle.detector, "score", lambda steps, _: steps.values[1:, 0] * float("nan")
    )
    with pytest.raises(InputError, match="LargestJump must give one finite score"):
        bundle.detect(toy_frame("unseen", 1), time_of(600))


def test_a_damaged_bundle_is_refused(tmp_path):
    save_detector(fit_detector(toy_dataset(), toy_settings("mahalanobis")), tmp_path / "bundle")
    (tmp_path / "bundle" / "detector" / "arrays.safetensors").write_bytes(b"")
    with pytest.raises(FormatError, match="safetensors is damaged"):
        load_detector(tmp_path / "bundle")


def test_the_shipped_checks_pass_the_example_and_catch_one_that_looks_ahead(installed, monkeypatch):
    check_detector("largest-jump")
    kind = DETECTORS.load("largest-jump")
    score = kind.score
    monkeypatch.setattr(kind, "score", lambda *given: (own := score(*given)) / (1 + own.max()))
    with pytest.raises(AssertionError, match="it looks ahead"):
        check_detector("largest-jump")
