"""What the review page draws of a challenger and its champion."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rollwatch.evaluation.figures import SOUND
from rollwatch.numerics.precision_recall import point_curve, point_quality
from rollwatch.registry.kinds import KINDS
from rollwatch.registry.records import CHAMPION_EVALUATION, EVALUATION, Version
from rollwatch.registry.registry import Registry

CURVE_POINTS = 300
MOST_POINTS = 1500
HEADLINES = {
    "model": ("auprc", "recall", "false_rollback_rate", "injected_recall", "alarm_rate"),
    "detector": ("range_f1", "auprc", "alarm_rate"),
}
Json = dict[str, Any]


@dataclass(frozen=True)
class SideBySide:
    """`services` maps a service to each role's figures, of which `columns` are shown."""

    curves: list[Json] = field(default_factory=list)
    curves_note: str = ""
    services: Mapping[str, Mapping[str, Mapping[str, float]]] = field(default_factory=dict)
    columns: tuple[str, ...] = ()


def _curve(role: str, cases: list[Json], positive: str) -> Json:
    truth = np.array([case["kind"] == positive for case in cases])
    curve = point_curve(truth, [case["score"] for case in cases]).thinned(CURVE_POINTS)
    said = point_quality(truth, np.array([case["verdict"] == "rollback" for case in cases]))
    return {
        "role": role,
        "recall": [0.0, *curve.recall.tolist()],
        "precision": [float(curve.precision[0]), *curve.precision.tolist()],
        "operating": [said.recall, said.precision],
    }


def _model_curves(evaluations: Mapping[str, Json]) -> tuple[list[Json], str]:
    """On the cases that both were measured on: labelled faults if any, else injected ones."""
    cases = {
        role: {(case["id"], case["kind"]): case for case in evaluation["cases"]}
        for role, evaluation in evaluations.items()
    }
    shared = set.intersection(*map(set, cases.values()))
    for positive, negatives, faults in (
        ("faulty", ("healthy",), "labelled"),
        ("injected", SOUND, "injected, synthetic"),
    ):
        keys = sorted(key for key in shared if key[1] in (positive, *negatives))
        count = sum(kind == positive for _, kind in keys)
        if 0 < count < len(keys):
            curves = [_curve(role, [cases[role][key] for key in keys], positive) for role in cases]
            note = f"{len(keys):,} held-out cases with {count:,} {faults} faults."
            return curves, f"{note} Each dot is a version at its own threshold."
    return [], ""


def headlines(kind: str, measured: Iterable[Mapping[str, float]]) -> tuple[str, ...]:
    """The three most telling figures of those that were measured."""
    present = {name for figures in measured for name in figures}
    return tuple(name for name in HEADLINES[kind] if name in present)[:3]


def side_by_side(registry: Registry, version: Version) -> SideBySide:
    own = registry.document(version, EVALUATION)
    if own is None:
        return SideBySide()
    if not KINDS[version.kind].judges_rollouts:
        services = {name: {"challenger": figures} for name, figures in own["services"].items()}
        curves = [{"role": "challenger", **own["curves"]["AD2"]}] if own["curves"] else []
        note = "Range precision and recall (AD2) in the held-out time, over all services."
        return SideBySide(curves, note, services, headlines("detector", own["services"].values()))
    theirs = registry.document(version, CHAMPION_EVALUATION)
    compared = theirs and version.review and version.review.champion_metrics
    evaluations = {"champion": theirs, "challenger": own} if compared else {"challenger": own}
    services = {}
    for role, evaluation in evaluations.items():
        for one in evaluation["services"]:
            services.setdefault(one["service"], {})[role] = one["figures"]
    columns = headlines("model", (one["figures"] for one in own["services"]))
    return SideBySide(*_model_curves(evaluations), services, columns)


def flattened(registry: Registry, version: Version, labels: Mapping[str, str]) -> list[Json]:
    """A model's embeddings on their two principal axes. Sampling keeps the faulty ones first."""
    table = registry.verdicts(version)
    if table is None:
        return []
    embedded = {
        id: vector
        for id, vector in zip(table.deployment_id, table.embedding, strict=True)
        if vector is not None and np.isfinite(vector).all()
    }
    if len(embedded) < 3:
        return []
    ids = list(embedded)
    shuffled = [ids[place] for place in np.random.default_rng(0).permutation(len(ids))]
    ids = sorted(shuffled, key=lambda id: labels.get(id) != "faulty")[:MOST_POINTS]
    vectors = np.array([embedded[id] for id in ids], dtype=float)
    # A column of zeros gives an embedding of one dimension its second axis.
    vectors = np.column_stack([vectors - vectors.mean(axis=0), np.zeros(len(ids))])
    axes = np.linalg.svd(vectors, full_matrices=False).Vh[:2]
    # An axis has no direction of its own; this one is the same for two similar models.
    places = vectors @ axes.T
    places *= np.where((places**3).sum(axis=0) < 0, -1, 1)
    return [
        {"id": id, "x": x, "y": y, "label": labels.get(id, "unlabelled")}
        for id, (x, y) in zip(ids, places.round(4).tolist(), strict=True)
    ]
