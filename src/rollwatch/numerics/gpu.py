"""Whether this machine's driver and card suit the PyTorch that is installed."""

import ctypes
import re
from typing import Literal, NamedTuple

import torch

# By CUDA's major version, the oldest Linux driver that NVIDIA supports for it.
OLDEST_DRIVER = {12: 525, 13: 580}
OLDER_IMAGE = "build the image with FLAVOUR=cu126, for CUDA 12.6"


class Gpu(NamedTuple):
    state: Literal["absent", "unsuited", "ready"]
    message: str


def _driver_cuda() -> tuple[int, int] | None:
    """The newest CUDA that the driver runs. PyTorch cannot say, once it has refused the driver."""
    version = ctypes.c_int()
    try:
        failed = ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(version))
    except OSError:
        return None
    return None if failed else (version.value // 1000, version.value % 1000 // 10)


def _why_none(built: str | None) -> Gpu:
    if (driver := _driver_cuda()) is None:
        return Gpu("absent", "there is no NVIDIA driver")
    runs = f"the driver runs CUDA up to {driver[0]}.{driver[1]}"
    if built is None:
        flavour = "cuda" if driver[0] > 12 else "cu126"
        advice = f"Build the image with FLAVOUR={flavour}"
        return Gpu("unsuited", f"{runs}, but this PyTorch is built for the CPU alone. {advice}")
    if driver[0] < (major := int(built.partition(".")[0])):
        needed = f" to {OLDEST_DRIVER[major]} or later" if major in OLDEST_DRIVER else ""
        advice = f"Upgrade the driver{needed}" + f", or {OLDER_IMAGE}" * (driver[0] == 12)
        return Gpu("unsuited", f"{runs}, but this PyTorch is built for {built}. {advice}")
    advice = "Check CUDA_VISIBLE_DEVICES, and that the container asks for one"
    return Gpu("absent", f"{runs}, but offers no card. {advice}")


def _has_code_for(capability: int, compiled: dict[str, list[int]]) -> bool:
    """Machine code runs on later cards of its generation, and PTX on any later card."""
    binary = any(one // 10 == capability // 10 and one <= capability for one in compiled["sm"])
    return binary or any(one <= capability for one in compiled["compute"])


def _card(built: str) -> Gpu:
    name, (major, minor) = torch.cuda.get_device_name(), torch.cuda.get_device_capability()
    listed = " ".join(torch.cuda.get_arch_list())
    compiled = {
        kind: [*map(int, re.findall(rf"{kind}_(\d+)", listed))] for kind in ("sm", "compute")
    }
    card, capability = f"{name} (compute capability {major}.{minor})", 10 * major + minor
    if _has_code_for(capability, compiled):
        return Gpu("ready", f"{card} and its driver suit this PyTorch, built for CUDA {built}")
    is_old = all(capability < one for one in compiled["sm"])
    advice = OLDER_IMAGE if is_old else "build the image with FLAVOUR=cuda"
    return Gpu(
        "unsuited", f"this PyTorch, built for CUDA {built}, has no code for {card}: {advice}"
    )


def find_gpu() -> Gpu:
    """This starts CUDA, so a run that was told to use the CPU must not call it."""
    built = torch.version.cuda
    if not torch.cuda.is_available():
        return _why_none(built)
    try:
        return _card(built) if built else Gpu("ready", "PyTorch finds a GPU that is not NVIDIA's")
    except RuntimeError as error:
        return Gpu("unsuited", f"CUDA does not start: {str(error).splitlines()[0]}")
