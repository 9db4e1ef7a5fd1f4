import os
from pathlib import Path

import pytest

from rollwatch.core.files import atomic_file, atomic_folder, write_csv


def test_a_failed_write_leaves_the_old_file_and_folder_and_nothing_else(tmp_path):
    (tmp_path / "folder").mkdir()
    for name in ("file", "folder/file"):
        (tmp_path / name).write_text("old")
    with pytest.raises(OSError, match="full"), atomic_file(tmp_path / "file") as file:  # noqa: SIM117
        with atomic_folder(tmp_path / "folder") as folder:
            file.write_text("new")
            (folder / "file").write_text("new")
            raise OSError("full")
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["old", "old"]


def test_an_interrupted_swap_puts_the_old_folder_back(tmp_path, monkeypatch):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/file").write_text("old")

    def rename(source, target):
        if source == scratch:
            raise KeyboardInterrupt
        os.rename(source, target)  # noqa: PTH104

    monkeypatch.setattr(Path, "rename", rename)
    with pytest.raises(KeyboardInterrupt), atomic_folder(tmp_path / "folder") as scratch:
        (scratch / "file").write_text("new")
    assert (tmp_path / "folder/file").read_text() == "old"


def test_a_table_goes_through_a_link_or_a_pipe_and_replaces_neither(tmp_path):
    (tmp_path / "link").symlink_to("file")
    os.mkfifo(tmp_path / "pipe")
    with os.fdopen(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        for name in ("link", "pipe"):
            write_csv(tmp_path / name, ["a"], [[1]])
        assert pipe.read() == (tmp_path / "file").read_text() == "a\n1\n"


def test_a_file_that_output_is_redirected_to_is_not_replaced(tmp_path):
    with (tmp_path / "log").open("a") as redirected:
        write_csv(Path(f"/dev/fd/{redirected.fileno()}"), ["a"], [[1]])
        redirected.write("later")
    assert (tmp_path / "log").read_text() == "a\n1\nlater"


def test_text_never_becomes_a_formula_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "out.csv", ["=a", "b"], [["@x", -1.5], [" +y", "007"]])
    assert (tmp_path / "out.csv").read_text() == "'=a,b\n'@x,-1.5\n' +y,007\n"
