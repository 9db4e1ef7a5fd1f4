"""What a model has learned from goes by service and time, whatever the ids."""

from dataclasses import replace

import pytest

import rollwatch as api
from rollwatch.core.dataset import Dataset
from rollwatch.core.time import WEEK
from rollwatch.errors import InputError
from rollwatch.evaluation.results import Evaluation
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.registry import champion
from rollwatch.registry.learned import Learned
from rollwatch.registry.records import EVALUATION
from rollwatch.registry.registry import Registry
from rollwatch.sources.files.writer import write_dataset


@pytest.fixture(scope="module")
def trained(trained_home):
    with Registry(trained_home.settings) as registry:
        bundle = registry.model(registry.champion())
    return bundle, open_snapshot(bundle.data_version, trained_home.settings)


def moved(one, seconds):
    return replace(one, start=one.start + seconds, end=one.end + seconds)


def of_cart(dataset, deployments, seconds, folder):
    frame = dataset.frame("cart")
    frame = replace(frame, first_slot=frame.first_slot + seconds // frame.step_seconds)
    write_dataset(Dataset.of([frame], deployments=deployments), folder, metrics_format="parquet")
    return folder


def test_later_releases_with_the_same_ids_are_judged_and_the_notebook_names_what_is_left_out(
    trained, home, tmp_path, caplog
):
    bundle, dataset = trained
    own = [
        one for one in dataset.deployments if one.services == ("cart",) and one.id in bundle.seen
    ]
    own = sorted(own, key=lambda one: one.start)[-4:]
    shift = -(-(bundle.known_until - own[1].start) // dataset.step_seconds) * dataset.step_seconds
    data = of_cart(dataset, [moved(one, shift) for one in own], shift, tmp_path / "later")
    with pytest.warns(UserWarning, match="1 earlier ones are left out: the model has learned"):
        found = api.backtest(data, by="release", model="champion", home=home.home)
    assert list(found.deployment_id) == [one.id for one in own[1:]]
    assert "left out" in found.attrs["notes"][1]

    renamed = [replace(one, id=f"other-{one.id}") for one in own]
    api.score(of_cart(dataset, renamed, 0, tmp_path / "renamed"), home=home.home)
    assert "has learned from 4 of these" in caplog.text


def test_a_bundle_that_recorded_no_time_asks_its_own_data_version(trained, trained_home):
    bundle, dataset = trained
    real = {one.id: one for one in dataset.deployments if one.id in bundle.seen}
    old = replace(bundle, known_until=0, seen=frozenset(real))
    assert Learned(old, trained_home.settings).until == max(one.end for one in real.values())
    with pytest.raises(InputError, match="cannot be told what the model has learned"):
        _ = Learned(replace(old, data_version="gone"), trained_home.settings).until


def test_a_champion_is_replayed_only_on_what_is_new_to_it(trained, trained_home, monkeypatch):
    bundle, dataset = trained
    with Registry(trained_home.settings) as registry:
        stored = Evaluation.model_validate(registry.document(registry.champion(), EVALUATION))
    first, second = [one for one in stored.cases if one.id in bundle.seen and one.kind == "faulty"][
        :2
    ]
    held = {one.id: one for one in dataset.deployments}
    now = replace(held[first.id], id="renamed"), moved(held[second.id], 9 * WEEK)
    cases = first.model_copy(update={"id": "renamed"}), second
    monkeypatch.setattr(champion, "replay_trials", lambda *given: list(given[2]))
    later = replace(dataset, deployments=now)
    assert champion._replayed(bundle, cases, later, trained_home.settings) == [second.id]
