"""The signatures that a step can have, by the artifacts that it reads and writes.

Kubeflow copies a function's source into its pod, so each one imports what it needs itself.
"""

from typing import NamedTuple

from kfp.dsl import HTML, ClassificationMetrics, Dataset, Input, Metrics, Model, Output


def from_sources(
    step: str,
    dataset: Output[Dataset],
    metrics: Output[Metrics],
    run_id: str = "",
    data: str = "",
    until: str = "",
    data_version: str = "",
    label_set: str = "",
    model: str = "",
    device: str = "",
    leave_to_review: bool = False,
    detector: str = "",
    budget: float = 0.0,
    seed: int = -1,
    with_model: bool = True,
    with_detector: bool = True,
) -> None:
    from rollwatch.steps.operations.pod import request_of, run_in_pod

    request = request_of(
        run_id=run_id,
        data=data,
        until=until,
        data_version=data_version,
        label_set=label_set,
        model=model,
        device=device,
        leave_to_review=leave_to_review,
        detector=detector,
        budget=budget,
        seed=seed,
    )
    wanted = {"model": with_model, "detector": with_detector}
    dataset.metadata["left_out"] = " ".join(kind for kind in wanted if not wanted[kind])
    run_in_pod(step, request, dataset, metrics)


def dataset_to_dataset(
    step: str, source: Input[Dataset], dataset: Output[Dataset], metrics: Output[Metrics]
) -> None:
    from rollwatch.steps.operations.pod import run_in_pod

    run_in_pod(step, source, dataset, metrics)


def dataset_to_dataset_and_report(
    step: str,
    source: Input[Dataset],
    dataset: Output[Dataset],
    metrics: Output[Metrics],
    report: Output[HTML],
) -> None:
    from rollwatch.steps.operations.pod import run_in_pod

    run_in_pod(step, source, dataset, metrics, report)


def list_candidates(step: str, place: str, source: Input[Dataset]) -> list[str]:
    from rollwatch.steps.operations.pod import candidates_in_pod

    return candidates_in_pod(step, place, source)


def train_candidate(
    step: str,
    candidate: str,
    source: Input[Dataset],
    model: Output[Model],
    metrics: Output[Metrics],
) -> None:
    from rollwatch.steps.operations.pod import train_in_pod

    train_in_pod(step, candidate, source, model, metrics)


def dataset_to_model(
    step: str, source: Input[Dataset], model: Output[Model], metrics: Output[Metrics]
) -> None:
    from rollwatch.steps.operations.pod import run_in_pod

    run_in_pod(step, source, model, metrics, candidates_apart=True)


def model_to_model(
    step: str, source: Input[Model], model: Output[Model], metrics: Output[Metrics]
) -> None:
    from rollwatch.steps.operations.pod import run_in_pod

    run_in_pod(step, source, model, metrics)


def evaluate_model(
    step: str,
    source: Input[Model],
    model: Output[Model],
    metrics: Output[Metrics],
    report: Output[HTML],
    classification: Output[ClassificationMetrics],
) -> None:
    from rollwatch.steps.operations.pod import run_in_pod

    run_in_pod(step, source, model, metrics, report, classification=classification)


def gate_model(
    step: str,
    source: Input[Model],
    model: Output[Model],
    metrics: Output[Metrics],
    review: Output[HTML],
) -> NamedTuple("Outputs", decision=str, status=str, version=int, data_version=str):
    from rollwatch.steps.operations.pod import run_in_pod

    return (*run_in_pod(step, source, model, metrics, review), model.metadata["data_version"])
