import json

from rollwatch.cli.main import main
from tests.support.service_traffic import begin, made_up, ok, play, points, read, send


def switch(client, mode, scope="fleet", name=None):
    return ok(client.put("/v1/modes", json={"mode": mode, "scope": scope, "name": name}))


def test_a_new_installation_observes_and_the_verdict_is_the_same_in_both_modes(replica):
    client, other = replica(), replica()
    observed = play(client, "d", made_up(faulty=True))
    assert (observed["verdict"], observed["mode"], observed["action"]) == (
        "rollback",
        "observe",
        "pass",
    )
    switch(other, "enforce")
    assert read(client, "d") == observed | {"mode": "enforce", "action": "rollback"}


def test_a_switch_shows_in_the_answer_to_the_very_next_step(replica):
    client, other, rollout = replica(), replica(), made_up()
    begin(client, "d", rollout)
    for step, mode in enumerate(["observe"] * 3 + ["enforce"] * 3 + ["observe"]):
        if step in (3, 6):
            switch(other, mode)
        assert send(client, "d", points(rollout, [step]))["mode"] == mode


def test_the_narrowest_scope_decides(replica):
    client = replica()
    begin(client, "d", made_up(), services=["shop", "cart"])
    for change, expected in [
        (("enforce", "service", "shop"), "observe"),
        (("enforce", "service", "cart"), "enforce"),
        (("observe", "deployment", "d"), "observe"),
        (("enforce", "fleet"), "observe"),
        ((None, "deployment", "d"), "enforce"),
        (("observe", "service", "other"), "enforce"),
        (("observe", "service", "cart"), "observe"),
    ]:
        switch(client, *change)
        assert read(client, "d")["mode"] == expected, change


def test_the_command_takes_effect_at_once_and_is_audited(replica, tmp_path, capsys):
    client, home = replica(), str(tmp_path / "home")
    begin(client, "d", made_up())
    words = ["mode", "enforce", "--service", "shop", "--by", "ana", "--reason", "a quiet month"]
    assert main([*words, "--home", home]) == 0
    assert "service  shop  enforce" in capsys.readouterr().out
    assert read(client, "d")["mode"] == "enforce"
    audit = switch(client, None, "service", "shop")["changes"]
    assert [(each["before"], each["after"], each["by"], each["reason"]) for each in audit] == [
        ("enforce", None, "anonymous", ""),
        (None, "enforce", "ana", "a quiet month"),
    ]
    assert main(["mode", "--json", "--home", home]) == 0
    listed = json.loads(capsys.readouterr().out)
    assert home in listed.pop("installation")
    assert listed == ok(client.get("/v1/modes"))


def test_a_missing_name_never_switches_the_fleet(replica, tmp_path):
    client = replica()
    for body in ({"scope": "service"}, {"name": "shop"}):
        assert client.put("/v1/modes", json={"mode": "enforce", **body}).status_code == 422
    assert main(["mode", "enforce", "--service", "", "--home", str(tmp_path / "home")]) == 2
    assert ok(client.get("/v1/modes"))["changes"] == []


def test_enforcing_names_what_the_newest_rollout_could_not_have_shown(replica):
    client = replica()
    play(client, "a", made_up(steps=2))
    (line,) = ok(client.put("/v1/modes", json={"mode": "enforce"}))["not_covered"]
    assert line.startswith("shop (service). It cannot see: failures, routes,")
    assert "latency" not in line and "CPU" not in line
    assert ok(client.put("/v1/modes", json={"mode": "observe"}))["not_covered"] == []
