"""What `rollwatch models show` last showed a user, so that their decision holds for that state."""

import json
from contextlib import suppress
from pathlib import Path

from rollwatch.cli.author import who
from rollwatch.core.files import write_json
from rollwatch.errors import InputError, StaleError
from rollwatch.lake.object_store import safe_name
from rollwatch.registry.records import Version
from rollwatch.registry.registry import Registry


def _file(registry: Registry) -> Path:
    return registry.settings.home / "shown" / f"{safe_name(who(None))}.json"


def _views(registry: Registry) -> dict[str, list[int]]:
    """By kind and by number or alias, the version and its state."""
    with suppress(OSError, ValueError, TypeError, InputError):
        return dict(json.loads(_file(registry).read_text()))
    return {}


def remember(registry: Registry, version: Version, seen: int) -> None:
    names = [str(version.number), *["challenger"] * (version.status == "waiting")]
    shown = {f"{version.kind} {name}": [version.number, seen] for name in names}
    # Someone who may only read the home can still look, and `--seen` serves them.
    with suppress(OSError, InputError):
        _file(registry).parent.mkdir(exist_ok=True)
        write_json(_file(registry), _views(registry) | shown)


def _expect_same(registry: Registry, version: Version, view: list[int], by: str) -> None:
    """`challenger` must not pass to another version, unless the user has dealt with the first."""
    number, seen = view
    events = registry.history(number, version.kind)
    since = [one for one in events if one.id > seen and one.version == number]
    if number != version.number and since and since[-1].by != by:
        raise StaleError(
            f"the challenger that was shown is version {number}, and {since[-1]}. "
            f"Look at the new one with {version.command('show')}"
        )


def last_seen(registry: Registry, version: Version, reference: str, by: str) -> int | None:
    """The state that this user knows: what was shown, and what they have done since."""
    views, kind = _views(registry), version.kind
    if (view := views.get(f"{kind} {version.number}")) is None:
        if aliased := views.get(f"{kind} {reference.strip().lower()}"):
            _expect_same(registry, version, aliased, by)
        return None
    later = [one for one in registry.history(version.number, kind) if one.id > view[1]]
    return later[-1].id if later and all(one.by == by for one in later) else view[1]
