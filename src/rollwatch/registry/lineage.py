"""The record of a version: all that its training read besides the data version."""

import platform
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from rollwatch.core.files import write_json
from rollwatch.core.memory import Hindsight
from rollwatch.core.plugins import Plugin
from rollwatch.core.version import build, code_version
from rollwatch.errors import FormatError
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.registry.records import RECORD
from rollwatch.settings import Settings
from rollwatch.settings.recorded import given_settings, public_settings, restored

FORMAT_VERSION = 1


def plugins_for(kind: Kind, settings: Settings) -> list[Plugin]:
    """Those that training by these settings runs."""
    from rollwatch.detectors.catalog import DETECTORS
    from rollwatch.models.catalog import MODELS

    names, members = KINDS[kind].candidates(settings), settings.detector.ymir.extra_members
    if kind == "detector":
        return DETECTORS.plugins([*names, *members])
    stacked = [settings.detector.name, *members] * settings.features.detector
    return MODELS.plugins(names) + DETECTORS.plugins(stacked)


class Inputs(BaseModel):
    """What one step read. Steps may run hours apart, and on different machines."""

    model_config = ConfigDict(frozen=True)

    settings: dict[str, Any]
    """As they were given, with people's answers about metrics, and without any secret."""
    with_defaults: dict[str, Any]
    hindsight: Hindsight
    code: dict[str, str]
    build: dict[str, str]
    plugins: tuple[Plugin, ...]
    platform: str

    @classmethod
    def of(cls, kind: Kind, settings: Settings, hindsight: Hindsight) -> Self:
        return cls(
            settings=given_settings(settings),
            with_defaults=public_settings(settings),
            hindsight=hindsight,
            code=code_version(),
            build=build(),
            plugins=tuple(plugins_for(kind, settings)),
            platform=f"{platform.system()} {platform.machine()}",
        )

    def settings_in(self, place: Settings) -> Settings:
        """The recorded settings, with only the home and the stores of `place`."""
        where = {"home": place.home, "stores": place.stores}
        return restored(self.settings, self.with_defaults).model_copy(update=where)


class TrainingRecord(BaseModel):
    """It begins in the training step, and travels with the bundle."""

    model_config = ConfigDict(frozen=True)

    format_version: int = FORMAT_VERSION
    kind: Kind
    data_version: str
    training: Inputs
    evaluation: Inputs | None = None
    """Only where they differ from those of training. A model's threshold may be set there."""
    device: str | None = None
    threads: str
    """Of the networks' process. Sums in another order round differently."""
    tuned: dict[str, dict[str, Any]] = {}
    """By candidate, the settings that tuning chose. Its budget may be one of time."""
    failed: dict[str, str] = {}
    """The candidates that took no part in the choice, and why."""

    def write(self, folder: Path) -> None:
        write_json(folder / RECORD, self.model_dump(mode="json"))

    @classmethod
    def parse(cls, content: bytes, place: str) -> Self:
        try:
            record = cls.model_validate_json(content)
        except ValidationError as error:
            fault = error.errors()[0]["msg"]
            raise FormatError(f"{place} is damaged, or from a newer release: {fault}") from None
        if record.format_version > FORMAT_VERSION:
            raise FormatError(f"{place} was written by a newer release. Upgrade rollwatch")
        return record

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """None for what release 0.2.0 or an earlier one trained."""
        path = folder / RECORD
        return cls.parse(path.read_bytes(), str(path)) if path.exists() else None
