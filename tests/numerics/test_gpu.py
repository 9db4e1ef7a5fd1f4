"""Drivers and cards that do not suit PyTorch. No GPU is used: the driver's calls are mocked."""

import os
import subprocess
from types import SimpleNamespace

import pytest
import torch

from rollwatch.admin.doctor import examine
from rollwatch.errors import InputError
from rollwatch.numerics import gpu, training
from rollwatch.settings import Settings
from rollwatch.steps.slate import candidate
from rollwatch.steps.slate.branch import Job

CODE = {
    None: [],
    "12.6": ["sm_50", "sm_60", "sm_70", "sm_75", "sm_80", "sm_86", "sm_90"],
    "13.0": ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120", "compute_120"],
}


@pytest.fixture
def machine(monkeypatch):
    """Mocks a build of PyTorch, a driver and a card. Lists the calls that would reach CUDA."""
    calls = []

    def mock(built, driver, card):
        usable = bool(built and card and driver and driver // 1000 >= float(built) // 1)

        def answer(name, value=None, starts=True):
            def call(*_):
                calls.append(name)
                if starts and not usable:
                    raise RuntimeError("The NVIDIA driver on your system is too old")
                return value

            monkeypatch.setattr(torch.cuda, name, call)

        def library(name):
            calls.append(name)
            if driver is None:
                raise OSError(name)
            return SimpleNamespace(cuDriverGetVersion=lambda to: setattr(to._obj, "value", driver))

        monkeypatch.setattr(gpu, "ctypes", SimpleNamespace(**{**vars(gpu.ctypes), "CDLL": library}))
        monkeypatch.setattr(torch.version, "cuda", built)
        monkeypatch.setattr(torch._C, "_accelerator_getAccelerator", lambda: torch.device("cuda"))
        # NVML counts a card even where the driver is too old to start CUDA on it.
        answer("device_count", int(bool(card)), starts=False)
        answer("is_available", usable, starts=False)
        answer("get_arch_list", CODE[built], starts=False)
        answer("get_device_capability", card)
        answer("get_device_name", "Card")
        for name in ("_lazy_init", "get_rng_state", "set_rng_state", "manual_seed"):
            answer(name)
        answer("manual_seed_all", starts=False)
        return calls

    training._warn_once.cache_clear()
    return mock


def fit(device_name):
    device = training.training_device(device_name)
    with training.seeded(0, device), training.half_precision(device):
        network = torch.nn.Linear(2, 1)

        def loss(_=None):
            return network(torch.randn(8, 2)).square().mean()

        training.train(network, loss, loss, training.Budget(3, 0.1), device)
    return network.weight.tolist()


@pytest.fixture
def without_a_gpu():
    return fit("cpu")


@pytest.mark.parametrize("driver", [12020, 13000])
def test_a_cpu_run_never_touches_cuda(without_a_gpu, machine, driver):
    calls = machine("13.0", driver, (8, 0))
    assert fit("cpu") == without_a_gpu
    assert calls == []


def test_auto_trains_on_the_cpu_beside_an_old_driver_and_says_why_once(
    without_a_gpu, machine, monkeypatch
):
    warned = []
    monkeypatch.setattr(training.log, "warning", lambda _, cause: warned.append(cause))
    machine("13.0", 12020, (8, 0))
    assert fit("auto") == fit("auto") == without_a_gpu
    assert ["Upgrade the driver to 580" in cause for cause in warned] == [True]
    with pytest.raises(InputError, match="FLAVOUR=cu126"):
        fit("cuda")


def test_a_gpu_run_seeds_its_card_and_puts_the_generator_back(machine):
    calls = machine("13.0", 13000, (9, 0))
    with training.seeded(0, training.training_device("auto")):
        assert calls[-2:] == ["get_rng_state", "manual_seed"]
    assert calls[-1] == "set_rng_state"


@pytest.mark.parametrize(
    ("built", "driver", "card", "statuses", "words"),
    [
        ("13.0", 13000, (8, 9), "ok ok", "Card (compute capability 8.9) and its driver suit"),
        ("13.0", 13020, (13, 0), "ok ok", "suit"),
        ("12.6", 12020, (7, 0), "ok ok", "suit"),
        ("13.0", 12040, (8, 0), "note problem", "up to 12.4, but this PyTorch is built for 13.0"),
        ("12.6", 11080, (8, 0), "note problem", "Upgrade the driver to 525 or later"),
        ("13.0", 13000, (7, 0), "note problem", "7.0): build the image with FLAVOUR=cu126"),
        ("12.6", 13000, (12, 0), "note problem", "12.0): build the image with FLAVOUR=cuda"),
        (None, 12040, (8, 0), "note problem", "CPU alone. Build the image with FLAVOUR=cu126"),
        ("13.0", 13000, None, "ok problem", "offers no card"),
        ("13.0", None, None, "ok problem", "no NVIDIA driver"),
    ],
)
def test_doctor_says_whether_the_driver_and_card_suit_the_image(
    machine, tmp_path, built, driver, card, statuses, words
):
    def finding(device):
        settings = Settings(home=tmp_path).changed(model={"device": device})
        return next(one for one in examine(settings) if one.check == "gpu")

    calls = machine(built, driver, card)
    assert (finding("cpu").status, calls) == ("ok", [])
    for device, status in zip(("auto", "cuda"), statuses.split(), strict=True):
        assert (finding(device).status, words in finding(device).message) == (status, True)
    assert (training.training_device("auto").type == "cuda") == (statuses == "ok ok")


@pytest.mark.parametrize(("device", "visible"), [("cpu", ""), ("auto", "3")])
def test_the_process_that_trains_on_the_cpu_sees_no_card(monkeypatch, tmp_path, device, visible):
    def started(command, env, **_):
        raise InterruptedError(env["CUDA_VISIBLE_DEVICES"], env["TORCH_DISABLE_NATIVE_JIT"])

    monkeypatch.setitem(os.environ, "CUDA_VISIBLE_DEVICES", "3")
    monkeypatch.setattr(subprocess, "Popen", started)
    job = Job("detector", "generalist", "", Settings().changed(model={"device": device}))
    with pytest.raises(InterruptedError) as caught:
        candidate.train_candidate(job, tmp_path, "1")
    assert caught.value.args == (visible, "1")
