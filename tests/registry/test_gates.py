import pytest

from rollwatch.errors import InputError
from rollwatch.evaluation import added
from rollwatch.evaluation.compare import with_champion
from rollwatch.evaluation.figures import counts_of
from rollwatch.evaluation.results import Case, Evaluation, Figure
from rollwatch.registry import gates
from rollwatch.registry.detector_gates import detector_gates
from rollwatch.registry.records import Change, Review
from rollwatch.settings import Settings
from rollwatch.settings.removed import REMOVED
from rollwatch.settings.root import nested

GATES = Settings().gates
BOTH, NEITHER, MODEL, BUILT_IN = (True, True), (False, False), (True, False), (False, True)
SUCCEEDED = {"succeeded": True}
REAL = (20, "faulty", BOTH), (200, "healthy", NEITHER)
STAND_INS = (100, "injected", BOTH), (300, "window", NEITHER)


def verdicts(*groups):
    """Each group is a count, a kind, which of the two judges stop it, and more fields."""
    cases = [
        Case(
            **{"id": f"{place}-{number}", "services": (f"s{number % 5}",), "start": 0, "score": 0.5}
            | dict(*more),
            kind=kind,
            verdict="rollback" if stops else "healthy",
            built_in="rollback" if rival_stops else "healthy",
        )
        for place, (count, kind, (stops, rival_stops), *more) in enumerate(groups)
        for number in range(count)
    ]
    return Evaluation(model="default", split="test", threshold=0.5, cases=cases, **counts_of(cases))


def gated(*groups, **settings):
    return gates.model_gates(verdicts(*groups), GATES.model_copy(update=settings))


def results(found):
    return {gate.name: gate.result for gate in found}


def not_passed(found):
    return {name: result for name, result in results(found).items() if result != "passed"}


def outcome(found):
    return Review(None, tuple(found)).outcome


def test_fewer_catches_pass_where_far_fewer_false_rollbacks_pay_for_them():
    """67 caught and 4 stopped, against the built-in judge's 85 and 96."""
    faults = (67, "faulty", BOTH), (18, "faulty", BUILT_IN), (10, "faulty", NEITHER)
    healthy = (4, "healthy", BOTH), (92, "healthy", BUILT_IN), (97, "healthy", NEITHER)
    found = gated(*faults, *healthy)
    assert (found[0].value, found[0].limit, not_passed(found)) == (3 * 28 + 4, 3 * 10 + 96, {})
    assert outcome(gated(*faults, *healthy, missed_fault_cost=20)) == "failed"


@pytest.mark.parametrize(("caught", "expected"), [(81, "passed"), (5, "failed")])
def test_with_no_labels_more_injected_faults_caught_pay_for_more_windows_stopped(caught, expected):
    faults = (
        (90, "injected", BOTH),
        (caught, "injected", MODEL),
        (108 - caught, "injected", NEITHER),
    )
    cost, *_ = found = gated(*faults, (14, "window", MODEL), (386, "window", NEITHER))
    assert cost.result == outcome(found) == expected


@pytest.mark.parametrize(
    ("changes", "expected", "advice"),
    [
        ([], "passed", ""),
        ([(1, "faulty", MODEL), (3, "healthy", MODEL)], "passed", ""),
        ([(1, "faulty", MODEL), (4, "healthy", MODEL)], "undecided", gates.STOPS),
        ([(1, "faulty", BUILT_IN)], "undecided", gates.MISSES),
        ([(3, "suspect", BUILT_IN)], "undecided", gates.MISSES),
        ([(4, "faulty", BUILT_IN)], "failed", gates.MISSES),
        ([(5, "unlabelled", MODEL, SUCCEEDED)], "failed", gates.STOPS),
        (
            [(2, "faulty", MODEL), (4, "unlabelled", MODEL, SUCCEEDED | {"weight": 9})],
            "failed",
            gates.STOPS,
        ),
        ([(5, "unlabelled", MODEL)], "passed", ""),
        ([(50, "injected", BUILT_IN), (50, "launch", MODEL), (50, "window", MODEL)], "passed", ""),
    ],
)
def test_with_enough_real_rollouts_only_their_cost_decides(changes, expected, advice):
    cost, *_ = found = gated(*REAL, *changes)
    assert (cost.result, outcome(found), cost.advice) == (expected, expected, advice)


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ((10, "injected", BUILT_IN), gates.MISSES_INJECTED),
        ((10, "window", MODEL), gates.STOPS_STAND_INS),
        ((10, "launch", MODEL), gates.STOPS_STAND_INS),
        ((5, "healthy", MODEL), gates.STOPS),
    ],
)
def test_with_too_few_the_stand_ins_decide_and_the_step_fits_the_cause(change, advice):
    review = Review(None, tuple(gated(*STAND_INS, change)))
    assert (review.outcome, review.deciding.name) == ("failed", "cost_against_built_in")
    assert review.deciding.advice == advice
    assert len(review.reasons().split()) < 40


def test_faults_that_hide_among_unlabelled_rollouts_do_not_outweigh_the_labelled_ones():
    faults = (5, "faulty", BOTH), (8, "faulty", MODEL), (2, "faulty", NEITHER)
    found = gated(*faults, (60, "unlabelled", MODEL), (940, "unlabelled", NEITHER))
    assert not_passed(found) == {} and "1,000 presumably harmless rollouts" in found[0].note


def test_the_cases_of_earlier_origins_count():
    found = verdicts((5, "faulty", BUILT_IN), (3, "faulty", BOTH), (200, "healthy", NEITHER))
    split = found.model_copy(update={"earlier": found.cases[:5], "cases": found.cases[5:]})
    assert gates.model_gates(split, GATES)[0].result == "failed"


def test_nothing_to_measure_is_never_a_pass():
    assert outcome(gated()) == outcome(gated((20, "faulty", BOTH))) == "undecided"


def test_a_model_that_changes_no_verdict_passes_however_poor_the_built_in_judge_is():
    poor = (
        (9, "faulty", BOTH),
        (36, "faulty", NEITHER),
        (96, "healthy", BOTH),
        (97, "healthy", NEITHER),
    )
    found = gated(*poor)
    assert not_passed(found) == {"false_rollback_rate": "waived", "recall": "waived"}
    assert outcome(found) == "passed"
    assert added.in_words(verdicts(*poor).cases, Settings()) == (
        "Training added nothing: it gives the built-in judge's verdict on all 238 held-out "
        "rollouts."
    )


@pytest.mark.parametrize(("stops", "expected"), [(BUILT_IN, "waived"), (MODEL, "failed")])
def test_the_cap_refuses_a_cheaper_model_unless_the_incumbent_misses_it_by_more(stops, expected):
    found = gated(*REAL, (20, "faulty", MODEL), (40, "healthy", BOTH), (10, "healthy", stops))
    assert not_passed(found) == {"false_rollback_rate": expected}


def test_a_limit_is_waived_by_the_champion_and_not_by_the_judge_that_it_replaced():
    def champion(caught):
        said = ("rollback" if number < caught else "healthy" for number in range(len(new.cases)))
        return [x.model_copy(update={"verdict": y}) for x, y in zip(new.cases, said, strict=True)]

    new = verdicts((10, "faulty", MODEL), (30, "faulty", NEITHER), (100, "healthy", NEITHER))
    weak, strong = (
        not_passed(gates.model_gates(new, GATES, with_champion(new.cases, champion(caught))))
        for caught in (5, 30)
    )
    assert weak == {"recall": "waived"}
    assert strong == {"cost_against_champion": "failed", "recall": "failed"}


@pytest.mark.parametrize(("missed", "expected"), [(BUILT_IN, "undecided"), (NEITHER, "waived")])
def test_the_recall_floor_does_not_pass_at_one_of_six(missed, expected):
    found = gated(*STAND_INS, (1, "faulty", BOTH), (5, "faulty", missed))
    assert results(found)["recall"] == expected


@pytest.mark.parametrize("kind", ["healthy", "unlabelled"])
@pytest.mark.parametrize("cases", [20, 30, 100, 1000])
def test_stopping_one_sound_release_in_ten_fails_though_quiet_windows_hide_it(kind, cases):
    def failed(stopped):
        real = (stopped, kind, MODEL), (cases - stopped, kind, NEITHER)
        return not_passed(gated(*real, (400, "window", NEITHER), (50, "injected", MODEL)))

    name = "false_rollback_rate" if kind == "healthy" else "alarm_rate"
    assert (failed(cases // 10), failed(cases // 20)) == ({name: "failed"}, {})


def test_a_few_labels_that_it_gets_all_wrong_never_pass():
    found = gated((3, "healthy", MODEL), (300, "window", NEITHER), (50, "injected", MODEL))
    assert not_passed(found) == {"false_rollback_rate": "failed"}


def test_a_loss_that_is_all_on_one_service_names_it():
    def note(*lost):
        return gated((25, "injected", BOTH), (16, "injected", NEITHER), STAND_INS[1], *lost)[0].note

    on_cart = 4, "injected", BUILT_IN, {"services": ("cart",)}
    assert note(on_cart).endswith(
        "25 against 29 of 45 injected faults. All of its new mistakes are on cart (4)"
    )
    assert "Most of its new mistakes are on cart (4)" in note(on_cart, (2, "injected", BUILT_IN))
    assert "new mistakes" not in note((10, "injected", BUILT_IN))


@pytest.mark.parametrize("key", REMOVED)
def test_a_removed_setting_says_what_took_its_place(key):
    with pytest.raises(InputError, match=f"{key}: this setting was removed, so delete it: "):
        Settings().changed(**nested(key, 0.5))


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
        return detector_gates(figures, champion, GATES)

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


def test_a_smaller_figure_that_passes_says_why():
    figures = {"range_f1": 0.6, "auprc": 0.7, "incident_rate": 0.1}
    fall = dict.fromkeys(figures, Figure(value=-0.01, low=-0.02, high=0.0))
    passed = detector_gates(figures, fall, GATES.model_copy(update={"margin": 0.05}))[-1]
    assert (passed.result, passed.note) == (
        "passed",
        "the difference is -0.010 (-0.020 to +0.000), which rules out a loss of more than 0.050",
    )
    traded = gated(
        (20, "faulty", BOTH),
        (1, "faulty", BUILT_IN),
        (90, "healthy", NEITHER),
        (9, "healthy", BUILT_IN),
    )[0]
    assert traded.result == "passed" and "20 against 21 of 21 faults" in traded.note
    assert "A missed fault costs as much as 3 false rollbacks" in traded.note
