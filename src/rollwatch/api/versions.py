"""What was measured when a version was trained. Nothing is replayed."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from rollwatch.api.frames import Place, check_choice, times
from rollwatch.core.incidents import Incidents
from rollwatch.errors import InputError, NotFoundError
from rollwatch.evaluation.compare import built_in_figures
from rollwatch.evaluation.detectors.results import DetectorEvaluation
from rollwatch.evaluation.results import HARMFUL, Evaluation
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.registry.kinds import Kind
from rollwatch.registry.records import EVALUATION, Version
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings, load_settings
from rollwatch.store.database import database_exists

GROUPS = ("service", "kind", "week")


def _stored(model: str | int, kind: Kind, settings: Settings) -> tuple[Version, Any]:
    if not database_exists(settings):
        raise NotFoundError(f"there is no installation in {settings.home}. Name one with home=")
    with Registry(settings) as registry:
        version = registry.find(model, kind)
        if (stored := registry.document(version, EVALUATION)) is None:
            raise NotFoundError(f"{version} was registered without an evaluation")
        return version, stored


def figures(
    model: str | int = "champion", *, kind: Kind = "model", config: Place = None, home: Place = None
) -> pd.DataFrame:
    """A row for each figure of a version's evaluation, with its interval and its rivals'."""
    version, stored = _stored(model, kind, load_settings(config, home))
    if kind == "detector":
        table = pd.DataFrame({"value": DetectorEvaluation.model_validate(stored).figures})
    else:
        found = Evaluation.model_validate(stored)
        rows = {name: dict(figure) for name, figure in found.figures.items()}
        table = pd.DataFrame.from_dict(rows, "index", float, ["value", "low", "high"])
        table["built_in"] = pd.Series(built_in_figures(found.cases), dtype=float)
    theirs = version.review.champion_metrics if version.review else {}
    own = version.review.challenger_metrics if version.review and theirs else {}
    table["champion"] = pd.Series(theirs, dtype=float)
    table["beside_champion"] = pd.Series(own, dtype=float)
    return table.rename_axis("figure").reset_index()


def _incident_types(version: Version, settings: Settings) -> dict[str, str]:
    """By deployment. A data version that is gone costs only this column."""
    with suppress(InputError):
        dataset = open_snapshot(str(version.data_version), settings)
        during = Incidents(dataset).during
        types = {one.id: {x.type for x in during(one) if x.type} for one in dataset.deployments}
        return {id: ", ".join(sorted(own)) for id, own in types.items()}
    return {}


def _cases(model: str | int, settings: Settings) -> pd.DataFrame:
    version, stored = _stored(model, "model", settings)
    found, types = Evaluation.model_validate(stored), _incident_types(version, settings)
    own = found.every_case
    table = pd.DataFrame(
        {
            "deployment_id": [one.deployment_id for one in own],
            "services": [one.services for one in own],
            "start": times(one.start for one in own),
            "period": ["earlier"] * len(found.earlier) + ["test"] * len(found.cases),
            "kind": [one.kind for one in own],
            "fault": [(one.change or types.get(one.id, "")) * (one.kind in HARMFUL) for one in own],
        }
    )
    names = ("score", "verdict", "built_in", "delay")
    said = {name: [getattr(one, name) for one in own] for name in names}
    return table.assign(**said).astype({"delay": float})


def cases(
    model: str | int = "champion", *, config: Place = None, home: Place = None
) -> pd.DataFrame:
    """A row for each held-out rollout that a model judged, and for each synthetic stand-in."""
    table = _cases(model, load_settings(config, home))
    return table.assign(services=table["services"].map(" ".join))


def _of_detector(model: str | int, by: list[str], settings: Settings) -> pd.DataFrame:
    found = DetectorEvaluation.model_validate(_stored(model, "detector", settings)[1])
    if by == ["service"]:
        return pd.DataFrame({"service": name, **own} for name, own in found.services.items())
    if by == ["kind"]:
        return pd.DataFrame(list(found.recall_by_type.items()), columns=["fault", "recall"])
    raise InputError("by: a detector has results by 'service', or by 'kind' of incident")


def results(
    model: str | int = "champion",
    *,
    by: str | Sequence[str] = "service",
    kind: Kind = "model",
    config: Place = None,
    home: Place = None,
) -> pd.DataFrame:
    """Held-out results by `service`, `kind` or `week`, or by several of those.

    Kinds of case are never added up, so that no synthetic fault counts as a real one.
    """
    groups, settings = [by] if isinstance(by, str) else list(by), load_settings(config, home)
    check_choice("kind", kind, ("model", "detector"))
    for name in groups:
        check_choice("by", name, GROUPS)
    if kind == "detector":
        return _of_detector(model, groups, settings)
    table = _cases(model, settings)
    days = table["start"].dt.normalize()
    table = table.assign(
        service=table["services"],
        week=days - pd.to_timedelta(days.dt.dayofweek, unit="D"),
        stopped=table["verdict"] == "rollback",
        waiting=table["verdict"] == "waiting",
        built_in=(table["built_in"] == "rollback").astype("Int64").where(table["built_in"].notna()),
    )
    keys = [name for name in dict.fromkeys(groups) if name != "kind"]
    keys += ["kind", "fault"] if "kind" in groups else ["kind"]
    return (
        (table.explode("service") if "service" in groups else table)
        .groupby(keys, as_index=False)
        .agg(
            cases=("stopped", "size"),
            stopped=("stopped", "sum"),
            waiting=("waiting", "sum"),
            built_in_stopped=("built_in", lambda own: own.sum(min_count=len(own))),
            median_delay=("delay", "median"),
        )
    )
