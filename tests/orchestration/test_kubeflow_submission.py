"""Submitting, following and scheduling, on a stand-in server."""

import sys

import pytest

pytest.importorskip("kfp")

from pipelines import server
from pipelines.__main__ import main
from pipelines.definition import COMPILED
from rollwatch.errors import ConflictError, InputError, UnavailableError
from rollwatch.settings.orchestration import OrchestrationSettings
from tests.support.servers import free_port

SETTING = "ROLLWATCH_ORCHESTRATION__KUBEFLOW__"


@pytest.fixture
def settings(kubeflow, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(f"{SETTING}HOST", kubeflow.url)
    return OrchestrationSettings(kubeflow={"host": kubeflow.url})


def test_submit_sends_the_pipeline_its_parameters_and_the_token(
    kubeflow, settings, tmp_path, monkeypatch, capsys
):
    (tmp_path / "token").write_text("secret\n")
    monkeypatch.setenv(f"{SETTING}TOKEN_FILE", "token")
    monkeypatch.setenv(f"{SETTING}NAMESPACE", "team")
    monkeypatch.setenv(f"{SETTING}IMAGE", "example/rollwatch:1")
    assert main(["submit", "--label-set", "hard", "--device", "cuda", "--only", "model"]) == 0

    [experiment], [run] = kubeflow.experiments, kubeflow.runs
    assert capsys.readouterr().out == f"{run['run_id']}\n"
    assert (experiment["display_name"], experiment["namespace"]) == ("rollwatch", "team")
    assert run["experiment_id"] == experiment["experiment_id"]
    assert kubeflow.tokens == {"Bearer secret"}
    sent = run["runtime_config"]["parameters"]
    assert sent == {
        "label_set": "hard",
        "device": "cuda",
        "with_model": True,
        "with_detector": False,
    }
    spec = run["pipeline_spec"]["pipeline_spec"]
    assert set(sent) <= set(spec["root"]["inputDefinitions"]["parameters"])
    ingest = spec["deploymentSpec"]["executors"]["exec-ingest"]["container"]
    assert ingest["image"] == "example/rollwatch:1"
    assert "kubernetes" in run["pipeline_spec"]["platform_spec"]["platforms"]


@pytest.mark.parametrize(
    "name", ["weekly", "rollwatch_retrain-scheduled__2024-01-01T03:00:00+00:00", "100%25 & é"]
)
def test_a_retry_reuses_its_run_unless_that_failed(kubeflow, name):
    cluster = {"host": kubeflow.url, "pipeline_file": COMPILED, "experiment": "a+b"}
    settings = OrchestrationSettings(kubeflow=cluster)
    first = server.submit(settings, name, {})
    assert server.submit(settings, name, {}) == first
    kubeflow.runs[0]["state"] = "FAILED"
    assert server.submit(settings, name, {}) != first
    assert (len(kubeflow.runs), len(kubeflow.experiments)) == (2, 1)


def test_a_seed_and_a_date_are_sent_as_they_were_typed(kubeflow, settings, capsys):
    assert main(["schedule", "--seed", "0", "--until", "now-7d"]) == 0
    sent = kubeflow.recurringruns[0]["runtime_config"]["parameters"]
    assert (sent["seed"], sent["until"]) == (0, "now-7d")
    for words in (["--until", "soon"], ["--seed", "-2"], ["--until", "now", "--data-version", "a"]):
        assert main(["submit", *words]) == 2
        assert words[0].strip("-") in capsys.readouterr().err
    assert kubeflow.runs == []


def test_following_outlasts_an_outage_and_tells_success_from_failure(kubeflow, settings):
    run = {"run_id": "1", "state": "RUNNING"}
    kubeflow.runs.append(run)
    assert not server.has_finished(settings.kubeflow, "1")
    run["state"], kubeflow.refusal = "SUCCEEDED", 503
    assert not server.has_finished(settings.kubeflow, "1")
    kubeflow.refusal = None
    assert server.has_finished(settings.kubeflow, "1")
    run.update(state="FAILED", error={"message": "out of memory"})
    with pytest.raises(ConflictError, match="FAILED: out of memory"):
        server.has_finished(settings.kubeflow, "1")
    with pytest.raises(InputError, match="404"):
        server.has_finished(settings.kubeflow, "2")


def test_schedule_creates_one_recurring_run(kubeflow, settings, capsys):
    assert main(["schedule"]) == 0
    [recurring] = kubeflow.recurringruns
    assert recurring["trigger"]["cron_schedule"]["cron"] == "0 0 3 * * 1"
    assert (recurring["mode"], recurring["no_catchup"]) == ("ENABLE", True)
    assert "run_id" not in recurring["runtime_config"]["parameters"]
    assert main(["schedule", "--cron", "0 4 * * *"]) == 2
    assert main(["schedule", "--cron", "weekly", "--name", "other"]) == 2
    assert len(kubeflow.recurringruns) == 1
    assert "delete it in Kubeflow" in capsys.readouterr().err


@pytest.mark.parametrize(("status", "error"), [(401, InputError), (503, UnavailableError)])
def test_a_refusal_is_retried_only_if_it_may_pass(kubeflow, settings, status, error):
    kubeflow.refusal = status
    with pytest.raises(error, match=str(status)):
        server.submit(settings, "weekly", {})


def test_a_host_that_is_down_or_unset_is_one_message(settings, monkeypatch, capsys):
    monkeypatch.setenv(f"{SETTING}HOST", f"http://127.0.0.1:{free_port()}")
    assert main(["submit"]) == 2
    assert "cannot be reached" in capsys.readouterr().err
    monkeypatch.delenv(f"{SETTING}HOST")
    monkeypatch.delattr(server.httpx, "request")
    assert main(["submit"]) == 2
    assert "orchestration.kubeflow.host" in capsys.readouterr().err


def test_with_no_kfp_a_compiled_file_is_sent_as_kfps_own_client_sends_it(
    kubeflow, settings, monkeypatch
):
    import kfp

    monkeypatch.setattr(kfp.Client, "get_kfp_healthz", lambda _: type("", (), {"multi_user": 0}))
    client = kfp.Client(kubeflow.url, namespace="kubeflow", existing_token="dummy")
    experiment = client.create_experiment("rollwatch").experiment_id
    client.run_pipeline(experiment, "theirs", str(COMPILED), {"device": "cpu"})
    monkeypatch.setitem(sys.modules, "kfp", None)
    with pytest.raises(InputError, match="pipeline_file"):
        server.submit(settings, "ours", {})
    cluster = {"host": kubeflow.url, "pipeline_file": COMPILED}
    server.submit(OrchestrationSettings(kubeflow=cluster), "ours", {"device": "cpu"})
    theirs, ours = ({**run, "run_id": "", "display_name": ""} for run in kubeflow.runs)
    assert ours == theirs
