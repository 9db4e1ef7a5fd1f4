"""A running service follows its settings file."""

import os
from dataclasses import replace

import pytest
from fastapi.testclient import TestClient

from rollwatch.errors import InputError
from rollwatch.service.app import create_app
from rollwatch.settings import load_settings
from rollwatch.settings.following import LOOKS, LOOKS_AFTER_A_REMOVAL, SettingsFile
from tests.support import service_traffic as traffic
from tests.support.console_pages import text_of
from tests.support.servers import wait_for

QUICK = "[service]\nrefresh_seconds = 0.02\nstale_seconds = 600\n"
LOOSE = QUICK + "[decision.tolerances]\nlatency = 5.25\n"
USUAL = traffic.made_up(steps=20)
SLOWER = replace(USUAL, live=USUAL.live * [[1], [3], [1]])


class ConfigMap:
    """Laid out, and updated, as the kubelet does it."""

    def __init__(self, folder, text):
        self.folder, self.file, self._count = folder, folder / "rollwatch.toml", 0
        self.write(text)
        self.file.symlink_to("..data/rollwatch.toml")

    def write(self, text):
        self._count += 1
        (version := self.folder / f"..{self._count}").mkdir()
        (version / "rollwatch.toml").write_text(text)
        (self.folder / "..data_tmp").symlink_to(version.name)
        (self.folder / "..data_tmp").replace(self.folder / "..data")


@pytest.fixture
def site(tmp_path):
    config, home = ConfigMap(tmp_path, LOOSE), tmp_path / "home"
    app = create_app(load_settings(config.file, home), file=SettingsFile(config.file, home))
    with TestClient(app) as client:

        def edit(text, until):
            config.write(text)
            wait_for(lambda: until(client.get("/readyz").json()["settings"]), "the settings", 30)

        client.edit = edit
        yield client


def at_once(client, id, rollout=SLOWER):
    traffic.begin(client, id, rollout)
    return traffic.send(client, id, traffic.points(rollout))["verdict"]


def test_an_open_rollout_is_judged_by_new_settings_and_its_rollback_stays(site):
    assert at_once(site, "open") == at_once(site, "over") == "healthy"
    traffic.finish(site, "over")
    site.edit(LOOSE.replace("5.25", "0.25"), lambda state: state["reloads"] == 1)
    wait_for(lambda: traffic.read(site, "open")["verdict"] == "rollback", "the rollback", 30)
    assert traffic.read(site, "over")["verdict"] == "healthy"
    site.edit(LOOSE, lambda state: state["reloads"] == 2)
    assert at_once(site, "later") == "healthy"
    assert traffic.send(site, "open", traffic.points(SLOWER))["verdict"] == "rollback"


def test_a_new_entry_of_the_catalogue_decides_a_rollout_that_waits(site):
    series = [
        one._replace(metric=one.metric.replace("latency_ms", "wombats")) for one in USUAL.series
    ]
    assert at_once(site, "a", replace(SLOWER, series=tuple(series))) == "waiting"
    site.edit(
        f'{LOOSE}[decision.catalogue.wombats]\nkind = "cpu"\n', lambda state: state["reloads"]
    )
    wait_for(lambda: traffic.read(site, "a")["verdict"] == "rollback", "the rollback", 30)


def test_a_bad_file_changes_nothing_and_is_reported_until_it_is_mended(site):
    site.edit(LOOSE.replace("5.25", "-1"), lambda state: state["problem"])
    assert "decision.tolerances.latency" in site.get("/readyz").json()["settings"]["problem"]
    assert "rollwatch_settings_unusable 1.0" in site.get("/metrics").text
    assert "The settings stay as they were" in text_of(site.get("/console/overview").text)
    assert at_once(site, "a") == "healthy"
    site.edit(
        f"seed = 3\n{LOOSE}[gates]\n[console]\nlogin_hours = 1\n",
        lambda state: not state["problem"],
    )
    state = site.get("/readyz").json()["settings"]
    assert state == {
        "problem": None,
        "needs_restart": ["seed", "console.login_hours"],
        "reloads": 0,
    }
    assert site.app.state.engine.settings.console.login_hours == 12
    assert "rollwatch_settings_awaiting_restart 2.0" in site.get("/metrics").text


@pytest.fixture
def followed(tmp_path):
    (path := tmp_path / "rollwatch.toml").write_text(LOOSE)
    settings, file = load_settings(path), SettingsFile(path, None)

    def looks(count):
        return next(filter(None, [file.look(settings) for _ in range(count)]), None)

    return path, looks


def test_no_beginning_of_a_file_is_taken_for_the_whole(followed):
    path, looks = followed
    for length in range(len(LOOSE) - 1):
        path.write_text(LOOSE[:length])
        try:
            assert looks(LOOKS_AFTER_A_REMOVAL - 1) is None, LOOSE[:length]
        except InputError:
            continue
    path.write_text(LOOSE.rstrip())
    assert looks(LOOKS).changed == []


def test_a_setting_can_be_removed_but_the_file_cannot(followed):
    path, looks = followed
    path.unlink()
    with pytest.raises(InputError, match="No such file"):
        looks(1)
    path.write_text(QUICK)
    reading = looks(LOOKS_AFTER_A_REMOVAL)
    assert (reading.changed, reading.settings.decision.tolerances) == (["decision.tolerances"], {})


def test_the_order_of_rules_is_a_change(tmp_path):
    rules = ['[decision.metrics."l*"]\ntolerance = 1\n', '[decision.metrics."*s"]\ntolerance = 2\n']
    (path := tmp_path / "rollwatch.toml").write_text("".join(rules))
    settings, file = load_settings(path), SettingsFile(path, None)
    path.write_text("".join(reversed(rules)))
    *_, reading = (file.look(settings) for _ in range(LOOKS))
    assert reading.settings.decision.rule_for("latency_ms").tolerance == 1


def test_settings_from_a_pipe_are_not_read_again():
    read, write = os.pipe()
    with os.fdopen(read):
        with os.fdopen(write, "w") as pipe:
            pipe.write(LOOSE)
        settings, file = load_settings(f"/dev/fd/{read}"), SettingsFile(f"/dev/fd/{read}", None)
        assert not any(file.look(settings) for _ in range(LOOKS_AFTER_A_REMOVAL))
