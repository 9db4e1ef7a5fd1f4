import numpy as np
import pytest

from rollwatch.evaluation.compare import compare, with_champion
from rollwatch.evaluation.figures import Outcomes, counts_of
from rollwatch.evaluation.results import Case, Evaluation, Figure
from rollwatch.registry import gates, incumbent
from rollwatch.registry.records import Change, Review
from rollwatch.settings import Settings

SETTINGS = Settings().changed(evaluation={"bootstrap_rounds": 100, "confidence": 0.8})


def evaluation(separation, seed=0, threshold=2.0, provisional=False, **counts):
    """Scores are standard normal, and `separation` higher where there is a fault."""
    rng = np.random.default_rng(seed)
    cases = [
        Case(
            id=f"{kind}{index}",
            services=("cart",),
            start=index,
            kind=kind,
            score=score,
            verdict="rollback" if score >= threshold else "healthy",
        )
        for kind, count in counts.items()
        for index, score in enumerate(
            rng.normal(separation if kind in ("faulty", "injected") else 0, size=count)
        )
    ]
    figures = {
        name: {"value": value, "low": value, "high": value}
        for name, value in Outcomes(cases).figures().items()
    }
    about = {"model": "default", "split": "test", "threshold": threshold}
    return Evaluation(
        **about, provisional=provisional, figures=figures, cases=cases, **counts_of(cases)
    )


def results(found):
    return {gate.name: gate.result for gate in found}


def outcome(found):
    return Review(None, tuple(found)).outcome


def compared(new, old, label_free=False):
    return gates.against_champion(
        compare(with_champion(new, old), SETTINGS), label_free, SETTINGS.gates
    )


@pytest.mark.parametrize(("faulty", "healthy"), [(7, 23), (14, 166), (78, 700)])
def test_the_floors_pass_a_fair_model_and_refuse_chance(faulty, healthy):
    def floors(separation, seed):
        measured = evaluation(separation, seed, faulty=faulty, healthy=healthy)
        return gates.model_floors(measured, SETTINGS)

    assert [outcome(floors(2.5, seed)) for seed in range(4)] == ["passed"] * 4
    assert [results(floors(0, seed))["auprc"] for seed in range(8)] == ["failed"] * 8


def test_a_good_ranking_fails_at_a_useless_threshold():
    def floors(threshold):
        measured = evaluation(4, threshold=threshold, faulty=30, healthy=300)
        return results(gates.model_floors(measured, SETTINGS))

    assert floors(99) == {"auprc": "passed", "recall": "failed", "false_rollback_rate": "passed"}
    assert floors(0) == {"auprc": "passed", "recall": "passed", "false_rollback_rate": "failed"}


def test_a_floor_that_the_user_sets_is_exact():
    strict = SETTINGS.changed(gates={"min_auprc": 0.99})
    gate = gates.model_floors(evaluation(2, faulty=30, healthy=300), strict)[0]
    assert (gate.name, gate.limit, gate.result) == ("auprc", 0.99, "failed")


@pytest.mark.parametrize(
    ("separation", "threshold", "expected"),
    [(3, 2, ("passed", "passed")), (3, 0, ("failed", "passed")), (0, 2, ("passed", "failed"))],
)
def test_a_provisional_model_is_held_to_alarms_and_injected_faults(separation, threshold, expected):
    measured = evaluation(separation, 0, threshold, True, unlabelled=300, injected=100)
    found = results(gates.model_floors(measured, SETTINGS))
    assert found == dict(zip(("alarm_rate", "injected_recall"), expected, strict=True))


def test_nothing_to_measure_is_never_a_pass():
    assert outcome(gates.model_floors(evaluation(3, provisional=True), SETTINGS)) == "undecided"


@pytest.mark.parametrize(
    ("separation", "seed", "expected"),
    [(2.5, 0, "passed"), (4, 0, "passed"), (1, 0, "failed"), (2.5, 4, "undecided")],
)
def test_a_challenger_must_be_shown_no_worse(separation, seed, expected):
    counts = {"faulty": 20, "healthy": 200}
    found = compared(evaluation(separation, seed, **counts), evaluation(2.5, **counts))
    assert outcome(found) == expected


def test_more_false_rollbacks_for_more_recall_is_a_persons_choice():
    counts = {"faulty": 20, "healthy": 200}
    found = compared(evaluation(3, threshold=1.2, **counts), evaluation(3, **counts))
    assert results(found)["false_rollback_rate_against_champion"] == "undecided"


@pytest.mark.parametrize("label_free", [False, True])
def test_too_few_faults_leave_even_a_better_model_to_a_person(label_free):
    counts = {"faulty": 3, "healthy": 200, "injected": 100}
    [gate] = compared(evaluation(5, **counts), evaluation(1, **counts), label_free)
    assert (gate.name, gate.value, gate.result) == ("faults_to_compare", 3, "undecided")


def test_injected_faults_compare_only_models_that_both_had_no_labels():
    good, bad = (evaluation(gap, unlabelled=200, injected=100) for gap in (3, 1))
    assert outcome(compared(good, bad, label_free=True)) == "passed"
    assert outcome(compared(bad, good, label_free=True)) == "failed"
    assert outcome(compared(good, bad, label_free=False)) == "undecided"


@pytest.mark.parametrize(
    ("champion", "challenger", "expected"),
    [("rollback", "rollback", 0), ("rollback", "healthy", 0), ("healthy", "rollback", 1)],
)
def test_a_false_rollback_that_comes_back_needs_a_person(champion, challenger, expected):
    gate = gates.false_rollbacks_gate([Change("d", champion, challenger, 0.5, 0.5, False)])
    assert (gate.value, gate.result) == (expected, "undecided" if expected else "passed")


def test_a_detector_is_judged_by_incidents_or_else_by_its_alarm_rate():
    fair = {"range_f1": 0.3, "auprc": 0.4, "incident_rate": 0.05, "alarm_rate": 0.01}

    def judged(figures, champion=None):
        return gates.detector_gates(figures, champion, SETTINGS.gates)

    assert results(judged(fair)) == {"range_f1": "passed", "auprc": "passed"}
    assert results(judged(fair | {"auprc": 0.06}))["auprc"] == "failed"
    same = dict.fromkeys(fair, Figure(value=0, low=-0.01, high=0.01))
    assert outcome(judged(fair, same)) == "passed"
    for high, result in ((-0.1, "failed"), (0.1, "undecided")):
        loss = {"range_f1": Figure(value=-0.2, low=-0.3, high=high)}
        assert results(judged(fair, same | loss))["range_f1_against_champion"] == result
    [quiet], [noisy] = judged({"alarm_rate": 0.01}), judged({"alarm_rate": 0.3})
    assert (quiet.result, noisy.result) == ("passed", "failed")
    assert "no incidents" in quiet.note


def verdicts(*groups):
    """Each group is a count, a kind, the model's verdict, the built-in judge's, and more fields."""
    cases = [
        Case(
            **{"id": f"{place}-{number}", "services": ("cart",), "start": 0, "score": 0.5}
            | dict(*more),
            kind=kind,
            verdict="rollback" if stops else "healthy",
            built_in="rollback" if rival_stops else "healthy",
        )
        for place, (count, kind, stops, rival_stops, *more) in enumerate(groups)
        for number in range(count)
    ]
    return Evaluation(model="default", split="test", threshold=0.5, cases=cases, **counts_of(cases))


def not_passed(found):
    return {gate.name: gate.result for gate in found if gate.result != "passed"}


@pytest.mark.parametrize("kind", ["healthy", "unlabelled"])
@pytest.mark.parametrize("cases", [20, 30, 100, 1000])
def test_stopping_one_sound_release_in_ten_fails_though_quiet_windows_hide_it(kind, cases):
    def failed(stopped):
        real = (stopped, kind, True, True), (cases - stopped, kind, False, False)
        found = verdicts(*real, (400, "window", False, False), (50, "injected", True, True))
        return not_passed(gates.model_floors(found, SETTINGS))

    name = "false_rollback_rate" if kind == "healthy" else "alarm_rate"
    assert (failed(cases // 10), failed(cases // 20)) == ({name: "failed"}, {})


def test_a_few_labels_that_it_gets_all_wrong_never_pass():
    found = verdicts(
        (3, "healthy", True, False), (300, "window", False, False), (50, "injected", True, True)
    )
    assert not_passed(gates.model_floors(found, SETTINGS)) == {"false_rollback_rate": "failed"}


def test_missing_most_faults_or_stopping_harmless_launches_fails():
    quiet = (100, "window", False, False)
    misses = verdicts(quiet, (31, "injected", True, True), (72, "injected", False, False))
    assert not_passed(gates.model_floors(misses, SETTINGS)) == {"injected_recall": "failed"}
    jumpy = verdicts(
        quiet,
        (50, "injected", True, True),
        (8, "launch", True, False),
        (30, "launch", False, False),
    )
    assert not_passed(gates.model_floors(jumpy, SETTINGS)) == {"launch_alarm_rate": "failed"}


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        ((1, "faulty", False, True), {}),
        ((2, "suspect", False, True), {"real_faults": "undecided"}),
        ((5, "faulty", False, True), {"real_faults": "failed"}),
        ((5, "unlabelled", True, False, {"succeeded": True}), {"real_alarms": "failed"}),
        ((5, "unlabelled", True, False), {}),
        ((5, "launch", True, False), {"launch_alarms": "failed"}),
        ((5, "injected", False, True, {"change": "leak"}), {"each_fault": "failed"}),
        ((30, "injected", False, True, {"change": "errors"}), {"injected_faults": "failed"}),
    ],
)
def test_a_model_must_be_no_worse_than_the_built_in_judge(loss, expected):
    ties = (20, "faulty", True, True), (90, "healthy", False, False), (50, "launch", False, False)
    found = verdicts(*ties, (200, "injected", True, True, {"change": "errors"}), loss)
    judged = incumbent.against_built_in(found, SETTINGS.gates)
    assert not_passed(judged) == {f"{name}_against_built_in": one for name, one in expected.items()}
    assert len(incumbent.what_would_help(judged)) == len(expected)


def test_a_gain_over_the_fleet_does_not_hide_a_service_that_gets_worse():
    found = verdicts(
        (9, "healthy", False, True), (6, "healthy", True, False, {"services": ("auth",)})
    )
    [gate] = [
        one for one in incumbent.against_built_in(found, SETTINGS.gates) if one.result != "passed"
    ]
    assert (gate.result, "on auth (6 worse" in gate.note) == ("undecided", True)


def test_ranking_clearly_under_the_largest_z_score_asks_for_a_person():
    def result(own, rivals):
        pair = (evaluation(one, faulty=40, healthy=200) for one in (own, rivals))
        found = verdicts().model_copy(update={"largest_z": compare(with_champion(*pair), SETTINGS)})
        return outcome(incumbent.against_largest_z(found, SETTINGS.gates))

    assert (result(1.5, 3), result(3, 3)) == ("undecided", "passed")
