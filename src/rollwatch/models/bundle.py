"""A trained model with all that is needed to score as it did: features, threshold, provenance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from rollwatch.core.bundles import find_mismatches
from rollwatch.core.files import read_json, write_json
from rollwatch.core.manifests import read_manifest, with_manifest
from rollwatch.core.records import Flags, Rollout
from rollwatch.errors import FormatError
from rollwatch.features.signals import Featurizer
from rollwatch.features.spec import FEATURE_VERSION, FeatureSpec
from rollwatch.models.base import Model
from rollwatch.models.catalog import MODELS

KIND = "model bundle"
FORMAT_VERSION = 1


class StackedFeature(Protocol):
    """A fitted featurizer of a higher layer, which the bundle carries with it."""

    def __call__(self, rollout: Rollout, read: Flags) -> Featurizer: ...
    def save(self, folder: Path) -> None: ...


@dataclass(frozen=True, eq=False)
class Bundle:
    """`seen` holds the deployments that it was fitted on, or that set its threshold."""

    name: str
    model: Model
    spec: FeatureSpec
    threshold: float = 0.5
    data_version: str | None = None
    seen: frozenset[str] = frozenset()
    definitions: Mapping[str, str] = field(default_factory=dict)
    provisional: bool = False
    threshold_basis: str = ""
    detector: StackedFeature | None = None
    known_until: int = 0
    """When the last of `seen` ended, or 0 where an earlier release did not record it."""

    @property
    def step_seconds(self) -> int:
        return self.spec.step_seconds

    def mismatches(self, step_seconds: int, definitions: Mapping[str, str]) -> list[str]:
        return find_mismatches("model", self, step_seconds, definitions)


def save_bundle(bundle: Bundle, folder: Path) -> None:
    details: dict[str, object] = {
        "name": bundle.name,
        "features": bundle.spec.model_dump(mode="json", exclude_none=True),
        "threshold": float(bundle.threshold),
        "threshold_basis": bundle.threshold_basis,
        "data_version": bundle.data_version,
        "definitions": dict(bundle.definitions),
        "detector": bundle.detector is not None,
        "provisional": bundle.provisional,
        "known_until": bundle.known_until,
    }
    if plugins := MODELS.plugins([bundle.name]):
        details["plugins"] = list(map(vars, plugins))
    with with_manifest(folder, KIND, FORMAT_VERSION, details) as scratch:
        (scratch / "model").mkdir()
        bundle.model.save(scratch / "model")
        if bundle.detector:
            bundle.detector.save(scratch / "detector")
        write_json(scratch / "seen.json", sorted(bundle.seen))


def read_bundle(folder: Path, load_feature: Callable[[Path], StackedFeature]) -> Bundle:
    """Checks every checksum first. No code from the bundle is run."""
    details = read_manifest(folder, KIND, FORMAT_VERSION)
    MODELS.require(details.get("plugins", ()))
    name, version = details["name"], details["features"]["version"]
    # Listing the names reads the metadata of every installed package.
    if version > FEATURE_VERSION or (name not in MODELS.built_in and name not in MODELS.names()):
        raise FormatError(
            f"{folder} holds model {name!r} on features of version {version}, which this "
            "installation does not have. Upgrade rollwatch, or install the package that adds it"
        )
    return Bundle(
        detector=load_feature(folder / "detector") if details.get("detector") else None,
        name=name,
        model=MODELS.load(name).load(folder / "model"),
        spec=FeatureSpec.model_validate(details["features"]),
        threshold=details["threshold"],
        threshold_basis=details["threshold_basis"],
        data_version=details["data_version"],
        seen=frozenset(read_json(folder / "seen.json")),
        definitions=details["definitions"],
        provisional=details["provisional"],
        known_until=details.get("known_until", 0),
    )
