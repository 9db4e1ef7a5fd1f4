"""The one declaration of the pipeline. The local runner, Airflow, Kubeflow and DVC read it.

Schedulers parse this module over and over, so it imports the standard library alone.
"""

from dataclasses import dataclass
from typing import Literal

from rollwatch.errors import InputError

Stage = Literal["ingest", "retrain"]


@dataclass(frozen=True)
class Step:
    """A function from its parent's output folder and the settings to a folder of its own."""

    name: str
    summary: str
    module: str
    """The module under `rollwatch.steps` that has a function of the step's name."""
    needs: tuple[str, ...] = ()
    branch: Literal["model", "detector"] | None = None
    produces: Literal["dataset", "model"] = "dataset"
    trains: bool = False
    """Whether it trains a slate. A scheduler may first give each candidate a task of its own."""
    reports: bool = False
    """Whether it writes `report.html`."""
    decides: bool = False
    """Whether it is a gate."""

    @property
    def stage(self) -> Stage:
        return "retrain" if self.branch else "ingest"

    @property
    def handles_model(self) -> bool:
        """Once there is a model, later steps hand it on."""
        return self.produces == "model" or any(step_named(x).handles_model for x in self.needs)

    @property
    def evaluates(self) -> bool:
        return self.reports and self.produces == "model"


STEPS = (
    Step("ingest", "Add new data from every source to the lake", "ingestion"),
    Step("validate", "Check the lake", "ingestion", ("ingest",), reports=True),
    Step("label", "Combine people's scores and the bot's rules", "ingestion", ("validate",)),
    Step("snapshot", "Give the validated data a version", "ingestion", ("label",)),
    Step("featurize", "Compute each deployment's features", "features", ("snapshot",), "model"),
    Step(
        "train",
        "Fit the models, and choose one",
        "model",
        ("featurize",),
        "model",
        "model",
        True,
    ),
    Step(
        "evaluate",
        "Choose the threshold and replay held-out deployments",
        "model",
        ("train",),
        "model",
        "model",
        reports=True,
    ),
    Step("register", "Record the model as a new version", "release", ("evaluate",), "model"),
    Step(
        "gate",
        "Hold the model to the floors and the champion",
        "release",
        ("register",),
        "model",
        decides=True,
    ),
    Step(
        "train_detector",
        "Fit the detectors, and choose one",
        "detector",
        ("snapshot",),
        "detector",
        "model",
        True,
    ),
    Step(
        "evaluate_detector",
        "Score held-out time with the detector",
        "detector",
        ("train_detector",),
        "detector",
        "model",
        reports=True,
    ),
    Step(
        "register_detector",
        "Record the detector as a new version",
        "release",
        ("evaluate_detector",),
        "detector",
    ),
    Step(
        "gate_detector",
        "Hold the detector to the floors and the champion",
        "release",
        ("register_detector",),
        "detector",
        decides=True,
    ),
)


def step_named(name: str) -> Step:
    for step in STEPS:
        if step.name == name:
            return step
    known = ", ".join(step.name for step in STEPS)
    raise InputError(f"there is no step named {name!r}; the steps are {known}")


def steps_of(stage: Stage) -> tuple[Step, ...]:
    return tuple(step for step in STEPS if step.stage == stage)


def edges() -> set[tuple[str, str]]:
    """Every pair of a step and one that reads its output."""
    return {(parent, step.name) for step in STEPS for parent in step.needs}
