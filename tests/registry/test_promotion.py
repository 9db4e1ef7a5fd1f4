import re
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from rollwatch.core.wording import amount
from rollwatch.errors import ConflictError, FormatError, InputError, UnavailableError
from rollwatch.registry import ledger
from rollwatch.registry.describe import review_markdown
from rollwatch.registry.records import BUILT_IN, Change, Gate, Review
from rollwatch.registry.registry import Registry
from rollwatch.registry.tracking import registered_name, tracking
from tests.support.homes import add_challenger

SIGNED = {"by": "sre", "why": "it looked right"}


@pytest.fixture
def registry(home):
    with Registry(home.settings) as registry:
        yield registry


def statuses(registry, kind="model"):
    return [version.status for version in registry.versions(kind)]


def decisions(registry):
    return [
        (event.action, event.version, event.champion_before, event.champion_after, event.by)
        for event in registry.events("model")
        if event.action in ("promote", "reject", "revert")
    ][1:]


def mlflow_aliases(registry):
    with tracking(registry.settings) as mlflow:
        return mlflow.aliases("model")


@pytest.mark.parametrize("kind", ["model", "detector"])
def test_a_promotion_retires_the_champion_of_its_kind_alone(registry, kind):
    add_challenger(registry.settings, kind)
    registry.promote(2, against=1, kind=kind, **SIGNED)
    assert statuses(registry, kind) == ["retired", "champion"]
    assert statuses(registry, "detector" if kind == "model" else "model") == ["champion"]
    last = registry.events()[-1]
    assert (last.kind, last.by, last.why) == (kind, "sre", "it looked right")


def test_mlflow_holds_the_run_the_bundle_and_the_aliases(registry):
    challenger = add_challenger(registry.settings)
    assert mlflow_aliases(registry) == {"champion": 1, "challenger": 2}
    registry.promote(2, against=1, **SIGNED)
    assert mlflow_aliases(registry) == {"champion": 2}
    with tracking(registry.settings) as mlflow:
        first = mlflow.client.get_model_version(registered_name("model"), "1")
        run = mlflow.client.get_run(first.run_id)
        listed = {file.path for file in mlflow.client.list_artifacts(first.run_id)}
    assert first.tags["status"] == "retired"
    assert run.data.params["data_version"] == challenger.data_version
    assert run.data.metrics["auprc"] == registry.find(1).metrics["auprc"]
    assert {"bundle", "report.html", "evaluation.json"} <= listed


def race(settings, numbers):
    start = threading.Barrier(len(numbers))

    def promote(number):
        with Registry(settings) as own:
            start.wait()
            try:
                return own.promote(number, against=1, by=f"sre{number}", why="mine").number
            except ConflictError:
                return None

    with ThreadPoolExecutor(len(numbers)) as pool:
        return [number for number in pool.map(promote, numbers) if number]


@pytest.mark.parametrize("database", ["sqlite", "postgresql"])
def test_promotions_at_once_leave_one_winner_and_a_true_trail(home, database, request):
    settings = home.settings
    add_challenger(settings), add_challenger(settings)
    if database == "postgresql":
        settings = settings.changed(stores={"database": request.getfixturevalue("postgres_url")})
        with Registry(home.settings) as old, Registry(settings) as new, new.database.write() as sql:
            for version in old.versions():
                ledger.Ledger(sql, "model").add(version)
            ledger.Ledger(sql, "model").record("promote", 1, None, "pipeline", "first")
    [winner] = race(settings, [2, 3, 2, 3])
    with Registry(settings) as registry:
        assert registry.champion().number == winner
        assert decisions(registry) == [("promote", winner, 1, winner, f"sre{winner}")]
        assert mlflow_aliases(registry)["champion"] == winner


def test_an_approval_holds_only_against_the_champion_that_it_saw(registry):
    add_challenger(registry.settings), add_challenger(registry.settings)
    assert statuses(registry) == ["champion", "superseded", "waiting"]
    registry.promote(2, against=1, **SIGNED)
    with pytest.raises(ConflictError, match="is now version 2, not version 1"):
        registry.promote(3, against=1, force=True, **SIGNED)
    with pytest.raises(ConflictError, match="reviewed against version 1"):
        registry.promote(3, against=2, **SIGNED)
    with pytest.raises(ConflictError, match="is now version 2"):
        registry.record_review(registry.find(3), Review(1, ()), by="late")
    assert registry.champion().number == 2


def test_the_shell_displaces_a_challenger_only_when_told_to(registry, rollwatch, monkeypatch):
    def review(*more):
        return rollwatch("models", "review", 2, "--home", registry.settings.home, *more)

    monkeypatch.setattr("rollwatch.registry.review.review_model", lambda *_: Review(1, ()))
    add_challenger(registry.settings), add_challenger(registry.settings)
    registry.set_trial(3, 0.5, **SIGNED)
    assert "add --displace" in review().err and registry.challenger().on_trial
    assert "The trial of version 3 ends" in review("--displace", "--reason", "3 is bad").err
    assert statuses(registry) == ["champion", "waiting", "superseded"]
    assert registry.events()[-1].why == "version 2 is the challenger now: 3 is bad"
    with pytest.raises(ConflictError, match="needs a person"):
        registry.promote(2, against=1, automatic=True, **SIGNED)


def test_only_force_overrules_the_gates_and_the_trail_says_so(registry):
    assert add_challenger(registry.settings, outcome="failed").status == "refused"
    assert registry.challenger() is None
    with pytest.raises(ConflictError, match="the gates refused it"):
        registry.promote(2, against=1, **SIGNED)
    with pytest.raises(ConflictError, match="needs a person"):
        registry.promote(2, against=1, automatic=True, force=True, **SIGNED)
    registry.promote(2, against=1, force=True, **SIGNED)
    assert registry.events()[-1].why == "it looked right (forced)"


def test_an_undecided_review_needs_a_person(registry):
    add_challenger(registry.settings, outcome="undecided")
    with pytest.raises(ConflictError, match="needs a person"):
        registry.promote(2, against=1, automatic=True, **SIGNED)
    assert registry.promote(2, against=1, **SIGNED).status == "champion"


def test_a_rejection_is_final_and_leaves_the_champion(registry):
    add_challenger(registry.settings)
    registry.reject(2, **SIGNED)
    with pytest.raises(ConflictError, match="it was rejected"):
        registry.promote(2, against=1, **SIGNED)
    with pytest.raises(ConflictError, match="is the champion"):
        registry.reject(1, **SIGNED)
    assert statuses(registry) == ["champion", "rejected"]
    assert decisions(registry) == [("reject", 2, 1, 1, "sre")]
    assert mlflow_aliases(registry) == {"champion": 1}


@pytest.mark.parametrize(("kind", "option"), [("model", ""), ("detector", " --kind detector")])
def test_the_advice_to_revert_names_the_kind(registry, kind, option):
    with pytest.raises(ConflictError, match=f"`rollwatch models revert{option}`$"):
        registry.reject(1, kind=kind, **SIGNED)


def test_reverts_walk_back_through_the_champions(registry):
    for number in (2, 3):
        add_challenger(registry.settings)
        registry.promote(number, against=number - 1, **SIGNED)
    with pytest.raises(ConflictError, match="Nothing was reverted"):
        registry.revert(champion=2, **SIGNED)
    assert [registry.revert(**SIGNED).number for _ in range(2)] == [2, 1]
    assert registry.withdrawn() == {2, 3}
    assert str(registry.revert(**SIGNED)) == "the built-in judge"
    assert (statuses(registry), mlflow_aliases(registry)) == (["reverted"] * 3, {})
    assert decisions(registry)[-1] == ("revert", 1, 1, None, "sre")
    with pytest.raises(ConflictError, match="the built-in judge is in service"):
        registry.revert(**SIGNED)


def test_a_revert_passes_over_a_damaged_predecessor(registry):
    for number in (2, 3):
        add_challenger(registry.settings)
        registry.promote(number, against=number - 1, **SIGNED)
    (registry.bundle_folder(registry.find(2)) / "seen.json").write_text("[0]")
    assert [registry.revert(**SIGNED).number for _ in range(2)] == [1, BUILT_IN]


def test_a_revert_does_not_reach_behind_a_return_to_the_built_in_judge(registry):
    add_challenger(registry.settings), add_challenger(registry.settings)
    registry.promote(2, against=1, **SIGNED)
    assert registry.revert(to_built_in=True, **SIGNED).number == BUILT_IN
    registry.promote(3, against=None, force=True, **SIGNED)
    assert registry.revert(**SIGNED).number == BUILT_IN
    assert statuses(registry) == ["retired", "reverted", "reverted"]
    assert registry.promote(1, against=None, **SIGNED).status == "champion"


def test_a_reverted_bundle_is_never_promoted_automatically_under_any_number(registry):
    add_challenger(registry.settings, threshold=0.4)
    registry.promote(2, against=1, automatic=True, **SIGNED)
    registry.revert(**SIGNED)
    retrained = add_challenger(registry.settings, threshold=0.4)
    for number in (2, retrained.number):
        with pytest.raises(ConflictError, match="reverted before"):
            registry.promote(number, against=1, automatic=True, **SIGNED)
    assert registry.promote(2, against=1, **SIGNED).status == "champion"


@pytest.mark.parametrize("name", ["seen.json", "manifest.json"])
def test_a_damaged_bundle_is_refused_by_name_and_never_serves(registry, name):
    file = registry.bundle_folder(add_challenger(registry.settings)) / name
    file.write_bytes(file.read_bytes() + b" ")
    with pytest.raises(FormatError, match=f"{name} is damaged"):
        registry.promote(2, against=1, force=True, **SIGNED)
    assert registry.champion().number == 1


def test_a_decision_and_its_line_in_the_trail_fall_together(registry, monkeypatch):
    add_challenger(registry.settings)

    def full_disk(*_):
        raise UnavailableError("database or disk is full")

    monkeypatch.setattr(ledger.Ledger, "record", full_disk)
    with pytest.raises(UnavailableError):
        registry.promote(2, against=1, **SIGNED)
    assert statuses(registry) == ["champion", "waiting"]


def test_a_revert_works_while_mlflow_is_broken(home, tmp_path):
    add_challenger(home.settings)
    (tmp_path / "broken.db").write_text("not a database, though long enough to look like one" * 9)
    broken = home.settings.changed(stores={"registry": f"sqlite:///{tmp_path / 'broken.db'}"})
    with Registry(broken) as registry:
        registry.promote(2, against=1, **SIGNED)
        assert registry.revert(**SIGNED).number == 1


def test_registering_twice_in_one_run_makes_one_version(registry):
    champion = registry.champion()
    facts = {"run_id": "retried", "name": "default", "data_version": champion.data_version}
    folder = registry.bundle_folder(champion)
    assert [registry.register("model", folder, **facts).number for _ in range(2)] == [2, 2]


@pytest.mark.parametrize("reference", ["challenger", "7", "0", "-1", "1.0", "²", "9" * 30, "../1"])
def test_an_unknown_version_is_the_users_mistake(trained_home, reference):
    with Registry(trained_home.settings) as registry, pytest.raises(InputError):
        registry.find(reference)


def test_names_stay_text_in_a_review(registry):
    change = Change("a|b <img src=x> [c](http://d)\n# e", "healthy", "rollback", 0.1, 0.9, False)
    review = Review(1, (Gate("auprc", 0.8, 0.3, "passed", "fine"),), changes=(change,))
    review = replace(review, notes=("Run `rollwatch rank`, not `<b>`.",))
    version = registry.record_review(add_challenger(registry.settings), review, by="test")
    markdown = review_markdown(registry, version)
    assert r"| a\|b \<img src=x\> \[c\](http\://d) \# e | healthy | healthy | 0.100 |" in markdown
    assert "| Tells bad from good | passed |" in markdown and "| fine |" in markdown
    assert r"Run `rollwatch rank`, not \`\<b\>\`." in markdown


def test_a_detectors_review_leaves_the_range_levels_to_its_report(registry):
    version = add_challenger(registry.settings, "detector")
    markdown = review_markdown(registry, version)
    assert "ad3_recall" in version.metrics
    assert (markdown.count("| Range F1 |"), markdown.count("ad3")) == (1, 0)
    right = amount(version.metrics["ad2_precision"], "share")
    assert f"is right in {right} of its alarms" in markdown
    assert re.findall(r"(?i)precision\W+([^|]*) \|", markdown) == [right]


def test_an_alias_that_no_version_holds_points_to_the_list(registry):
    with pytest.raises(InputError, match="rollwatch models list --kind model"):
        registry.find("challenger")
