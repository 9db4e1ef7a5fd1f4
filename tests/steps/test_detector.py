"""Only too little data may skip the detector's branch."""

import pytest

from rollwatch.errors import InputError
from rollwatch.steps.context import RunOptions
from rollwatch.steps.execute import run_step


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"detector": {"name": "divda"}}, "no detector called 'divda'"),
        ({"detector": {"name": "broken"}}, "cannot be loaded: division by zero"),
        ({"detector": {"name": "autoencoder"}, "model": {"device": "cuda"}}, "no GPU can be used"),
    ],
)
def test_a_mistake_fails_the_step(
    trained_home, tmp_path, install_package, monkeypatch, changes, message
):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    install_package("broken_one", "1 / 0", "[rollwatch.detectors]\nbroken = broken_one:Any\n")
    settings = trained_home.settings.changed(**changes)
    with pytest.raises(InputError, match=message):
        run_step("train_detector", {}, tmp_path / "out", settings, RunOptions("run"))
    assert not (tmp_path / "out").exists()
