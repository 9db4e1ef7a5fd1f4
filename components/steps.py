"""Makes each step of the graph a Kubeflow component of its own, with typed artifacts."""

from collections.abc import Callable
from typing import Any

from kfp import dsl
from kfp.dsl.python_component import PythonComponent

from components import shapes
from rollwatch.steps.graph import Step


def artifact_of(step: Step) -> str:
    """The name and type of a step's output."""
    return "model" if step.handles_model else "dataset"


def _shape_of(step: Step) -> Callable[..., Any]:
    if not step.needs:
        return shapes.from_sources
    if not step.handles_model:
        return shapes.dataset_to_dataset_and_report if step.reports else shapes.dataset_to_dataset
    if step.trains:
        return shapes.dataset_to_model
    if step.evaluates:
        return shapes.evaluate_model
    return shapes.gate_model if step.decides else shapes.model_to_model


def component_of(shape: Callable[..., Any], name: str, summary: str, image: str) -> PythonComponent:
    component = dsl.component(shape, base_image=image, install_kfp_package=False)
    component.name = component.component_spec.name = name.replace("_", "-")
    component.description = component.component_spec.description = summary
    return component


def component_for(step: Step, image: str) -> PythonComponent:
    return component_of(_shape_of(step), step.name, step.summary, image)
