"""Packages that add methods, installed for one test."""

import re
import sys
from functools import partial
from pathlib import Path

import pytest

GUIDE = Path(__file__).parents[2] / "docs/guides/extending.md"


def example_in_guide(name):
    blocks = re.findall(r"```python\n(.*?)```", GUIDE.read_text(encoding="utf-8"), re.DOTALL)
    return next(one for one in blocks if name in one)


def installed_in(place, monkeypatch, module, code, entry_points):
    (folder := place / "site-packages").mkdir(exist_ok=True)
    (folder / f"{module}.py").write_text(code)
    (info := folder / f"{module}-1.0.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: {module}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(entry_points)
    monkeypatch.syspath_prepend(folder)
    # One that an earlier test imported must not come back when this test ends.
    sys.modules.pop(module, None)
    return info


@pytest.fixture
def install_package(tmp_path, monkeypatch):
    return partial(installed_in, tmp_path, monkeypatch)
