"""Decides what a retraining run has to do, before any worker or GPU is taken."""

from dataclasses import dataclass, replace

from rollwatch.data import snapshots
from rollwatch.data.dataset import Dataset
from rollwatch.registry.records import KINDS, Kind, Version
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.steps.context import LATEST
from rollwatch.steps.operations.request import Request
from rollwatch.steps.operations.tasks import NothingToDo


@dataclass(frozen=True)
class Plan:
    request: Request
    """Its data version is fixed, so that an ingest in mid-run cannot part the two branches."""
    skipped: dict[str, str]
    """The branches that are left out, each with its reason."""


def _lessons(dataset: Dataset) -> tuple[object, ...]:
    return dataset.deployments, dataset.labels, dataset.incidents, dict(dataset.definitions)


def _already_learned(versions: list[Version], dataset: Dataset, settings: Settings) -> str | None:
    for version in reversed(versions):
        if version.data_version == dataset.version:
            return f"{version} was trained on this very data, version {dataset.version}"
    # Metrics arrive every hour, but a model that has real faults learns from deployments alone.
    last = versions[-1] if versions else None
    if last and last.kind == "model" and last.data_version and not last.provisional:
        kept = last.data_version in snapshots.versions(settings)
        if kept and _lessons(snapshots.open_snapshot(last.data_version, settings)) == _lessons(
            dataset
        ):
            return f"no deployment, label or incident has changed since {last} was trained"
    return None


def _reason_to_skip(kind: Kind, dataset: Dataset, settings: Settings, force: bool) -> str | None:
    if kind == "detector" and not settings.detector.enabled:
        return "detector.enabled is off"
    if force:
        return None
    name = settings.model.name if kind == "model" else settings.detector.name
    with Registry(settings) as registry:
        gated = [one for one in registry.versions(kind) if one.name == name and one.review]
    learned = _already_learned(gated, dataset, settings)
    return learned and f"nothing new to learn from: {learned}"


def plan_retraining(settings: Settings, request: Request, force: bool = False) -> Plan:
    """Leaves out each branch with nothing new, unless the request names what to train."""
    pinned = request.data_version not in (None, "", LATEST)
    version = request.data_version if pinned else snapshots.latest(settings)
    if not version:
        raise NothingToDo("there is no snapshot to learn from yet: rollwatch_ingest makes them")
    settings = request.applied_to(settings)
    dataset = snapshots.open_snapshot(version, settings)
    forced = {
        "model": force or pinned or bool(request.label_set or request.model),
        "detector": force or pinned,
    }
    reasons = {kind: _reason_to_skip(kind, dataset, settings, forced[kind]) for kind in KINDS}
    if all(reasons.values()):
        raise NothingToDo("; ".join(f"{kind}: {reason}" for kind, reason in reasons.items()))
    skipped: dict[str, str] = {kind: reason for kind, reason in reasons.items() if reason}
    return Plan(replace(request, data_version=dataset.version), skipped)
