"""From a served deployment to the next model's data."""

from numpy.testing import assert_array_equal

from rollwatch.cli.main import main
from rollwatch.core.records import Label
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.registry.registry import Registry
from rollwatch.sources.files.reader import read_dataset
from rollwatch.store import export
from tests.support.service_traffic import finish, ok, play


def test_serve_finish_label_run(replica, home, judged, monkeypatch, no_networks, quick_runs):
    client, last = replica(home.settings), read_dataset(home.data, home.settings).deployments[-1]
    rollouts = {"fine": judged.good, "blamed": judged.bad}
    for id, rollout in rollouts.items():
        play(client, id, rollout)
        finish(client, id, outcome="succeeded" if id == "fine" else "rolled_back")
    for id in (*rollouts, last.id):
        ok(client.post(f"/v1/deployments/{id}/labels", json={"labeler": "on-call", "score": 0}))

    monkeypatch.setenv("ROLLWATCH_DETECTOR__ENABLED", "false")
    assert main(["run", "--home", str(home.home), "--data", str(home.data)]) == 0

    with Registry(home.settings) as registry:
        newest = registry.versions()[-1]
        assert list(export.pending(registry.database)) == []
    assert newest.number == 2
    data = open_snapshot(newest.data_version, home.settings)
    learned = {deployment.id: deployment for deployment in data.deployments}
    for id, rollout in rollouts.items():
        assert_array_equal(data.rollout(learned[id]).live, rollout.live)
        assert_array_equal(data.rollout(learned[id]).history, rollout.history)
    assert {Label(id, "on-call", 0) for id in (*rollouts, last.id)} <= set(data.labels)
    assert learned["blamed"].outcome == "rolled_back_by_rollwatch"
    assert [each.deployment_id for each in newest.review.false_rollbacks] == ["blamed"]
