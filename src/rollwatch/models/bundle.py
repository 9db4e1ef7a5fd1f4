"""A trained model with all that is needed to score as it did: features, threshold, provenance."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from rollwatch.core.bundles import find_mismatches
from rollwatch.core.files import read_json, write_json
from rollwatch.core.manifests import sealing, unseal
from rollwatch.errors import FormatError
from rollwatch.features.spec import FEATURE_VERSION, FeatureSpec
from rollwatch.models.base import Model
from rollwatch.models.catalog import MODELS, model_class

if TYPE_CHECKING:
    from rollwatch.detectors.featurizer import DetectorFeature

KIND = "model bundle"
FORMAT_VERSION = 1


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
    detector: "DetectorFeature | None" = None

    def mismatches(self, step_seconds: int, definitions: Mapping[str, str]) -> list[str]:
        """Why input of this step and these definitions is not what the model learned from."""
        own = self.spec.step_seconds, self.definitions
        return find_mismatches("model", *own, step_seconds, definitions)


def save_bundle(bundle: Bundle, folder: Path) -> None:
    details = {
        "name": bundle.name,
        "features": bundle.spec.model_dump(mode="json"),
        "threshold": float(bundle.threshold),
        "threshold_basis": bundle.threshold_basis,
        "data_version": bundle.data_version,
        "definitions": dict(bundle.definitions),
        "detector": bundle.detector is not None,
        "provisional": bundle.provisional,
    }
    with sealing(folder, KIND, FORMAT_VERSION, details) as scratch:
        (scratch / "model").mkdir()
        bundle.model.save(scratch / "model")
        if bundle.detector:
            bundle.detector.save(scratch / "detector")
        write_json(scratch / "seen.json", sorted(bundle.seen))


def load_bundle(folder: Path) -> Bundle:
    """Checks every checksum first. No code from the bundle is run."""
    details = unseal(folder, KIND, FORMAT_VERSION)
    name, version = details["name"], details["features"]["version"]
    if version > FEATURE_VERSION or name not in MODELS:
        raise FormatError(
            f"{folder} holds model {name!r} on features of version {version}, which this "
            "release does not have. Upgrade rollwatch"
        )
    detector = None
    if details.get("detector"):
        from rollwatch.detectors.featurizer import DetectorFeature

        detector = DetectorFeature.load(folder / "detector")
    return Bundle(
        detector=detector,
        name=name,
        model=model_class(name).load(folder / "model"),
        spec=FeatureSpec.model_validate(details["features"]),
        threshold=details["threshold"],
        threshold_basis=details["threshold_basis"],
        data_version=details["data_version"],
        seen=frozenset(read_json(folder / "seen.json")),
        definitions=details["definitions"],
        provisional=details["provisional"],
    )
