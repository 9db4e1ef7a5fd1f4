"""Detectors by name: the built-in ones, and those that installed packages add."""

from rollwatch.core.catalog import Catalog
from rollwatch.detectors.base import Detector

BUILT_IN = {
    "default": "default.detector:DefaultDetector",
    "generalist": "generalist.detector:Generalist",
    "ensemble": "ensemble:Ensemble",
    "mahalanobis": "linear:Mahalanobis",
    "mahalanobis-per-service": "linear:ServiceMahalanobis",
    "pca": "linear:Pca",
    "autoencoder": "autoencoder:Autoencoder",
    "deep-svdd": "hypersphere:DeepSvdd",
    "deep-sad": "hypersphere:DeepSad",
    "deep-sad-conv": "hypersphere:ConvDeepSad",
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
DETECTORS = Catalog[Detector]("detector", Detector, "rollwatch.detectors.methods", BUILT_IN)
