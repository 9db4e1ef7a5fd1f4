import json

from rollwatch.cli.main import main
from rollwatch.models.ranking import Candidate, rank


def order(candidates, labels=None):
    return [one.deployment_id for one in rank([Candidate(*c) for c in candidates], 0.3, labels)]


def test_close_calls_come_first_then_likely_faults():
    candidates = [("calm", ("a",), 0.001), ("bad", ("b",), 0.98), ("close", ("c",), 0.33)]
    assert order(candidates) == ["close", "bad", "calm"]


def test_a_service_with_few_labels_goes_first_but_does_not_fill_the_queue():
    candidates = [("a1", ("a",), 0.3), ("a2", ("a",), 0.3), ("b1", ("b",), 0.3)]
    assert order(candidates, {"a": 50})[0] == "b1"
    assert order(candidates) == ["a1", "b1", "a2"]


def test_the_command_lists_only_unlabelled_deployments_by_worth(trained_home, capsys):
    places = ["--home", str(trained_home.home), "--data", str(trained_home.data)]
    assert main(["rank", *places, "--top", "5", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)
    worths = [one["worth"] for one in listed]
    assert len(worths) == 5
    assert worths == sorted(worths, reverse=True)
    labels = (trained_home.data / "labels.csv").read_text()
    assert not any(one["deployment_id"] in labels for one in listed)
