"""Detectors by name: the built-in ones, and those that installed packages add."""

from importlib.metadata import EntryPoint, entry_points

from rollwatch.detectors.base import Detector
from rollwatch.errors import InputError

ENTRY_POINT_GROUP = "rollwatch.detectors"
BUILT_IN = {
    "default": "default.detector:DefaultDetector",
    "mahalanobis": "linear:Mahalanobis",
    "mahalanobis-per-service": "linear:ServiceMahalanobis",
    "pca": "linear:Pca",
    "autoencoder": "autoencoder:Autoencoder",
    "deep-svdd": "hypersphere:DeepSvdd",
    "deep-sad": "hypersphere:DeepSad",
    "tranad": "tranad:TranAd",
    "divad": "divad:Divad",
    "divad-gaussian": "divad:GaussianDivad",
    "divad-dense": "divad:DenseDivad",
    "divad-dense-gaussian": "divad:DenseGaussianDivad",
    "ceadal": "contrastive:Ceadal",
    "ceadal-conv": "contrastive:ConvCeadal",
    "teadal": "contrastive:Teadal",
    "teadal-conv": "contrastive:ConvTeadal",
    "uni-ad": "uni_ad:UniAd",
    "mace": "mace:Mace",
    "ymir": "ymir.ensemble:Ymir",
    "ymir-semi": "ymir.classifier:SemiSupervisedYmir",
    "ymir-supervised": "ymir.classifier:SupervisedYmir",
}


def _added() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}


def detector_names() -> list[str]:
    return [*BUILT_IN, *sorted(set(_added()) - set(BUILT_IN))]


def detector_class(name: str) -> type[Detector]:
    """Imports one detector, and no other. An added one cannot take a built-in name."""
    point: EntryPoint | None
    if name in BUILT_IN:
        point = EntryPoint(name, f"rollwatch.detectors.methods.{BUILT_IN[name]}", ENTRY_POINT_GROUP)
    else:
        point = _added().get(name)
    if point is None:
        raise InputError(
            f"there is no detector called {name!r}. Install the package that adds it, or choose "
            f"from: {', '.join(detector_names())}"
        )
    try:
        found = point.load()
    except (ImportError, AttributeError) as error:
        raise InputError(f"detector {name!r} ({point.value}) cannot be loaded: {error}") from error
    if not (isinstance(found, type) and issubclass(found, Detector)):
        raise InputError(f"detector {name!r} ({point.value}) is not a subclass of Detector")
    return found
