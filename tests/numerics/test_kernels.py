import gc
import subprocess
import sys

import numba
import pytest

from rollwatch.numerics import kernels  # noqa: F401

KERNEL = """
from numbers_used import ANSWER
from rollwatch.numerics.kernels import kernel

@kernel
def answer():
    return ANSWER

print(answer())
"""


def test_a_cached_kernel_follows_a_change_to_a_constant_that_it_imports(tmp_path):
    (tmp_path / "script.py").write_text(KERNEL)
    for answer in ("1", "22"):
        (tmp_path / "numbers_used.py").write_text(f"ANSWER = {answer}")
        printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True)
        assert printed.strip() == answer


def test_the_collector_runs_again_after_a_kernel_fails_to_compile():
    with pytest.raises(numba.TypingError):
        numba.njit(lambda: object())()
    assert gc.isenabled()
