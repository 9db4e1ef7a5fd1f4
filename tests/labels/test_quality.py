"""The report finds a careless labeler, a wrong rule and wrong labels, here and at a service."""

from dataclasses import replace

import pytest

from benchmarks.label_quality import CARELESS, RULES, Bench, bench_of, corrupted
from rollwatch.core.dataset import Dataset
from rollwatch.core.moderation import Moderation
from rollwatch.core.records import Deployment, Label
from rollwatch.evaluation import out_of_fold
from rollwatch.labels.quality import quality
from rollwatch.labels.votes import Votes
from rollwatch.lake import revisions
from rollwatch.settings import Settings
from rollwatch.sources.files.writer import write_dataset
from rollwatch.store import feedback
from rollwatch.store.database import open_database
from rollwatch.store.label_scores import Scores
from tests.support.console_pages import TOKENS
from tests.support.served import served
from tests.support.small_fleet import small_fleet

FLEET = small_fleet(("a", "b", "c"))
TRUTH = {one.deployment_id: one.score == 3 for one in FLEET.labels}
SLOPPY = corrupted(FLEET, TRUTH, "always normal", RULES[0], seed=0)


@pytest.fixture(scope="module")
def cached(tmp_path_factory):
    """Every test here has the same features."""
    return Settings(home=tmp_path_factory.mktemp("labels"))


@pytest.fixture
def settings(tmp_path, cached, monkeypatch):
    monkeypatch.setenv("ROLLWATCH_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("ROLLWATCH_STORES__CACHE", cached.cache_address)
    found = Settings(home=tmp_path / "home").changed(stores={"cache": cached.cache_address})
    revisions.ingest(SLOPPY, found, source="folder")
    open_database(found).close()
    return found


def named(report):
    rows = report["labelers"] + report["rules"]
    return {one.get("labeler") or one["rule"] for one in rows if one["finding"]}


def queued(report):
    return {one["deployment_id"] for one in report["queue"]}


def test_the_careless_and_the_wrong_rule_are_named_and_nobody_else(cached):
    bench = Bench(FLEET, TRUTH, cached)
    for case in (("always normal", RULES[0]), ("random", RULES[1]), ("always faulty", RULES[0])):
        trial = bench.trial(*case, seed=0)
        assert trial.passes and trial.wrong >= 10 and not trial.named_others, (case, trial)
    clean = bench.trial(None, None, seed=0)
    assert not (clean.named_labeler or clean.named_others) and clean.queue <= 2 * clean.wrong


def test_on_real_rollouts_too(shared, cached):
    bench = bench_of(shared / "data" / "boutique", True, cached)
    trials = [bench.trial("always normal", RULES[0], seed) for seed in range(5)]
    assert sum(one.passes for one in trials) >= 3, trials


def test_no_test_label_reaches_the_score_or_the_doubt_of_another_split(cached):
    test = {one.id for one in FLEET.deployments if one.split == "test"}
    flipped = tuple(
        replace(one, score=3 - one.score) if one.deployment_id in test else one
        for one in SLOPPY.labels
    )
    found = []
    for dataset in (SLOPPY, replace(SLOPPY, labels=flipped)):
        votes = Votes.of(dataset, Moderation(), cached)
        scores = out_of_fold.score(votes, out_of_fold.measure(votes, cached), seed=0)
        queue = quality(votes, scores).queue
        found.append((scores.odds, [one for one in queue if one.split != "test"], len(queue)))
    assert found[0][:2] == found[1][:2] and found[0][1] and found[0][2] < found[1][2]


def test_trees_cannot_learn_a_deployments_own_label(cached):
    """With labels that the metrics do not explain, only a leak could rank them."""
    calm = [one for one in FLEET.deployments if not TRUTH[one.id] and one.split != "test"]
    odd = {one.id for one in calm[::2]}
    labels = tuple(Label(one.id, name, 3 * (one.id in odd)) for one in calm for name in "xyz")
    votes = Votes.of(replace(FLEET, deployments=tuple(calm), labels=labels), Moderation(), cached)
    odds = out_of_fold.score(votes, out_of_fold.measure(votes, cached), seed=0).odds
    highest = sorted(odds, key=odds.get)[-len(odd) :]
    assert len(set(odds.values())) > len(odd) and len(odd.intersection(highest)) < 0.7 * len(odd)


def test_agreement_is_counted_by_pairs_and_with_no_scores_only_disputes_are_queued():
    said = {"ana": (3, 3, 0, 0, 3), "bo": (3, 0, 0, 1, -1), "gone": (0, 0, 3, 3, 0)}
    labels = [Label(f"d{at}", name, x) for name, xs in said.items() for at, x in enumerate(xs)]
    outcomes = ("Failed", "failed", "failed", "succeeded", None, "failed")
    deployments = [
        Deployment(f"d{at}", ("a",), at, at + 1, outcome=x) for at, x in enumerate(outcomes)
    ]
    dataset = Dataset.of([], step_seconds=1, deployments=deployments, labels=labels)
    report = quality(Votes.of(dataset, Moderation(frozenset({"gone"})), Settings()), Scores())
    rows = {x.labeler: (x.labels, x.agreed, x.compared, x.withdrawn) for x in report.labelers}
    assert rows == {"ana": (5, 3, 4, False), "bo": (5, 3, 4, False), "gone": (5, 1, 9, True)}
    assert report.labelers[0].kappa == 0.5
    failed = next(one for one in report.rules if one.rule == "outcome failed")
    assert (failed.labels, failed.agreed, failed.compared) == (4, 1, 2)
    assert [(x.deployment_id, x.counts_as) for x in report.queue] == [("d1", "disputed")]
    assert not report.up_to_date


def test_deployments_that_cannot_be_measured_get_no_score(cached):
    first = FLEET.deployments[0]
    odd = replace(first, id="x", services=("none",)), replace(first, id="y", end=first.start)
    labels = tuple(Label(one.id, "ana", 3) for one in (first, *odd))
    votes = Votes.of(replace(FLEET, deployments=(first, *odd), labels=labels), Moderation(), cached)
    scores = out_of_fold.score(votes, out_of_fold.measure(votes, cached), seed=0)
    assert [id for id, odds in scores.odds.items() if odds is not None] == [first.id]
    assert {"x", "y"}.isdisjoint(one.deployment_id for one in quality(votes, scores).queue)


def test_the_command_reports_and_each_remedy_shows_at_once(rollwatch, settings, tmp_path):
    assert "not fitted yet" in rollwatch("labels", "report", "--stored").out
    report = rollwatch("labels", "report", "--json").json
    assert named(report) == {CARELESS, RULES[0]} and report["up_to_date"]
    assert f"{CARELESS} labelled" in rollwatch("labels", "report").out
    write_dataset(SLOPPY, tmp_path / "data")
    of_folder = rollwatch("labels", "report", "--data", tmp_path / "data", "--json").json
    assert named(of_folder) == named(report)

    id = next(one["deployment_id"] for one in report["queue"] if not one["labels"][0]["by_bot"])
    signed = "--reason", "I looked", "--by", "lead"
    assert rollwatch("labels", "settle", id, "faulty", *signed).status == 0
    shown = rollwatch("labels", "show", id, "--json").json
    assert {one["status"] for one in shown["labels"]} == {"settles", "overruled"}
    assert shown["counts_as"] == "faulty"
    assert id not in queued(rollwatch("labels", "report", "--stored", "--json").json)
    assert "Reopened" in rollwatch("labels", "reopen", id, *signed).out

    assert "Did you mean 'third'" in rollwatch("labels", "withdraw", "thirt", *signed).err
    assert rollwatch("labels", "withdraw", CARELESS, "--reason", " ").status == 2
    assert "Withdrew" in rollwatch("labels", "withdraw", CARELESS, *signed).out
    after = rollwatch("labels", "report", "--stored", "--json").json
    assert named(after) == {RULES[0]} and not after["up_to_date"]
    assert after["trail"][0]["text"] == f"lead withdrew the labels of {CARELESS}"


def test_a_service_scores_when_asked_and_only_the_right_role_acts(rollwatch, settings, monkeypatch):
    tokens = TOKENS | {"ci": {"token": "the-secret-token-of-ci", "roles": ["label"]}}
    with served(settings.changed(service={"tokens": tokens})) as api:
        monkeypatch.setenv("ROLLWATCH_HOME", "elsewhere")
        monkeypatch.setenv("ROLLWATCH_URL", str(api.base_url))
        monkeypatch.setenv("ROLLWATCH_TOKEN", tokens["ci"]["token"])
        assert named(rollwatch("labels", "report", "--json").json) == {CARELESS, RULES[0]}
        for words in (("withdraw", CARELESS), ("settle", "a-3", "normal")):
            assert "lacks the role promote" in rollwatch("labels", *words, "--reason", "x").err
        monkeypatch.setenv("ROLLWATCH_TOKEN", tokens["kim"]["token"])
        for words in (("withdraw", CARELESS), ("restore", CARELESS), ("settle", "a-3", "normal")):
            assert rollwatch("labels", *words, "--reason", "x", "--by", "another").status == 0
        api.post("/v1/deployments/a-3/labels", json={"labeler": "zoe", "score": 3})
        shown = rollwatch("labels", "show", "a-3", "--json").json
        assert (shown["labels"][-1]["sent_by"], shown["counts_as"]) == ("dana", "normal")
        feedback.settle(api.database, Label("a-7", "lead", 3), "by a command at home")
        forged = api.post("/v1/deployments/a-7/labels", json={"labeler": "lead", "score": 0})
        assert forged.status_code == 403
        trail = api.get("/v1/labels/quality").json()["trail"]
        assert [one["by"] for one in trail] == ["lead", "kim", "kim", "kim"]
        assert feedback.labels(api.database) == [Label("a-3", "kim", 0), Label("a-7", "lead", 3)]
        assert "no deployment" in rollwatch("labels", "settle", "x", "normal", "--reason", "x").err
