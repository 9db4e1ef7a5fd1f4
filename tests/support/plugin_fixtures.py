"""Packages that add methods, installed for one test."""

import sys

import pytest


@pytest.fixture
def install_package(tmp_path, monkeypatch):
    def install(module, code, entry_points):
        (folder := tmp_path / "site-packages").mkdir(exist_ok=True)
        (folder / f"{module}.py").write_text(code)
        (info := folder / f"{module}-1.0.dist-info").mkdir()
        (info / "METADATA").write_text(f"Name: {module}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(entry_points)
        monkeypatch.syspath_prepend(folder)
        monkeypatch.delitem(sys.modules, module, raising=False)
        return info

    return install
