import pytest

from rollwatch.files import atomic_file, atomic_folder, write_csv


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


def test_text_never_becomes_a_formula_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "out.csv", ["=a", "b"], [["@x", -1.5], [" +y", "007"]])
    assert (tmp_path / "out.csv").read_text() == "'=a,b\n'@x,-1.5\n' +y,007\n"
