"""A training step's candidates, as tasks that a scheduler runs side by side."""

from rollwatch.evaluation.results import Candidate
from rollwatch.registry.kinds import Kind
from rollwatch.settings import Settings
from rollwatch.steps.graph import step_named
from rollwatch.steps.ingestion import resolved
from rollwatch.steps.operations.request import Request
from rollwatch.steps.slate.branch import Job
from rollwatch.steps.slate.training import Place, candidates_for, train_in_own_task


def _kind(step: str) -> Kind:
    kind = step_named(step).branch
    assert kind is not None
    return kind


def names(step: str, place: Place, request: Request, settings: Settings) -> list[str]:
    return candidates_for(_kind(step), request.applied_to(settings), place)


def train(step: str, name: str, request: Request, settings: Settings) -> Candidate:
    settings = request.applied_to(settings)
    job = Job(_kind(step), name, resolved(request.data_version, settings), settings)
    return train_in_own_task(job, request.run_id, request.options.until)
