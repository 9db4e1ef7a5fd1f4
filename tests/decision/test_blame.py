"""Simultaneous rollouts, judged together."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.releases.blame import verdicts as recorded
from benchmarks.releases.report import RECORDINGS
from rollwatch.core.records import Dependency
from rollwatch.decision.blame.past import JointReplay
from rollwatch.decision.blame.troubles import troubles_of
from rollwatch.decision.judge import Judge
from rollwatch.lake import revisions, snapshots
from rollwatch.settings import Settings
from rollwatch.sources.files.ingest import ingest_folder
from rollwatch.sources.files.writer import write_dataset
from tests.support.canaries import between
from tests.support.connected import CHAIN, dataset_of, rollouts

FAILING, SLOW = {"error_rate": 0.2}, {"latency_p50_ms": 3, "latency_p99_ms": 3}
LEAKING = {"memory_bytes": lambda step: 1 + 0.05 * step}


def rulings(calls=CHAIN, unreleased=(), decision=None, **services):
    dataset = dataset_of(rollouts(**services), calls, unreleased)
    settings = Settings().changed(decision=decision or {})
    fleet = JointReplay(Judge(None, settings.decision), dataset, settings)
    return {
        one.id: fleet.rule_on(fleet.judge.open(dataset.rollout(one)), dataset, one, warnings=True)
        for one in dataset.deployments
    }


def verdicts(**options):
    return {name: one.assessment.verdict for name, one in rulings(**options).items()}


@pytest.mark.parametrize("fault", [FAILING, SLOW])
def test_callers_are_held_and_name_the_deepest_culprit(fault):
    said = rulings(web=fault, cart=fault, stock=fault)
    assert said["stock"].assessment.verdict == "rollback"
    for name in ("web", "cart"):
        assert said[name].assessment.verdict == "waiting"
        assert said[name].suspect["deployment_id"] == "stock"
        assert "the rollout stock" in said[name].assessment.reason
    assert set(verdicts(calls={}, web=fault, cart=fault, stock=fault).values()) == {"rollback"}


def test_a_shift_that_came_before_the_dependencys_trouble_is_the_rollouts_own():
    later = {"error_rate": between(5, 99, 0.2, 0)}
    assert verdicts(cart={"latency_p50_ms": 2}, stock=later)["cart"] == "rollback"
    assert verdicts(cart={"latency_p50_ms": between(5, 99, 2)}, stock=later)["cart"] == "waiting"


def test_a_dependency_need_not_be_released_to_be_blamed():
    (said,) = rulings(unreleased=["stock"], cart=FAILING, stock=FAILING).values()
    assert said.suspect == {"service": "stock", "metric": "error_rate", "deployment_id": None}


def test_a_dependency_that_its_caller_floods_is_no_excuse():
    flooded = FAILING | {"requests": 4}
    assert verdicts(unreleased=["stock"], cart=FAILING, stock=flooded) == {"cart": "rollback"}


def test_a_canary_that_differs_from_its_stable_pods_is_guilty():
    assert verdicts(cart=FAILING | {"weight": 0.2}, stock=FAILING)["cart"] == "rollback"


@pytest.mark.parametrize(
    ("caller", "callee"),
    [
        (LEAKING, FAILING),
        (LEAKING, SLOW),
        ({"cpu_cores": 3}, SLOW),
        ({"restarts": 1}, FAILING),
        (FAILING, SLOW),
        (SLOW, FAILING),
        (FAILING, {"cpu_cores": 3}),
        (FAILING, {"error_rate": 0.02}),
        ({"latency_p50_ms": 12, "latency_p99_ms": 12}, SLOW),
    ],
)
def test_faults_that_cannot_explain_each_other_are_both_rolled_back(caller, callee):
    assert verdicts(cart=caller, stock=callee) == {"cart": "rollback", "stock": "rollback"}


def test_a_sound_service_in_between_passes_no_trouble_on():
    assert verdicts(web=FAILING, cart={}, stock=FAILING)["web"] == "rollback"
    assert verdicts(web=FAILING, stock=FAILING)["web"] == "waiting"


def test_services_that_call_each_other_are_not_both_excused():
    calls, later = {"cart": ["stock"], "stock": ["cart"]}, {"error_rate": between(4, 99, 0.2, 0)}
    assert set(verdicts(calls=calls, cart=FAILING, stock=FAILING).values()) == {"rollback"}
    assert verdicts(calls=calls, cart=later, stock=FAILING) == {
        "cart": "waiting",
        "stock": "rollback",
    }


def test_a_hard_limit_is_never_excused():
    limit = {"metrics": {"error_rate": {"max": 0.1}}}
    assert verdicts(decision=limit, cart=FAILING, stock=FAILING)["cart"] == "rollback"


def test_it_is_judged_afresh_when_the_dependency_clears():
    passing = {"error_rate": between(0, 10, 0.2, 0)}
    assert verdicts(cart=passing, stock=passing)["cart"] == "healthy"
    said = rulings(cart=FAILING, stock=passing)["cart"].assessment
    assert (said.verdict, said.decided_step > 10) == ("rollback", True)
    just_cleared = {"error_rate": between(0, 10, 0.2, 0), "steps": 12}
    assert verdicts(cart=just_cleared, stock=just_cleared)["cart"] == "waiting"


def test_a_dependency_that_stops_answering_has_not_recovered():
    dying = SLOW | {"requests": between(0, 4, 1, 0)}
    said = rulings(cart=SLOW, stock=dying)
    assert said["cart"].assessment.verdict == "waiting"
    assert json.loads(json.dumps(said["stock"].troubles))[-1][2] == "down"
    # A caller that has stopped calling must not be excused by the silence that it causes.
    assert verdicts(cart=FAILING, stock={"requests": 0})["cart"] == "rollback"


@pytest.mark.parametrize(
    ("services", "named"),
    [
        ({"cart": FAILING, "stock": {}, "unreleased": ["cart"]}, "its caller cart got worse"),
        ({"stock": SLOW | {"weight": 0.2, "stable": SLOW}}, "the stable pods of stock got worse"),
    ],
)
def test_others_that_get_worse_are_a_warning_or_a_hold(services, named):
    said = rulings(**services)["stock"]
    assert said.assessment.verdict == "healthy"
    assert named in said.notices[0]["text"]
    held = rulings(decision={"others_worse": "hold"}, **services)["stock"].assessment
    assert (held.verdict, named in held.reason) == ("waiting", True)


def test_a_callers_own_guilty_canary_is_no_warning():
    assert rulings(cart=FAILING | {"weight": 0.2}, stock={})["stock"].notices == []


@pytest.mark.parametrize("seed", range(3))
def test_troubles_that_are_kept_up_step_by_step_are_those_found_at_once(seed):
    rng, judge = np.random.default_rng(seed), Judge(None, Settings().decision)
    changes = {"error_rate": between(3, 12, 0.2, 0), "latency_p99_ms": lambda step: 1 + step / 4}
    made = rollouts(cart=changes)["cart"]
    session = judge.open(replace(made, live=made.live[:, :0]))
    for steps in range(1, 25, 2):
        # Points that were missing arrive late, and others are taken back.
        live = np.where(rng.random(steps) < 0.1, np.nan, made.live[:, :steps])
        session.update(live)
        assert troubles_of(session) == troubles_of(judge.open(replace(made, live=live)))
    assert {one.metric for one in troubles_of(session)} >= set(changes)


def test_the_model_is_not_shown_what_was_excused(trained_home):
    from rollwatch.registry.registry import Registry

    with Registry(trained_home.settings) as registry:
        judge = Judge(registry.model(registry.champion()), trained_home.by_model.decision)
    made = rollouts(cart={"latency_p99_ms": between(3, 9, 30)})["cart"]
    session = judge.open(replace(made, step_seconds=judge.bundle.step_seconds))
    alone, excused = session.assessment, np.zeros(made.live.shape, bool)
    excused[:, 3:9] = True
    assert session.excuse(excused).score < alone.score
    assert np.array_equal(session.excuse(None).scores, alone.scores)


def test_the_call_graph_is_kept_in_the_lake_and_its_snapshots(tmp_path):
    settings, dataset = Settings(home=tmp_path / "home"), dataset_of(rollouts(cart={}, stock={}))
    write_dataset(dataset, tmp_path / "data")
    ingest_folder(tmp_path / "data", settings)
    version = snapshots.take(revisions.open_lake(settings), settings)
    assert set(snapshots.open_snapshot(version, settings).dependencies) == set(dataset.dependencies)
    (tmp_path / "data/dependencies.csv").write_text("source,target\nstock,cart\n")
    ingest_folder(tmp_path / "data", settings)
    assert revisions.open_lake(settings).dependencies == (Dependency("stock", "cart"),)


def test_on_the_test_bed_it_stops_culprits_and_spares_their_callers():
    found = recorded(RECORDINGS / "together-held-out")
    culprits, bystanders = found["together"]["culprit"], found["together"]["bystander"]
    assert culprits["rollback"] >= 0.9 * culprits.total() >= 18
    assert bystanders["rollback"] <= bystanders.total() / 20
    assert found["alone"]["bystander"]["rollback"] > bystanders.total() / 3
