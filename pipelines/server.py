"""Submits the pipeline to a Kubeflow Pipelines server, and follows its runs."""

import contextlib
import json
import logging
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import kfp
from kfp_server_api import ApiException, V2beta1GetHealthzResponse
from urllib3.exceptions import HTTPError

from pipelines.definition import compile_pipeline
from rollwatch.errors import ConflictError, InputError, UnavailableError
from rollwatch.settings.orchestration import KubeflowSettings, OrchestrationSettings

ENDED_BADLY = ("FAILED", "CANCELED", "SKIPPED")
log = logging.getLogger(__name__)


class _Client(kfp.Client):
    def get_kfp_healthz(self, sleep_duration: int = 0) -> V2beta1GetHealthzResponse:
        # kfp asks only to guess a namespace, and turns any refusal into a timeout after 25 s.
        return V2beta1GetHealthzResponse(multi_user=False)


def _token(cluster: KubeflowSettings) -> str | None:
    try:
        return cluster.token_file.read_text("utf-8").strip() if cluster.token_file else None
    except OSError as error:
        raise InputError(f"{cluster.token_file}: {error.strerror}") from error


@contextlib.contextmanager
def _client(cluster: KubeflowSettings) -> Iterator[kfp.Client]:
    # Without a host, kfp would go looking for a cluster by itself.
    if not cluster.host:
        raise InputError("orchestration.kubeflow.host: set it to Kubeflow Pipelines' address")
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
            warnings.filterwarnings("ignore", "This client only works", FutureWarning)
            yield _Client(cluster.host, namespace=cluster.namespace, existing_token=_token(cluster))
    except ApiException as error:
        passing = not error.status or error.status == 429 or error.status >= 500
        message = f"Kubeflow at {cluster.host} answered {error.status}: {error.body!s:.300}"
        raise (UnavailableError if passing else InputError)(message) from error
    except HTTPError as error:
        raise UnavailableError(f"Kubeflow at {cluster.host} cannot be reached") from error


@contextlib.contextmanager
def _job(
    client: kfp.Client, settings: OrchestrationSettings, name: str, parameters: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    """The arguments that a run and a recurring run share, with the pipeline freshly compiled."""
    with tempfile.TemporaryDirectory() as folder:
        package = Path(folder) / "rollwatch.yaml"
        compile_pipeline(settings, package)
        yield {
            "experiment_id": client.create_experiment(settings.kubeflow.experiment).experiment_id,
            "job_name": name,
            "pipeline_package_path": str(package),
            "params": dict(parameters),
            "service_account": settings.kubeflow.service_account,
        }


def _namesakes(job: Mapping[str, Any]) -> dict[str, str]:
    named = {"operation": "EQUALS", "key": "display_name", "stringValue": job["job_name"]}
    return {"experiment_id": job["experiment_id"], "filter": json.dumps({"predicates": [named]})}


def submit(settings: OrchestrationSettings, name: str, parameters: Mapping[str, Any]) -> str:
    """Starts a run and gives its id. A sound run of that name is reused, so a retry is safe."""
    with _client(settings.kubeflow) as client, _job(client, settings, name, parameters) as job:
        earlier = client.list_runs(page_size=100, **_namesakes(job)).runs or []
        sound = [run for run in earlier if run.state not in (*ENDED_BADLY, "CANCELING")]
        return str((sound[0] if sound else client.run_pipeline(**job)).run_id)


def has_finished(cluster: KubeflowSettings, run_id: str) -> bool:
    """Whether a run has succeeded. One that has ended in any other way is an error."""
    try:
        with _client(cluster) as client:
            run = client.get_run(run_id)
    except UnavailableError as error:
        log.warning("%s. The run may well be going on", error)
        return False
    if run.state in ENDED_BADLY:
        cause = f": {run.error.message}" if run.error and run.error.message else ""
        raise ConflictError(f"Kubeflow run {run_id} ended as {run.state}{cause}")
    return bool(run.state == "SUCCEEDED")


def schedule(
    settings: OrchestrationSettings, name: str, cron: str, parameters: Mapping[str, Any]
) -> str:
    """Creates a recurring run from five cron fields, and gives its id."""
    if len(cron.split()) != 5:
        raise InputError(f"{cron!r}: a schedule has five cron fields, such as '0 3 * * 1'")
    with _client(settings.kubeflow) as client, _job(client, settings, name, parameters) as job:
        if client.list_recurring_runs(**_namesakes(job)).recurring_runs:
            raise ConflictError(f"there is a recurring run named {name!r}: delete it in Kubeflow")
        # Kubeflow's schedules begin with a field for the second.
        created = client.create_recurring_run(
            cron_expression=f"0 {cron}", max_concurrency=1, no_catchup=True, **job
        )
        return str(created.recurring_run_id)
