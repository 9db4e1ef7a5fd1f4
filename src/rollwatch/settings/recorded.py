"""Settings in the forms in which runs and versions record them. Each reads back as it was."""

from collections.abc import Iterator, Mapping
from typing import Any

from rollwatch.settings.root import Settings, merged

# Addresses and tokens stay out of every record. None of these changes a result.
LEFT_OUT = {"home", "stores", "service", "console", "rollouts", "orchestration", "links"}
LEFT_OUT |= {"prometheus", "datadog", "cloudwatch", "loki", "sources", "notifications"}


def flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def given_settings(settings: Settings) -> dict[str, Any]:
    """Only what was set, since writing down a default can change its meaning."""
    given = settings.model_dump(mode="json", exclude=LEFT_OUT, exclude_unset=True)
    return {key: value for key, value in given.items() if value != {}}


def public_settings(settings: Settings) -> dict[str, Any]:
    """The settings that decide what a run makes, defaults included."""
    public = settings.model_dump(mode="json", exclude=LEFT_OUT)
    for kind in ("model", "detector"):
        section = getattr(settings, kind)
        public[kind]["slate"] = list(section.candidates)
        # A name would turn the slate off.
        if "name" not in section.model_fields_set:
            del public[kind]["name"]
    # What a service does not set, it takes from the fleet.
    public["decision"]["services"] = {
        service: own.model_dump(mode="json", exclude_unset=True)
        for service, own in settings.decision.services.items()
    }
    return public


def _moved(then: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """The earlier values of the keys that still exist, and now have another."""
    found = {}
    for key, value in then.items():
        if isinstance(value, dict) and isinstance(now.get(key), dict):
            if inner := _moved(value, now[key]):
                found[key] = inner
        elif now.get(key, value) != value:
            found[key] = value
    return found


def restored(given: dict[str, Any], public: Mapping[str, Any]) -> Settings:
    """Recorded settings, with the defaults of their time where a later release has others."""
    today = public_settings(Settings().changed(**given))
    return Settings().changed(**merged(given, _moved(public, today)))
