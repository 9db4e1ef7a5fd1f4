import pytest

from tests.support.servers import program


def script(folder, status):
    folder.mkdir()
    (path := folder / "some-tool").write_text(f"#!/bin/sh\nexit {status}\n")
    path.chmod(0o755)
    return path


def test_a_program_that_is_there_but_does_not_run_is_passed_over(tmp_path):
    broken, sound = script(tmp_path / "broken", 1), script(tmp_path / "sound", 0)
    assert program("some-tool", broken.parent, sound.parent) == str(sound)
    with pytest.raises(pytest.skip.Exception, match="needs the program some-tool"):
        program("some-tool", broken.parent)
