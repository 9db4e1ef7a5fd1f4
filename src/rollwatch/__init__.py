"""rollwatch watches each rollout's metrics and says when to roll back, and why."""

import importlib
import os
import sys
from typing import Any

__version__ = "0.3.0"

# Nothing phones home. These libraries read the switches when they are first imported.
os.environ["GX_ANALYTICS_ENABLED"] = "false"
os.environ["DVC_NO_ANALYTICS"] = "1"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
# OpenMP threads that spin while idle slow training many times over on a shared machine.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
# Or PyTorch compiles some GPU kernels as it runs, with a C compiler that the image lacks.
os.environ.setdefault("TORCH_DISABLE_NATIVE_JIT", "1")
# The compiler raises and catches thousands of errors, and would set up the terminal for each.
os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")
if sys.platform == "darwin":
    # PyTorch and LightGBM each load an OpenMP there, and crash if both start threads.
    os.environ.setdefault("OMP_NUM_THREADS", "1")

_API = {
    **dict.fromkeys(("backtest", "score", "run"), "running"),
    **dict.fromkeys(("figures", "cases", "results"), "versions"),
    **dict.fromkeys(("evidence", "importances"), "looking"),
    "as_input": "pyfunc",
}


def __dir__() -> list[str]:
    return [*globals(), *_API]


def __getattr__(name: str) -> Any:
    """The notebook API, loaded on first use, so that the client and `--help` stay light."""
    if name in _API:
        return getattr(importlib.import_module(f"rollwatch.api.{_API[name]}"), name)
    raise AttributeError(f"module 'rollwatch' has no attribute {name!r}")
