"""The words of a review, which are the same wherever it is read."""

import re
from dataclasses import replace
from pathlib import Path

import pytest

from rollwatch.detectors.catalog import BUILT_IN as DETECTORS
from rollwatch.models.catalog import BUILT_IN as MODELS
from rollwatch.registry import detector_gates, gate_names, gates
from rollwatch.registry.brief import brief
from rollwatch.registry.differences import differences
from rollwatch.registry.methods import LABEL_SETS, METHODS
from rollwatch.registry.records import Gate, Review, Tally
from rollwatch.registry.registry import Registry
from rollwatch.registry.review import review
from rollwatch.settings import labels
from rollwatch.steps.operations.review import open_case
from tests.support.console_pages import get, text_of


@pytest.fixture
def registry(home):
    with Registry(home.settings) as opened:
        yield opened


def test_the_recommendation_follows_the_gates_and_the_verdicts(registry, add_challenger):
    version = add_challenger(registry.settings)

    def said(result, faults, healthy):
        tallies = Tally("faults", 27, faults, 20), Tally("healthy", 310, healthy, 2)
        cost = 3 * (27 - faults) + healthy
        gate = Gate("cost_against_champion", cost, 23, result, "so it is", "Do this.")
        also = replace(gate, name="recall")
        found = Review(1, (gate, also), {"recall": 0.7}, tallies=tallies, added="It added much.")
        return brief(registry, replace(version, review=found))

    assert said("passed", 24, 3).sentence == (
        "Beside version 1, it catches 4 more faults of 27 (24 against 20), and stops 1 more "
        "healthy release of 310 (3 against 2). With each mistake weighed, it costs 12, against 23."
    )
    assert "weighed" not in said("passed", 24, 2).sentence
    for case, opening in {
        ("passed", 24, 3): "Approve it: it passed every gate, and does better.",
        ("passed", 20, 2): "Approve it if you wish",
        ("undecided", 19, 2): "Your call: it may be worse",
        ("undecided", 21, 1): "Your call: the data cannot settle",
        ("failed", 27, 0): "Do not promote it: the gates refused it, so model version 1 goes on",
    }.items():
        assert said(*case).text.startswith(f"It added much. {opening}")
        assert (said(*case).recommended == "approve") == opening.startswith("Approve")
    assert said("failed", 1, 1).remarks == ["Costs no more than the champion: so it is. Do this."]


def test_no_list_sets_the_figures_of_different_test_sets_side_by_side(home, rollwatch, replica):
    printed = rollwatch("models", "list", "--home", home.home).out
    for listing in (printed, text_of(get(replica(home.settings), "models"))):
        assert "passed" in listing.lower() and not re.search(r"\b[01]\.\d\d", listing)


@pytest.mark.parametrize("kind", ["model", "detector"])
def test_airflow_the_console_and_the_shell_say_the_same(
    home, registry, add_challenger, replica, rollwatch, kind
):
    version = review(registry, add_challenger(home.settings, kind), by="test")
    question = open_case(home.settings, kind, asker="a-run").question.replace("\\", "")
    said, client = brief(registry, version), replica(home.settings)
    page = text_of(get(client, "review", kind=kind, version=2))
    printed = rollwatch("models", "show", 2, "--kind", kind, "--home", home.home).out
    assert re.search(r"catches as many faults \(\d+ of|incidents' time \(version 1", said.sentence)
    assert question.startswith(f"{said.added}\n\n**{said.recommendation} {said.sentence}**".strip())
    assert said.added.startswith("Training") == (kind == "model")
    facts = dict(said.facts)
    assert {"Method", "Compared with", "Deadline"} <= set(facts)
    assert ({"Label set", "Budget"} <= set(facts)) == (kind == "model")
    titles = [gate.title for gate in version.review.gates]
    for words in (said.added, said.recommendation, said.sentence, *facts.values(), *titles):
        assert words in question and words in page and words in printed
    report = get(client, "report", kind=kind, version=2)
    [named] = re.findall(r'id="version">([^<]*)', report)
    assert f"version 2 ({version.name}), compared with version 1, the champion" in named


def test_what_changed_since_the_champion_is_named(registry):
    def lines(old, new):
        return differences(old, new, registry.settings)[0]

    old = registry.champion()
    assert {text for title, text in lines(old, old) if title != "Labels"} == {"the same"}
    lineage = old.lineage | {
        "label_set": "naive",
        "settings": {"seed": 7},
        "code": old.lineage["code"] | {"torch": "9.9"},
        "validation": old.lineage["validation"] | {"services": 40, "set_aside": 3},
    }
    lineage["validation"]["deployments"] += 3
    found = dict(lines(old, replace(old, data_version="f" * 32, lineage=lineage)))
    assert re.search(r"ffffffffff in place of .* 40 services \(\+\d+\)", found["Data"])
    assert "deployments (as before)" in found["Data"]
    assert found["Labels"].endswith("label set naive in place of agreed")
    assert found["Single labels"].startswith("not listed")
    assert found["Settings"] == "seed is 7, and was the default"
    assert found["Code"].startswith("torch 9.9 in place of")
    assert dict(lines(replace(old, lineage={}), old))["Settings"].startswith("not recorded")


def test_every_method_label_set_and_gate_has_plain_words(trained_home):
    assert (list(METHODS["model"]), list(METHODS["detector"])) == (list(MODELS), list(DETECTORS))
    assert tuple(LABEL_SETS) == labels.LABEL_SETS
    source = Path(gates.__file__).read_text() + Path(detector_gates.__file__).read_text()
    names = {*re.findall(r'(?:Gate|_floor)\("(\w+)"', source), *gates.WORDS}
    with Registry(trained_home.settings) as registry:
        names |= {gate.name for gate in registry.champion().review.gates}
    assert len(names) > 10
    for name in names:
        assert name.partition("_against_")[0] in {*gate_names.OWN, gate_names.COST}
