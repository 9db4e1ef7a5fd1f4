"""The models and rules that a benchmark can run."""

from collections.abc import Iterable
from typing import Any

from rollwatch.errors import InputError
from rollwatch.models.catalog import MODELS
from rollwatch.models.methods.baselines import BASELINES
from rollwatch.settings import Settings

DETECTOR = "detector"
HYBRIDS = ("melody-m", "melody-s")
BY_NAME_ONLY = ("semiad", "semiad-generalist")

# Table 3 of the paper: changes to MELODY-S.
ABLATIONS: dict[str, dict[str, Any]] = {
    "melody-s-no-rules": {"featurizers": ["algorithms"]},
    "melody-s-no-algorithms": {"featurizers": ["rules"]},
    "melody-s-no-metadata": {"metadata": False},
    "melody-s-deep-svdd": {"one_class": "deep-svdd"},
    "melody-s-deep-sad": {"one_class": "deep-sad"},
    "melody-s-euclidean": {"distance": "euclidean"},
}
NAMES = MODELS.names()
RIVALS = (
    *(name for name in NAMES if name not in ("default", *BY_NAME_ONLY, *HYBRIDS)),
    DETECTOR,
    *BASELINES,
)
EVERYONE = ("default", *HYBRIDS, *RIVALS, *ABLATIONS)
GROUPS = {"all": EVERYONE, "melody": HYBRIDS, "rivals": RIVALS, "ablations": tuple(ABLATIONS)}


def named(words: Iterable[str]) -> list[str]:
    """Contenders by their names or their groups', each once."""
    names = [name for word in words for name in GROUPS.get(word, (word,))]
    for name in names:
        if name not in (*EVERYONE, *BY_NAME_ONLY):
            choices = ", ".join([*GROUPS, *EVERYONE])
            raise InputError(f"--models: there is no model {name!r}. Choose from {choices}")
    return list(dict.fromkeys(names))


def is_model(name: str) -> bool:
    """Whether it could serve, and so is replayed through the judge, rules included."""
    return name in NAMES or name in ABLATIONS


def settings_for(name: str, settings: Settings) -> Settings:
    if name in ABLATIONS:
        return settings.changed(model={"name": "melody-s"}, melody=ABLATIONS[name])
    return settings.changed(model={"name": name}) if name in NAMES else settings
