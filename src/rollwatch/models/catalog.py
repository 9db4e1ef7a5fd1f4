"""The deployment models by name. Each is imported only when it is asked for."""

from rollwatch.core.catalog import Catalog
from rollwatch.models.base import Model

BUILT_IN = {
    "default": "semiad.model:SemiAd",
    "semiad": "semiad.model:SemiAd",
    "semiad-generalist": "semiad.model:SemiAdWithGeneralist",
    "rule": "rule:RelativeRule",
    "melody-m": "melody.hybrid:MelodyMean",
    "melody-s": "melody.hybrid:MelodySequential",
    "deep-svdd": "melody.rivals:DeepSvdd",
    "deep-sad": "melody.rivals:DeepSad",
    "random-forest": "melody.rivals:RandomForest",
    "lightgbm": "melody.rivals:LightGbm",
}
MODELS = Catalog[Model]("model", Model, "rollwatch.models.methods", BUILT_IN)
