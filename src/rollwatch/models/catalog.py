"""The deployment models by name. Each is imported only when it is asked for."""

from importlib import import_module

from rollwatch.errors import InputError
from rollwatch.models.base import Model

MODELS = {
    "default": "default.model:DefaultModel",
    "rule": "rule:RelativeRule",
    "melody-m": "melody.hybrid:MelodyMean",
    "melody-s": "melody.hybrid:MelodySequential",
    "deep-svdd": "melody.rivals:DeepSvdd",
    "deep-sad": "melody.rivals:DeepSad",
    "random-forest": "melody.rivals:RandomForest",
    "lightgbm": "melody.rivals:LightGbm",
}


def model_class(name: str) -> type[Model]:
    if name not in MODELS:
        raise InputError(f"model.name: there is no model {name!r}. Choose from {', '.join(MODELS)}")
    module, attribute = MODELS[name].split(":")
    found: type[Model] = getattr(import_module(f"rollwatch.models.methods.{module}"), attribute)
    return found
