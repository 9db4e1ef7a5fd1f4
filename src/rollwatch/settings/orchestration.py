"""Schedules, reviews and where the pipeline runs."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from rollwatch.settings.addresses import StoreAddress, WebAddress
from rollwatch.settings.base import Section


def _cron(text: str) -> str:
    if len(text.split()) not in (0, 5):
        raise ValueError("a schedule has five cron fields, such as '0 3 * * 1', or is empty")
    return text.strip()


Cron = Annotated[str, AfterValidator(_cron)]
Cpu = Annotated[str, Field(pattern=r"^(\d+(\.\d+)?|\d+m)$", coerce_numbers_to_str=True)]
Memory = Annotated[str, Field(pattern=r"^\d+([KMGT]i?)?$")]


class WatchSettings(Section):
    """The limits past which the daily watch asks for a retrain."""

    days: int = Field(default=7, ge=1)
    """How far back the watch looks."""
    min_deployments: int = Field(default=20, ge=2)
    """Recent deployments that are needed to judge drift and the rollback rate."""
    min_labelled_rollbacks: int = Field(default=5, ge=1)
    """Recent rollbacks with a person's label that are needed to judge precision."""
    max_drift: float = Field(default=0.4, ge=0, le=1)
    """The largest Kolmogorov-Smirnov distance between a feature now and in training."""
    max_rollback_rate: float = Field(default=0.2, ge=0, le=1)
    """The largest share of judged deployments that may get the verdict `rollback`."""
    min_precision: float = Field(default=0.5, ge=0, le=1)
    """The least share of labelled rollbacks that people must have called faulty."""
    max_champion_days: int = Field(default=90, ge=1)
    """How long ago a champion may have been trained."""


class Resources(Section):
    """What one step's pod asks for."""

    cpu: Cpu | None = None
    """The CPU that it requests, such as `4` or `500m`."""
    memory: Memory | None = None
    """The memory that it requests, such as `16Gi`."""
    cpu_limit: Cpu | None = None
    """The most CPU that it may use. Unset, there is no limit."""
    memory_limit: Memory | None = None
    """The most memory that it may use. Unset, there is no limit."""


class KubeflowSettings(Section):
    """Where Kubeflow Pipelines runs, and what its pods ask for."""

    host: WebAddress | None = Field(default=None, repr=False)
    """The API's address. When it is set, Airflow retrains there and not on its own workers."""
    token_file: Path | None = None
    """A file that holds a bearer token for the API. It is read anew at each request."""
    pipeline_file: Path | None = None
    """A compiled pipeline to submit, where there is no kfp. Unset, it is compiled each time."""
    namespace: str = "kubeflow"
    """The namespace of runs: in a multi-user installation, your profile's."""
    experiment: str = "rollwatch"
    """The experiment that runs are filed under. It is created if need be."""
    service_account: str | None = None
    """The Kubernetes service account of the pods, if not Kubeflow's default."""
    image: str = "rollwatch:cpu"
    """The image of every step that has no GPU."""
    gpu_image: str = "rollwatch:cuda"
    """The image in which networks train when they have a GPU."""
    gpus: int = Field(default=1, ge=0)
    """GPUs for each network. Set 0 for a cluster with none: no pod then waits for one."""
    gpu_resource: str = "nvidia.com/gpu"
    """The name under which nodes offer GPUs."""
    node_selector: dict[str, str] = {"nvidia.com/gpu.present": "true"}
    """Labels that the nodes that train networks must have."""
    tolerations: tuple[str, ...] = ("nvidia.com/gpu",)
    """Taints that the pods of networks tolerate, each as `key` or `key=value`."""
    cpu: Cpu | None = None
    """The CPU that every step requests, in place of each one's own default."""
    memory: Memory | None = None
    """The memory that every step requests, in place of each one's own default."""
    steps: dict[str, Resources] = {}
    """By step, or such as `train_candidate`, what its pod asks for. It overrules the two above."""
    config_map: str = "rollwatch-settings"
    """The ConfigMap that holds `rollwatch.toml` for the pods."""
    secret: str = "rollwatch-stores"
    """The Secret that holds `secret_keys`."""
    secret_keys: tuple[str, ...] = (
        "ROLLWATCH_STORES__DATABASE",
        "ROLLWATCH_STORES__REGISTRY",
        "AWS_ACCESS_KEY_ID",
        "AWS_SECRET_ACCESS_KEY",
    )
    """Keys of the Secret that become variables of each step. A key may be absent."""
    poll_seconds: float = Field(default=60, gt=0)
    """How often Airflow asks how a run is going."""
    timeout_hours: float = Field(default=24, gt=0)
    """How long Airflow follows a run before it gives up."""


class OrchestrationSettings(Section):
    """Schedules, reviews and where the pipeline runs."""

    sources: tuple[StoreAddress, ...] = ()
    """What a run ingests when it is given no data: folders, `s3://` folders and `.dvc` files."""
    ingest_schedule: Cron = "0 * * * *"
    """When new data is ingested, as five cron fields in UTC. Empty means only by hand."""
    retrain_schedule: Cron = "0 3 * * 1"
    """When models are retrained. Empty means only by hand, or when the watch asks."""
    watch_schedule: Cron = "30 6 * * *"
    """When drift, the rollback rate and precision are checked. Empty means only by hand."""
    retries: int = Field(default=2, ge=0)
    """How often a failed task is tried again. Bad input is never retried."""
    retry_seconds: float = Field(default=60, ge=0)
    """The pause before a retry."""
    task_minutes: float = Field(default=60, gt=0)
    """How long a task may run."""
    training_minutes: float = Field(default=360, gt=0)
    """How long a training task may run."""
    gpu_queue: str | None = None
    """The Airflow queue of the tasks that train networks, for workers that have a GPU."""
    gpu_pod_template: str | None = None
    """For Airflow's Kubernetes executor: the pod template file of the tasks that train networks."""
    review_hours: float = Field(default=72, gt=0)
    """How long a review waits for an answer. Silence rejects a challenger that is not on trial."""
    review_check_seconds: float = Field(default=60, gt=0)
    """How often Airflow looks for a version to ask about, and whether a question was settled."""
    service_urls: tuple[WebAddress, ...] = Field(default=(), repr=False)
    """Services, or replicas of one, that must serve a promoted version. Empty means no check."""
    serving_seconds: float = Field(default=180, gt=0)
    """How long one that is up has to take up a promoted version before it is reverted."""
    keep_days: int = Field(default=14, ge=1)
    """How long the outputs of runs are kept, but for those that a registered version came from."""
    watch: WatchSettings = WatchSettings()
    kubeflow: KubeflowSettings = KubeflowSettings()
