"""Makes each step of the graph a Kubeflow component of its own, with typed artifacts."""

from collections.abc import Callable
from typing import Any

from kfp import dsl
from kfp.dsl.python_component import PythonComponent

from components import shapes
from rollwatch.steps.graph import Step, step_named

# By what the step reads, what it writes, and whether it writes a report.
SHAPES = {
    (None, "dataset", False): shapes.from_sources,
    ("dataset", "dataset", False): shapes.dataset_to_dataset,
    ("dataset", "dataset", True): shapes.dataset_to_dataset_and_report,
    ("dataset", "model", False): shapes.dataset_to_model,
    ("model", "model", False): shapes.model_to_model,
    ("model", "model", True): shapes.model_to_model_and_report,
}


def artifact_of(step: Step) -> str:
    """The name and type of a step's output. Once there is a model, later steps hand it on."""
    holds_model = any(artifact_of(step_named(parent)) == "model" for parent in step.needs)
    return "model" if holds_model else step.produces


def component_of(shape: Callable[..., Any], name: str, summary: str, image: str) -> PythonComponent:
    component = dsl.component(shape, base_image=image, install_kfp_package=False)
    component.name = component.component_spec.name = name.replace("_", "-")
    component.description = component.component_spec.description = summary
    return component


def component_for(step: Step, image: str) -> PythonComponent:
    reads = artifact_of(step_named(step.needs[0])) if step.needs else None
    shape = SHAPES[reads, artifact_of(step), step.reports]
    return component_of(shape, step.name, step.summary, image)
