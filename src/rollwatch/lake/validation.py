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
    """The findings on a dataset."""

    services: int
    deployments: int
    set_aside: dict[str, str]
    """The reason, by deployment id."""
    warnings: tuple[str, ...]
    expectations: tuple[dict[str, Any], ...]
    fault: str = ""
    """Why it is unfit for use, if it is."""

    def to_json(self) -> dict[str, Any]:
        return {
            "set_aside": self.set_aside,
            "warnings": list(self.warnings),
            "expectations": list(self.expectations),
        }


class UnfitDataError(InputError):
    """A dataset that is refused, with all that was found in it."""

    def __init__(self, found: Validation, docs: Path | None) -> None:
        super().__init__(found.fault + (f". Data Docs: {docs / 'index.html'}" if docs else ""))
        self.found = found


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
    """Raises an UnfitDataError for a bad dataset, after writing the Data Docs to `docs`.

    The lake comes with a `memo`, and is also held against the last data version. `is_part` is for
    one folder's share of it, which is not.
    """
    from rollwatch.lake.expectations import run_suites

    found = audit(dataset, settings, memo, served)
    earlier = _last_version(settings) if memo and not is_part else None
    add_hazards(found, dataset, settings, ceilings, earlier)
    outcomes = run_suites(dataset, found, settings, docs, is_part)
    failures = [each.finding for each in outcomes if each.finding and not each.tolerant]
    warnings = [each.finding for each in outcomes if each.finding and each.tolerant]
    result = Validation(
        services=len(dataset.services),
        deployments=len(dataset.deployments),
        set_aside=found.set_aside,
        warnings=(*found.warnings, *warnings),
        expectations=tuple(each._asdict() for each in outcomes),
        fault=next(iter(found.fatal or failures), ""),
    )
    if result.fault:
        raise UnfitDataError(result, docs)
    return result


def without(dataset: Dataset, set_aside: Collection[str]) -> Dataset:
    """A dataset less some deployments, and less the labels that then point at none."""
    kept = tuple(each for each in dataset.deployments if each.id not in set_aside)
    ids = {each.id for each in kept}
    labels = tuple(label for label in dataset.labels if label.deployment_id in ids)
    return splits.assign(replace(dataset, deployments=kept, labels=labels))
