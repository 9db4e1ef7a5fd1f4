"""What Kubeflow and DVC show of a finished step, beyond the folder that the next one reads."""

from pathlib import Path
from typing import NamedTuple

from rollwatch.core.files import read_json
from rollwatch.evaluation.results import Classification, Evaluation
from rollwatch.registry.records import EVALUATION
from rollwatch.settings import Settings
from rollwatch.steps.context import StepResult
from rollwatch.steps.graph import step_named

SKIPPED = "skipped"
REVIEW = "review.html"


class Decision(NamedTuple):
    """What a gate said, in values that another pipeline can branch on."""

    decision: str = SKIPPED
    """`passed`, `undecided`, `refused`, or `skipped` if nothing was trained."""
    status: str = SKIPPED
    """The version's, such as `champion` or `waiting`."""
    version: int = 0


def decision_of(gate: StepResult) -> Decision:
    if gate.status == "skipped":
        return Decision()
    outcome, status, version = (gate.details[key] for key in ("outcome", "status", "version"))
    return Decision("refused" if outcome == "failed" else outcome, status, version)


def classification_of(result: StepResult, folder: Path) -> Classification | None:
    """Of a step that evaluates."""
    from rollwatch.evaluation.classification import of_cases

    if result.status == "skipped":
        return None
    stored = read_json(folder / EVALUATION)
    if step_named(result.step).branch == "model":
        return of_cases(Evaluation.model_validate(stored).cases)
    return Classification.model_validate(stored["classification"])


def _cell(value: object) -> object:
    from rollwatch.registry.describe import Address

    if isinstance(value, Address):
        return {"address": value, "text": "open"}
    return "-" if value is None else f"{value:.3f}" if isinstance(value, float) else value


def write_review(gate: StepResult, settings: Settings, path: Path) -> None:
    """All that `rollwatch models show` prints, as a page."""
    from rollwatch.evaluation.pages import write_page
    from rollwatch.registry.describe import details
    from rollwatch.registry.registry import Registry

    with Registry(settings) as registry:
        shown = details(registry, registry.find(gate.details["version"], gate.details["kind"]))
    title, *paragraphs = shown["paragraphs"]
    tables = [
        {**one, "rows": [[*map(_cell, row)] for row in one["rows"]]} for one in shown["tables"]
    ]
    write_page(path, "review.html", title=title, paragraphs=paragraphs, tables=tables)
