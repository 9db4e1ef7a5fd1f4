from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.records import is_window
from rollwatch.decision.judge import Judge
from rollwatch.evaluation import held_out, origins
from rollwatch.evaluation.evaluate import evaluate
from rollwatch.evaluation.results import REAL
from rollwatch.evaluation.threshold import choose, validation_set, with_threshold
from rollwatch.labels.truth import assign
from rollwatch.models.methods.semiad.earlier.forests import Forests
from rollwatch.models.windows import with_windows
from rollwatch.registry.gates import model_gates
from rollwatch.settings.evaluation import EvaluationSettings
from tests.support.small_fleet import ONSET, quick_settings, small_fleet, trained


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    return quick_settings(tmp_path_factory.mktemp("home"), model={"name": "lightgbm"})


@pytest.fixture(scope="module")
def fleet():
    return small_fleet()


@pytest.fixture(scope="module")
def truths(fleet, settings):
    return assign(fleet, settings)


@pytest.fixture(scope="module")
def bundle(fleet, truths, settings):
    return with_threshold(trained(fleet, settings), fleet, truths, settings)


def test_an_evaluation_reports_the_judges_verdicts_on_the_test_split(
    bundle, fleet, truths, settings
):
    found = evaluate(bundle, with_windows(fleet, settings), truths, settings)
    assert (found.faulty, found.healthy, found.unlabelled, found.injected) == (10, 30, 0, 20)
    assert not found.provisional
    assert found.values()["f1"] > 0.9
    assert [each.faulty for each in found.services] == [2] * 5
    deployments = {one.id: one for one in fleet.deployments if one.split == "test"}
    for case in (one for one in found.cases if one.kind in REAL):
        said = Judge(bundle, settings.decision).replay(fleet.rollout(deployments[case.id]))
        assert (case.score, case.verdict) == (said.score, said.verdict)
        if case.delay is not None:
            assert case.delay == said.decided_step - ONSET
    assert found.values()["steps_to_detection"] <= 2


def test_what_a_model_has_seen_is_never_measured(bundle, fleet, truths, settings):
    assert evaluate(bundle, fleet, truths, settings, split="validation").cases == ()
    found = evaluate(replace(bundle, seen=frozenset({"a-35"})), fleet, truths, settings)
    assert found.faulty == 9


def test_the_test_split_has_no_say_in_the_threshold(bundle, fleet, truths, settings):
    tested = {one.id for one in fleet.deployments if one.split == "test"}
    flipped = {k: replace(v, faulty=v.faulty != (k in tested)) for k, v in truths.items()}
    assert with_threshold(bundle, fleet, flipped, settings).threshold == bundle.threshold
    assert not bundle.seen & tested


def test_a_model_that_corrects_the_prior_keeps_its_own_threshold(
    bundle, fleet, truths, settings, monkeypatch
):
    monkeypatch.setattr(type(bundle.model), "corrects_prior", True)
    found = with_threshold(replace(bundle, threshold=0.123, known_until=0), fleet, truths, settings)
    assert (found.threshold, found.known_until) == (0.123, bundle.known_until)


def test_without_labels_a_model_is_provisional_and_meets_injected_faults(settings):
    settings = settings.changed(model={"name": "rule"}, evaluation={"max_unlabelled": 120})
    fleet = replace(small_fleet(), labels=(), deployments=())
    fleet = with_windows(fleet, settings)
    few = [one for one in fleet.deployments if one.split == "train"][:10]
    bundle = trained(replace(fleet, deployments=tuple(few)), settings)
    bundle = with_threshold(replace(bundle, provisional=False), fleet, {}, settings)
    assert bundle.provisional
    assert "budget of 2%" in bundle.threshold_basis
    found = evaluate(bundle, fleet, {}, settings)
    assert found.provisional
    assert (found.faulty, found.healthy, found.injected) == (0, 0, 20)
    assert found.values()["window_alarm_rate"] < 0.1 < found.values()["injected_recall"]
    assert not {"auprc", "recall", "alarm_rate", "alarms_per_week"} & set(found.figures)


def test_unlabelled_means_real_ones_first_and_none_that_were_rolled_back(fleet, settings):
    marked = [replace(one, outcome="rolled_back") for one in fleet.deployments if one.id == "a-32"]
    others = [one for one in fleet.deployments if one.id != "a-32"]
    dataset = with_windows(replace(fleet, labels=(), deployments=(*marked, *others)), settings)
    names = [one.deployment.id for one in held_out.unlabelled(dataset, "test", settings)]
    assert "a-32" not in names
    assert sum(not is_window(name) for name in names) == 29
    assert len(names) == 49


def test_where_people_label_mostly_faults_the_unlabelled_join_the_threshold(fleet, settings):
    labels = [label for label in fleet.labels if label.score or label.deployment_id[0] == "a"]
    dataset = replace(fleet, labels=tuple(labels))
    chosen = validation_set(with_windows(dataset, settings), assign(dataset, settings), settings)
    assert Counter(one.kind for one in chosen) == {"faulty": 10, "healthy": 6, "unlabelled": 24}


def probabilities(provisional):
    model = Forests.__new__(Forests)
    model.provisional = provisional
    return model


def test_only_probabilities_learned_from_real_faults_are_cut_at_half_the_best_f1():
    kinds, scores = ["healthy"] * 5000 + ["faulty"] * 5000, np.repeat([0.0, 0.6], 5000)
    found = [
        choose(kinds, scores, EvaluationSettings(), probabilities(one)) for one in (False, True)
    ]
    assert [one.threshold for one in found] == pytest.approx([0.5, 0.3], abs=0.001)


def test_hidden_faults_do_not_drag_the_threshold_up_and_a_noisy_fleet_is_not_overrun():
    def threshold(*parts):
        scores = np.concatenate(parts)
        kinds = ["unlabelled"] * len(scores)
        return choose(kinds, scores, EvaluationSettings(), probabilities(True)).threshold

    healthy, hidden = np.linspace(0.01, 0.1, 460), np.linspace(0.2, 0.99, 40)
    assert threshold(healthy) <= 0.1 < threshold(healthy, hidden, np.ones(30)) < hidden.min()
    assert threshold(np.linspace(0.01, 0.9, 500)) > 0.8
    assert threshold(np.zeros(500), [0.01]) == 0.5


def test_with_few_labelled_faults_the_threshold_stays_near_the_one_without_labels():
    def threshold(faults):
        kinds = ["healthy"] * 3000 + ["faulty"] * faults
        scores = np.append(np.linspace(0.001, 0.02, 3000), np.full(faults, 0.9))
        return choose(kinds, scores, EvaluationSettings(), probabilities(False)).threshold

    assert threshold(4) < 0.021 < threshold(5) < 0.15 < threshold(20) < threshold(200) < 0.5


def test_outcomes_teach_a_model_its_faults_and_are_measured_apart(settings):
    settings, fleet = settings.changed(model={"name": "default"}), small_fleet()
    faulty = {label.deployment_id for label in fleet.labels if label.score}
    ended = [
        replace(one, outcome="rolled_back" if one.id in faulty else "succeeded")
        for one in fleet.deployments
    ]
    fleet = replace(fleet, labels=(), incidents=(), deployments=tuple(ended))
    bundle = trained(origins.before(fleet, "test"), settings)
    assert bundle.provisional and bundle.model.has_learned
    found = evaluate(bundle, fleet, {}, settings)
    assert (found.faulty, found.suspect, found.unlabelled) == (0, 10, 30)
    assert found.values()["suspect_recall"] == 1
    assert model_gates(found, settings.gates)[0].result == "passed"


def test_a_model_whose_threshold_lets_most_faults_through_is_refused(settings):
    settings, fleet = (
        settings.changed(model={"name": "default"}),
        replace(small_fleet(), labels=(), incidents=()),
    )
    sound = tuple(one for one in fleet.deployments if int(one.id[2:]) % 4 != 3)
    fleet, settings = (
        replace(fleet, deployments=sound),
        settings.changed(evaluation={"max_injected": 30}),
    )
    bundle = with_threshold(trained(fleet, settings), fleet, {}, settings)

    def failed(threshold):
        found = evaluate(replace(bundle, threshold=threshold), fleet, {}, settings)
        gates = model_gates(found, settings.gates)
        return {gate.name for gate in gates if gate.result == "failed"}

    assert failed(bundle.threshold) == set()
    assert "injected_recall" in failed(0.9999)


def test_the_rule_is_provisional_only_without_labels(fleet, truths, settings):
    rule = trained(fleet, settings.changed(model={"name": "rule"}))
    assert not with_threshold(rule, fleet, truths, settings).provisional
    assert with_threshold(rule, fleet, {}, settings).provisional


def test_a_budget_overrules_the_best_f1():
    kinds = ["healthy"] * 400 + ["faulty"] * 200
    scores = np.append(np.linspace(0, 0.8, 400), np.linspace(0.6, 0.99, 200))
    free = choose(kinds, scores, EvaluationSettings())
    bound = choose(kinds, scores, EvaluationSettings(false_rollback_budget=0.01))
    assert np.mean(scores[:400] >= bound.threshold) < 0.01 < np.mean(scores[:400] >= free.threshold)
    assert not free.provisional
    assert not bound.provisional


@pytest.mark.parametrize(
    ("scores", "lowest", "highest", "words"),
    [
        ([], 0.5, 0.5, "nothing to choose"),
        ([0.0] * 200, 1e-9, 0.01, "80% confidence"),
        ([0.3] * 10, 0.3, 0.31, "too few"),
        ([0.7] * 180 + [1.0] * 20, 0.7, 0.71, "cannot be assured"),
    ],
)
def test_a_threshold_stays_usable_and_says_what_it_rests_on(scores, lowest, highest, words):
    choice = choose(["unlabelled"] * len(scores), np.array(scores), EvaluationSettings())
    assert lowest <= choice.threshold <= highest
    assert words in choice.basis
    assert choice.provisional
