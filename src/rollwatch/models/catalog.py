"""The deployment models by name. Each is imported only when it is asked for."""

from importlib import import_module

from rollwatch.errors import InputError
from rollwatch.models.base import Model

MODELS = {
    "default": "default:DefaultModel",
    "rule": "rule:RelativeRule",
    "melody-m": "hybrid:MelodyMean",
    "melody-s": "hybrid:MelodySequential",
    "deep-svdd": "rivals:DeepSvdd",
    "deep-sad": "rivals:DeepSad",
    "random-forest": "rivals:RandomForest",
    "lightgbm": "rivals:LightGbm",
}


def model_class(name: str) -> type[Model]:
    if name not in MODELS:
        raise InputError(f"model.name: there is no model {name!r}. Choose from {', '.join(MODELS)}")
    module, attribute = MODELS[name].split(":")
    found: type[Model] = getattr(import_module(f"rollwatch.models.{module}"), attribute)
    return found
