"""Validates a dataset: a few bad deployments are set aside, and a bad dataset is refused."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rollwatch.core.dataset import Dataset
from rollwatch.errors import FormatError, InputError
from rollwatch.lake import snapshots, splits
from rollwatch.lake.checks import audit
from rollwatch.lake.hazards import Ceilings, add_hazards
from rollwatch.lake.memo import Memo
from rollwatch.settings.root import Settings


@dataclass(frozen=True)
class Validation:
    """The findings on a dataset that is fit for use."""

    set_aside: dict[str, str]
    """The reason, by deployment id."""
    warnings: tuple[str, ...]
    expectations: tuple[dict[str, Any], ...]

    def to_json(self) -> dict[str, Any]:
        return {
            "set_aside": self.set_aside,
            "warnings": list(self.warnings),
            "expectations": list(self.expectations),
        }


def _last_version(settings: Settings) -> Dataset | None:
    # A damaged one must not stop the run whose snapshot would mend it.
    with suppress(FormatError, InputError):
        if version := snapshots.latest(settings):
            return snapshots.open_snapshot(version, settings)
    return None


def validate(
    dataset: Dataset,
    settings: Settings,
    docs: Path | None = None,
    memo: Memo | None = None,
    served: Collection[str] = (),
    *,
    ceilings: Ceilings | None = None,
    is_part: bool = False,
) -> Validation:
    """Raises an InputError for a bad dataset, after writing the Data Docs to `docs`.

    The lake comes with a `memo`, and is also held against the last data version. `is_part` is for
    one folder's share of it.
    """
    from rollwatch.lake.expectations import run_suites

    found = audit(dataset, settings, memo, served)
    add_hazards(found, dataset, settings, ceilings, _last_version(settings) if memo else None)
    outcomes = run_suites(dataset, found, settings, docs, is_part)
    failures = [each.finding for each in outcomes if each.finding and not each.tolerant]
    warnings = [each.finding for each in outcomes if each.finding and each.tolerant]
    if faults := found.fatal or failures:
        raise InputError(faults[0] + (f". Data Docs: {docs / 'index.html'}" if docs else ""))
    return Validation(
        found.set_aside, (*found.warnings, *warnings), tuple(each._asdict() for each in outcomes)
    )


def without(dataset: Dataset, set_aside: Collection[str]) -> Dataset:
    """A dataset less some deployments, and less the labels that then point at none."""
    kept = tuple(each for each in dataset.deployments if each.id not in set_aside)
    ids = {each.id for each in kept}
    labels = tuple(label for label in dataset.labels if label.deployment_id in ids)
    return splits.assign(replace(dataset, deployments=kept, labels=labels))
