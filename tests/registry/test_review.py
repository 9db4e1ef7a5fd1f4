"""A model with rolling origins is measured, compared and reviewed again out of sample."""

import pytest

from rollwatch.evaluation.origins import load_fits
from rollwatch.evaluation.results import REAL, Evaluation
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.registry.records import CHAMPION_EVALUATION, EVALUATION, ORIGINS
from rollwatch.registry.registry import Registry
from rollwatch.registry.review import review


@pytest.fixture
def registry(home):
    with Registry(home.settings) as opened:
        yield opened


def stored(registry, version, name=EVALUATION):
    return Evaluation.model_validate(registry.document(version, name))


def said(evaluation):
    return {one.id: (one.verdict, one.score) for one in evaluation.every_case}


def test_what_serves_knows_all_the_data_and_no_case_was_judged_by_a_fit_that_knew_it(
    registry, add_challenger
):
    champion = registry.champion()
    found, bundle = stored(registry, champion), registry.model(champion)
    fits = load_fits(registry.artifacts.child(f"{champion.location}/{ORIGINS}").local)
    held = {x.id: x for x in open_snapshot(champion.data_version, registry.settings).deployments}
    real = [one for one in found.every_case if one.kind in REAL]
    assert {held[one.id].split for one in real} == {*fits} == {"train", "validation", "test"}
    assert {held[one.id].split for one in found.cases if one.kind in REAL} == {"test"}
    assert not [one for one in real if one.id in fits[held[one.id].split].seen]
    assert fits["train"].seen < fits["validation"].seen < fits["test"].seen < bundle.seen
    assert {one.id for one in real if one.kind == "faulty"} <= bundle.seen
    assert bundle.known_until >= max(one.start for one in real)
    assert not (bundle.model.has_learned or champion.provisional), "it has labels, and no lesson"
    assert found.refitted and "fitted again, on all of the data" in registry.report(champion)

    twin = review(registry, add_challenger(registry.settings), by="test", anew=True)
    assert said(stored(registry, twin, CHAMPION_EVALUATION)) == said(found)
    assert (twin.review.changes, twin.review.added) == ((), champion.review.added)
    faults = sum(one.kind in ("faulty", "suspect") for one in real)
    assert twin.review.tallies[0].cases == faults > 2 * found.faulty
