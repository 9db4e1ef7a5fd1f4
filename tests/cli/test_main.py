import os
import subprocess
import sys

import pytest

from rollwatch.cli.main import main


def test_a_users_mistake_exits_with_2_and_one_line(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["models", "list", "--config", "absent.toml"]) == 2
    assert capsys.readouterr() == ("", "rollwatch: absent.toml: No such file or directory\n")


@pytest.mark.parametrize(("unbuffered", "status"), [("", 1), ("1", 141)])
def test_a_closed_pipe_never_turns_a_rollback_into_a_pass(tmp_path, unbuffered, status):
    script = (
        "from rollwatch.cli import main, watch\n"
        "watch.run = lambda *_: print('rollback') or watch.ROLLBACK\n"
        "raise SystemExit(main.main(['watch', 'd']))"
    )
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        stdout=writer,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (status, b"")


def test_with_no_login_name_a_decision_needs_by(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("getpass.getuser", lambda: {}["uid"])
    for words in (["mode", "enforce"], ["models", "revert"]):
        assert main([*words, "--home", str(tmp_path)]) == 2
        assert "give --by" in capsys.readouterr().err
    assert main(["mode", "enforce", "--by", "ana", "--home", str(tmp_path)]) == 0


def test_a_crash_is_not_the_status_of_a_rollback(rollwatch, monkeypatch):
    monkeypatch.setattr("rollwatch.cli.watch.run", lambda *_: 1 / 0)
    said = rollwatch("watch", "one")
    assert said.status == 70 and "ZeroDivisionError" in said.err
