"""The Kubeflow pipeline: the graph's steps and edges, and what each pod asks for."""

from pathlib import Path
from typing import Any, NamedTuple

from kfp import compiler, dsl, kubernetes
from kfp.dsl.graph_component import GraphComponent

from components import shapes
from components.steps import artifact_of, component_for, component_of
from pipelines.resources import ask_for_resources
from rollwatch.settings.orchestration import KubeflowSettings, OrchestrationSettings
from rollwatch.steps.exports import Decision
from rollwatch.steps.graph import STEPS, Step

COMPILED = Path(__file__).with_name("rollwatch.yaml")
# The image's working folder, where rollwatch looks for rollwatch.toml.
SETTINGS_FOLDER = "/etc/rollwatch"


class Outputs(NamedTuple):
    """What a parent pipeline can read. See `rollwatch.steps.exports.Decision`."""

    data_version: str
    model_decision: str
    model_status: str
    model_version: int
    detector_decision: str
    detector_status: str
    detector_version: int


def _ask_for_gpu(task: dsl.PipelineTask, cluster: KubeflowSettings) -> None:
    task.set_accelerator_type(cluster.gpu_resource).set_accelerator_limit(cluster.gpus)
    for label, value in cluster.node_selector.items():
        kubernetes.add_node_selector(task, label_key=label, label_value=value)
    for taint in cluster.tolerations:
        key, _, value = taint.partition("=")
        kubernetes.add_toleration(task, key, "Equal" if value else "Exists", value or None)


def _in_pod(
    task: dsl.PipelineTask, step: Step, settings: OrchestrationSettings, job: str = ""
) -> Any:
    cluster = settings.kubeflow
    # Steps read the lake and the registry, so equal inputs do not mean an equal result.
    task.set_caching_options(False)
    ask_for_resources(task, f"{step.name}_{job}" if job else step.name, cluster)
    minutes = settings.training_minutes if step.trains else settings.task_minutes
    # Kubeflow counts this from the first attempt, and ends a retry that runs past it.
    longest = (settings.retries + 1) * (minutes * 60 + settings.retry_seconds * 2**settings.retries)
    pause = f"{settings.retry_seconds:.0f}s"
    task.set_retry(settings.retries, backoff_duration=pause, backoff_max_duration=f"{longest:.0f}s")
    kubernetes.set_timeout(task, round(minutes * 60))
    # For each version's record. A pod cannot find it out by itself.
    task.set_env_variable("ROLLWATCH_IMAGE", task.container_spec.image)
    kubernetes.use_config_map_as_volume(task, cluster.config_map, SETTINGS_FOLDER)
    variables = {key: key for key in cluster.secret_keys}
    kubernetes.use_secret_as_env(task, cluster.secret, variables, optional=True)
    return task


def _candidates(step: Step, settings: OrchestrationSettings, source: Any) -> list[Any]:
    """A pod for each candidate. The lists are made in the run, so no idle pod holds a GPU."""
    cluster, tasks = settings.kubeflow, []
    for place in ("cpu", "gpu") if cluster.gpus else ("any",):
        prefix = f"{step.name}_{place}".removesuffix("_any")
        image = cluster.gpu_image if place == "gpu" else cluster.image
        listing = component_of(
            shapes.list_candidates, f"{prefix}_slate", "Name the candidates", cluster.image
        )
        training = component_of(shapes.train_candidate, f"{prefix}_candidate", "Fit one", image)
        names = _in_pod(
            listing(step=step.name, place=place, source=source), step, settings, "slate"
        )
        with dsl.ParallelFor(names.output, name=f"{prefix}_candidates") as name:
            task = training(step=step.name, candidate=name, source=source)
            tasks.append(_in_pod(task, step, settings, "candidate"))
            if place == "gpu":
                _ask_for_gpu(task, cluster)
    return tasks


def _task(step: Step, settings: OrchestrationSettings, **inputs: Any) -> dsl.PipelineTask:
    earlier = _candidates(step, settings, inputs["source"]) if step.trains else []
    task = component_for(step, settings.kubeflow.image)(step=step.name, **inputs)
    return _in_pod(task, step, settings).after(*earlier)


def build_pipeline(settings: OrchestrationSettings) -> GraphComponent:
    @dsl.pipeline(name="rollwatch")
    def pipeline(
        data: str = "",
        until: str = "",
        data_version: str = "",
        label_set: str = "",
        model: str = "",
        device: str = "",
        with_model: bool = True,
        with_detector: bool = True,
        run_id: str = "",
        leave_to_review: bool = False,
        detector: str = "",
        budget: float = 0.0,
        seed: int = -1,
    ) -> Outputs:
        """Ingests and validates data, then trains, evaluates and gates a model and a detector.

        Args:
            data: A dataset folder that the pods can read. Empty means the configured sources.
            until: Use only the data before this time, as in 2024-03-01 or now-7d. Empty means all.
            data_version: A snapshot to train on, or latest, in place of ingesting.
            label_set: agreed, hard, soft or naive. Empty means the setting.
            model: The one deployment model to train. Empty means the slate.
            device: auto, cpu or cuda. Empty means the setting.
            with_model: Whether to train the deployment model.
            with_detector: Whether to train the detector.
            run_id: The name under which versions are registered. Empty means a new one.
            leave_to_review: Never replace a champion, whatever gates.auto_promote says.
            detector: The one detector to train. Empty means the slate.
            budget: The share of healthy releases that may be stopped. 0 means the setting.
            seed: Seeds everything that is random. -1 means the setting.
        """
        request = {
            "run_id": run_id,
            "data": data,
            "until": until,
            "data_version": data_version,
            "label_set": label_set,
            "model": model,
            "device": device,
            "detector": detector,
            "budget": budget,
            "leave_to_review": leave_to_review,
            "seed": seed,
            "with_model": with_model,
            "with_detector": with_detector,
        }
        # No `dsl.If` leaves a branch out: its outputs would need `dsl.OneOf`, which a server
        # resolves only once it has marked the branch, with all its loops, as complete.
        artifacts: dict[str, Any] = {}
        decided: dict[str, Any] = {}
        for step in STEPS:
            inputs = {"source": artifacts[step.needs[0]]} if step.needs else request
            outputs = _task(step, settings, **inputs).outputs
            artifacts[step.name] = outputs[artifact_of(step)]
            if step.decides:
                decided |= {f"{step.branch}_{key}": outputs[key] for key in Decision._fields}
                decided.setdefault("data_version", outputs["data_version"])
        return Outputs(**decided)

    return pipeline


def compile_pipeline(settings: OrchestrationSettings, path: Path) -> None:
    compiler.Compiler().compile(build_pipeline(settings), str(path))
