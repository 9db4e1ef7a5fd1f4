"""What is valid data, yet hurts training: a changed unit, a share above 1, and collapses.

Each may also be the truth, so each is a warning. A team's own suite can make it stop the run.
"""

from collections.abc import Callable, Mapping
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import UNSURE, Deployment, Flags, SeriesKey
from rollwatch.core.slices import slice_of
from rollwatch.core.time import DAY, iso
from rollwatch.core.wording import number
from rollwatch.errors import shown
from rollwatch.lake.checks import Audit, Row, some
from rollwatch.lake.levels import Jump, unit_changes
from rollwatch.settings.decision import DecisionSettings
from rollwatch.settings.root import Settings

Ceilings = Callable[
    [DecisionSettings, Mapping[str, str], Mapping[SeriesKey, bool]], Mapping[SeriesKey, float]
]
"""`meaning.shares.ceilings`, which lies in a higher layer."""

# One rate that is divided by another can pass 1 by a little.
ROUNDING = 1.01
STRAY_SHARE = 0.25
# An hourly ingest may be this far behind on some services.
SILENT_STEPS = 60
LOOK_BACK = 30 * DAY
FEWEST_SERVICES_LOST = 2
# Chance leaves a tenth of 15 expected labels about once in 200,000 times.
FEWEST_EXPECTED, COLLAPSED_SHARE = 15, 0.1
SHORTEST_PART = 0.1
FEWEST_LOST_LABELS = 5
LIKELY_FAULTY = 2


def _by_metric(rows: list[Row], sentence: Callable[[Row], str]) -> list[str]:
    """One warning for each metric, since a fleet's services mostly change together."""
    services: dict[str, list[Row]] = {}
    for row in rows:
        services.setdefault(row["metric"], []).append(row)
    return [
        f"{shown(metric)} of {some([row['service'] for row in own])} {sentence(own[0])}"
        for metric, own in services.items()
    ]


def _units(found: Audit) -> list[str]:
    jumps: dict[str, dict[str, Jump]] = {}
    for service, rows in groupby(found.series, itemgetter("service")):
        jumps[service] = unit_changes({row["metric"]: row["levels"] for row in rows})
    for row in found.series:
        jump = jumps[row["service"]].get(row["metric"])
        row["scale_change"] = max(jump.factor, 1 / jump.factor) if jump else 1.0

    def sentence(row: Row) -> str:
        jump = jumps[row["service"]][row["metric"]]
        factor = number(float(f"{row['scale_change']:.1g}"))
        until = f" to {iso(jump.end)}" if jump.end else " on"
        return (
            f"is about {factor} times "
            f"{'higher' if jump.factor > 1 else 'lower'} from {iso(jump.start)}{until}. If its "
            "unit changed, convert those points and ingest them again, or give them another name"
        )

    return _by_metric([row for row in found.series if row["scale_change"] > 1], sentence)


def _shares(
    found: Audit, dataset: Dataset, settings: Settings, ceilings: Ceilings | None
) -> list[str]:
    high = {
        SeriesKey(row["service"], row["metric"]): row["above_one"] <= STRAY_SHARE * row["points"]
        for row in found.series
        if row["above_one"] and not slice_of(row["metric"])
    }
    known = ceilings(settings.decision, dataset.definitions, high) if ceilings and high else {}
    for row in found.series:
        row["ceiling"] = known.get(SeriesKey(row["service"], row["metric"]), np.inf)
        row["over_ceiling"] = row["highest"] > ROUNDING * row["ceiling"]

    def sentence(row: Row) -> str:
        return (
            f"is a share of at most {row['ceiling']:g}, but reaches {number(row['highest'])}. "
            "Correct those points, or set its unit under decision.metrics"
        )

    return _by_metric([row for row in found.series if row["over_ceiling"]], sentence)


def _services(found: Audit, dataset: Dataset) -> list[str]:
    """Services come and go, so those that report now are held against the most at one time."""
    spans = {row["service"]: (row["start"], row["end"]) for row in found.series}
    found.trends["services_kept"] = 1.0
    if not spans:
        return []
    starts, ends = map(np.sort, np.array([*spans.values()]).T)
    lately = ends[-1] - SILENT_STEPS * dataset.step_seconds
    moments = ends[ends > ends[-1] - LOOK_BACK] - 1
    alive = np.searchsorted(starts, moments, "right") - np.searchsorted(ends, moments, "right")
    most, now = int(alive.max()), int((ends > lately).sum())
    if most - now < FEWEST_SERVICES_LOST or 2 * now > most:
        return []
    found.trends["services_kept"], then = now / most, moments[alive.argmax()]
    gone = [name for name, (_, end) in spans.items() if then < end <= lately]
    return [
        f"only {now:,} of {most:,} services still report: {some(gone)} stopped, the first at "
        f"{iso(int(then) + 1)}. Look for a failed export, or for new names (data.rename_services)"
    ]


def _collapse(flags: Flags) -> tuple[int, float] | None:
    """Where flags that were common all but end, and what share of the expected ones is left."""
    least = max(round(SHORTEST_PART * len(flags)), 1)
    cuts = np.arange(2 * least, len(flags) - least + 1)
    before = np.cumsum(flags)[cuts - 1]
    expected, found = before / cuts * (len(flags) - cuts), flags.sum() - before
    # A rate that rests on a handful says little of what to expect.
    fell = (np.minimum(expected, before) >= FEWEST_EXPECTED) & (found <= COLLAPSED_SHARE * expected)
    if not fell.any():
        return None
    best = np.where(fell, COLLAPSED_SHARE * expected - found, -1).argmax()
    return int(cuts[best]), float(found[best] / expected[best])


def _called_faulty(dataset: Dataset) -> dict[str, bool]:
    """Of each deployment that has a sure label, whether anyone called it faulty."""
    said: dict[str, bool] = {}
    for one in dataset.labels:
        if one.score != UNSURE:
            said[one.deployment_id] = said.get(one.deployment_id) or one.score >= LIKELY_FAULTY
    return said


def _labels_over_time(found: Audit, dataset: Dataset, days: float) -> list[str]:
    faulty, warnings = _called_faulty(dataset), []
    every = sorted(dataset.deployments, key=lambda one: one.start)
    labelled = [one for one in every if one.id in faulty]
    # Of the time before the training window, only what is labelled is kept.
    every = [one for one in every if one.start >= every[-1].start - days * DAY]
    cases: dict[str, tuple[list[Deployment], list[Any], str]] = {
        "labelled": (every, [one.id in faulty for one in every], "deployments have a label"),
        "faulty": (labelled, [faulty[one.id] for one in labelled], "labelled ones are faulty"),
        "normal": (labelled, [not faulty[one.id] for one in labelled], "labelled ones are normal"),
    }
    for name, (ones, flags, words) in cases.items():
        cut, found.trends[f"{name}_kept"] = _collapse(np.array(flags, dtype=bool)) or (0, 1.0)
        if cut:
            warnings.append(
                f"from {iso(ones[cut].start)} on, {sum(flags[cut:]):,} of {len(ones) - cut:,} "
                f"{words}, against {sum(flags[:cut]):,} of {cut:,} before. Models are tested on "
                "the newest labels, so check that those still arrive, and are right"
            )
    return warnings


def _labels_since(found: Audit, dataset: Dataset, earlier: Dataset | None) -> list[str]:
    """An export that overwrites every score leaves no trace in time."""
    ids, now = {one.id for one in dataset.deployments}, _called_faulty(dataset)
    then = _called_faulty(earlier) if earlier else {}
    found.trends["unchanged_labels"], warnings = 1.0, []
    for word, kind in (("faulty", True), ("normal", False)):
        had = [id for id, said in then.items() if said == kind and id in ids]
        lost = sum(now.get(id) != kind for id in had)
        if earlier and lost >= FEWEST_LOST_LABELS and 2 * lost > len(had):
            kept = min(found.trends["unchanged_labels"], 1 - lost / len(had))
            found.trends["unchanged_labels"] = kept
            warnings.append(
                f"{lost:,} of the {len(had):,} deployments that were labelled {word} in data "
                f"version {earlier.version} no longer are. Check the export of labels"
            )
    return warnings


def add_hazards(
    found: Audit,
    dataset: Dataset,
    settings: Settings,
    ceilings: Ceilings | None,
    earlier: Dataset | None,
) -> None:
    """Adds their measurements and warnings to an audit. `earlier` is the last data version."""
    found.warnings += [
        *_units(found),
        *_shares(found, dataset, settings, ceilings),
        *_services(found, dataset),
        *_labels_over_time(found, dataset, settings.retention.training_days),
        *_labels_since(found, dataset, earlier),
    ]
