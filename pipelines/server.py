"""Submits the pipeline to a Kubeflow Pipelines server, and follows its runs.

It speaks REST, since kfp cannot be installed beside Airflow's Kubernetes provider.
"""

import importlib.util
import json
import logging
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx
import yaml

from rollwatch.core.addresses import credentials, public
from rollwatch.core.retries import json_object
from rollwatch.errors import ConflictError, InputError, UnavailableError
from rollwatch.settings.orchestration import KubeflowSettings, OrchestrationSettings

ENDED_BADLY = ("FAILED", "CANCELED", "SKIPPED")
TIMEOUT_SECONDS = 60
log = logging.getLogger(__name__)


def _text_of(file: Path) -> str:
    try:
        return file.read_text("utf-8-sig").strip()
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from error


def _ask(cluster: KubeflowSettings, method: str, path: str, **options: Any) -> dict[str, Any]:
    if not cluster.host:
        raise InputError("orchestration.kubeflow.host: set it to Kubeflow Pipelines' address")
    host, options = public(cluster.host), options | {"auth": credentials(cluster.host)}
    url, token = f"{host}/apis/v2beta1/{path}", cluster.token_file
    headers = {"Authorization": f"Bearer {_text_of(token)}"} if token else {}
    try:
        response = httpx.request(method, url, headers=headers, timeout=TIMEOUT_SECONDS, **options)
    except httpx.RequestError as error:
        raise UnavailableError(f"Kubeflow at {host} cannot be reached") from error
    status = response.status_code
    if not (response.is_success and response.text.lstrip().startswith("{")):
        message = f"Kubeflow at {host} answered {status}: {response.text:.300}"
        raise (UnavailableError if status == 429 or status >= 500 else InputError)(message)
    return json_object(response)


def _named(cluster: KubeflowSettings, path: str, name: str, **within: str) -> dict[str, Any]:
    named = {"operation": "EQUALS", "key": "display_name", "stringValue": name}
    # The server decodes the filter a second time, which would turn a `+` in a name into a space.
    asked = {"filter": quote(json.dumps({"predicates": [named]})), "page_size": 100, **within}
    return _ask(cluster, "GET", path, params=asked)


def _compiled(settings: OrchestrationSettings) -> str:
    if settings.kubeflow.pipeline_file:
        return _text_of(settings.kubeflow.pipeline_file)
    if importlib.util.find_spec("kfp") is None:
        raise InputError(
            "kfp is not installed here. Run `python -m pipelines compile` where it is, and name "
            "the result as orchestration.kubeflow.pipeline_file"
        )
    from pipelines.definition import compile_pipeline

    with tempfile.TemporaryDirectory() as folder:
        compile_pipeline(settings, Path(folder) / "rollwatch.yaml")
        return _text_of(Path(folder) / "rollwatch.yaml")


def _spec(settings: OrchestrationSettings) -> dict[str, Any]:
    try:
        documents = list(yaml.safe_load_all(_compiled(settings)))
    except yaml.YAMLError:
        documents = []
    if not (documents and isinstance(documents[0], dict) and "root" in documents[0]):
        raise InputError(f"{settings.kubeflow.pipeline_file}: this is not a compiled pipeline")
    pipeline, *platform = documents
    return {"pipeline_spec": pipeline, "platform_spec": platform[0]} if platform else pipeline


def _job(
    settings: OrchestrationSettings, name: str, parameters: Mapping[str, Any]
) -> dict[str, Any]:
    """What a run and a recurring run share."""
    cluster, spec = settings.kubeflow, _spec(settings)
    found = _named(cluster, "experiments", cluster.experiment, namespace=cluster.namespace)
    wanted = {"display_name": cluster.experiment, "namespace": cluster.namespace}
    experiments = found.get("experiments") or [_ask(cluster, "POST", "experiments", json=wanted)]
    return {
        "experiment_id": experiments[0]["experiment_id"],
        "display_name": name,
        "pipeline_spec": spec,
        "runtime_config": {"parameters": dict(parameters)},
        **({"service_account": cluster.service_account} if cluster.service_account else {}),
    }


def submit(settings: OrchestrationSettings, name: str, parameters: Mapping[str, Any]) -> str:
    """Starts a run and gives its id. A sound run of that name is reused, so a retry is safe."""
    cluster, job = settings.kubeflow, _job(settings, name, parameters)
    earlier = _named(cluster, "runs", name, experiment_id=job["experiment_id"]).get("runs", ())
    sound = [run for run in earlier if run.get("state") not in (*ENDED_BADLY, "CANCELING")]
    return str((sound[0] if sound else _ask(cluster, "POST", "runs", json=job))["run_id"])


def has_finished(cluster: KubeflowSettings, run_id: str) -> bool:
    """Whether a run has succeeded. One that has ended in any other way is an error."""
    try:
        run = _ask(cluster, "GET", f"runs/{run_id}")
    except UnavailableError as error:
        log.warning("%s. The run may well be going on", error)
        return False
    if (state := run.get("state")) in ENDED_BADLY:
        cause = (run.get("error") or {}).get("message")
        raise ConflictError(
            f"Kubeflow run {run_id} ended as {state}{f': {cause}' if cause else ''}"
        )
    return bool(state == "SUCCEEDED")


def schedule(
    settings: OrchestrationSettings, name: str, cron: str, parameters: Mapping[str, Any]
) -> str:
    """Creates a recurring run from five cron fields, and gives its id."""
    if len(cron.split()) != 5:
        raise InputError(f"{cron!r}: a schedule has five cron fields, such as '0 3 * * 1'")
    cluster, job = settings.kubeflow, _job(settings, name, parameters)
    found = _named(cluster, "recurringruns", name, experiment_id=job["experiment_id"])
    if found.get("recurringRuns"):
        raise ConflictError(f"there is a recurring run named {name!r}: delete it in Kubeflow")
    # Kubeflow's schedules begin with a field for the second.
    job |= {"trigger": {"cron_schedule": {"cron": f"0 {cron}"}}, "mode": "ENABLE"}
    job |= {"max_concurrency": 1, "no_catchup": True}
    return str(_ask(cluster, "POST", "recurringruns", json=job)["recurring_run_id"])
