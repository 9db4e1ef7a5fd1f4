"""LightGBM needs OpenMP, which macOS does not have by itself."""

from types import ModuleType

from rollwatch.errors import InputError


def load_lightgbm() -> ModuleType:
    try:
        import lightgbm
    except OSError as error:
        raise InputError(
            "LightGBM cannot load OpenMP. Install it: `brew install libomp` on macOS, or "
            "`apt-get install libgomp1` on Debian"
        ) from error
    return lightgbm
