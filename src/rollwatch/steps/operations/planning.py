"""Decides what a retraining run has to do, before any worker or GPU is taken."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from rollwatch.core.dataset import Dataset
from rollwatch.core.time import DAY
from rollwatch.lake import snapshots
from rollwatch.registry.kinds import KINDS, Kind, check_candidates
from rollwatch.registry.lineage import plugins_for
from rollwatch.registry.records import Version
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.steps import journal
from rollwatch.steps.context import LATEST
from rollwatch.steps.manifest import chosen_settings
from rollwatch.steps.operations.request import Request
from rollwatch.steps.operations.tasks import NothingToDo
from rollwatch.store import runs

NOTHING_NEW = "nothing new to learn from"
FIRST_STEPS = ("featurize", "train_detector")
# The tables of settings that shape each kind. The rest act through the data version, if at all.
SHAPING: dict[Kind, tuple[str, ...]] = {
    "model": ("seed", "tuning", "decision", "features", "labels", "model", "melody", "evaluation"),
    "detector": ("seed", "tuning", "detector"),
}
NOT_SHAPING = ("model.device", "model.name", "detector.name")
"""A name is compared as the slate that it makes."""


@dataclass(frozen=True)
class Plan:
    request: Request
    """Its data version is fixed, so that an ingest in mid-run cannot part the two branches."""
    skipped: dict[str, str]
    """The branches that are left out, each with its reason."""


def _same_deployments(dataset: Dataset, data_version: str | None, settings: Settings) -> bool:
    if data_version is None or data_version not in snapshots.versions(settings):
        return False
    earlier = snapshots.open_snapshot(data_version, settings)
    tables = ("deployments", "labels", "incidents", "definitions")
    return all(getattr(dataset, table) == getattr(earlier, table) for table in tables)


def _shaping(kind: Kind, chosen: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in chosen.items()
        if key.partition(".")[0] in (*SHAPING[kind], "gates") and key not in NOT_SHAPING
    }


def _trained_alike(kind: Kind, settings: Settings) -> list[Version]:
    """The versions that the gates have judged, and that these settings would train again."""
    with Registry(settings) as registry:
        gated = [version for version in registry.versions(kind) if version.review]
    wanted = _shaping(kind, chosen_settings(kind, settings))
    hashes = {one.sha256 for one in plugins_for(kind, settings)}
    return [
        version
        for version in gated
        if tuple(version.lineage.get("slate", [version.name])) == KINDS[kind].candidates(settings)
        and _shaping(kind, version.lineage.get("settings", {})) == wanted
        and hashes <= {one["sha256"] for one in version.lineage.get("plugins", ())}
    ]


def _reason_to_skip(kind: Kind, dataset: Dataset, settings: Settings, force: bool) -> str | None:
    if not KINDS[kind].candidates(settings):
        return f"{kind}.enabled is off"
    if force or not (alike := _trained_alike(kind, settings)):
        return None
    if same := [version for version in alike if version.data_version == dataset.version]:
        return f"{NOTHING_NEW}: {same[-1]} was trained on data version {dataset.version}"
    # Metrics arrive every hour, but a model that has real faults learns from deployments alone.
    last = alike[-1]
    by_deployments = KINDS[kind].judges_rollouts and not last.provisional
    if by_deployments and _same_deployments(dataset, last.data_version, settings):
        return f"{NOTHING_NEW}: no deployment, label or incident has changed since {last}"
    return None


def wants_first_champion(settings: Settings) -> bool:
    """Whether a new installation should train now, and not wait for its schedule."""
    if not settings.orchestration.retrain_schedule:
        return False
    with Registry(settings) as registry:
        tried = max(runs.last_started(registry.database, step) or 0 for step in FIRST_STEPS)
        return not any(map(registry.versions, KINDS)) and tried < time.time() - DAY


def plan_retraining(
    settings: Settings, request: Request, force: bool = False, only: Kind | None = None
) -> Plan:
    """Leaves out each branch whose like has been trained on the same data, unless forced."""
    latest = request.data_version in (None, "", LATEST)
    version = snapshots.latest(settings) if latest else request.data_version
    if not version:
        raise NothingToDo("there is no snapshot to learn from yet: rollwatch_ingest makes them")
    settings = request.applied_to(settings)
    check_candidates(settings)
    dataset = snapshots.open_snapshot(version, settings)
    reasons = {kind: _reason_to_skip(kind, dataset, settings, force) for kind in KINDS}
    reasons |= {kind: f"only a {only} was asked for" for kind in KINDS if only not in (None, kind)}
    if all(reasons.values()):
        raise NothingToDo("; ".join(f"{kind}: {reason}" for kind, reason in reasons.items()))
    if latest:
        journal.begin_anew(settings, request.run_id)
    skipped: dict[str, str] = {kind: reason for kind, reason in reasons.items() if reason}
    return Plan(replace(request, data_version=dataset.version), skipped)
