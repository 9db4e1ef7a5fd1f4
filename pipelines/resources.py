"""What each pod asks for."""

from kfp import dsl

from rollwatch.errors import InputError
from rollwatch.settings.orchestration import KubeflowSettings, Resources
from rollwatch.steps.graph import STEPS

# Pods that only name or register things, those that read the data once, and those that work on
# every core. A whole run of the benchmark on `smd` peaks at 1.7 GB.
LIGHT = Resources(cpu="250m", memory="1Gi")
READING = Resources(cpu="1", memory="2Gi")
USUAL = Resources(cpu="1", memory="4Gi")
PARALLEL = Resources(cpu="2", memory="4Gi")
TRAINING = [step.name for step in STEPS if step.trains]
DEFAULTS = {
    **dict.fromkeys((step.name for step in STEPS), USUAL),
    **dict.fromkeys(("validate", "label", "snapshot"), READING),
    **dict.fromkeys(("featurize", "evaluate"), PARALLEL),
    **dict.fromkeys(("register", "register_detector"), LIGHT),
    **{f"{name}_slate": LIGHT for name in TRAINING},
    **{f"{name}_candidate": PARALLEL for name in TRAINING},
}


def ask_for_resources(task: dsl.PipelineTask, pod: str, cluster: KubeflowSettings) -> None:
    if unknown := sorted(cluster.steps.keys() - DEFAULTS.keys()):
        raise InputError(
            f"orchestration.kubeflow.steps: there is no {unknown[0]!r}; the pods are "
            f"{', '.join(DEFAULTS)}"
        )
    own, usual = cluster.steps.get(pod, Resources()), DEFAULTS[pod]
    # As in Kubernetes, a limit with no request is also the request, which must not lie above it.
    task.set_cpu_request(own.cpu or own.cpu_limit or cluster.cpu or usual.cpu)
    task.set_memory_request(own.memory or own.memory_limit or cluster.memory or usual.memory)
    if own.cpu_limit:
        task.set_cpu_limit(own.cpu_limit)
    if own.memory_limit:
        task.set_memory_limit(own.memory_limit)
