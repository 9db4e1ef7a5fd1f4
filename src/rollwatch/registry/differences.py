"""What changed between the champion's training and a challenger's: data, labels, settings, code."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from rollwatch.core.plugins import Plugin
from rollwatch.errors import RollwatchError
from rollwatch.registry.data_changes import DataChanges, data_changes
from rollwatch.registry.records import Version
from rollwatch.settings import Settings

UNKNOWN = "not recorded for both versions"
SETTINGS_NAMED, ROWS_NAMED = 6, 2


def _count(old: int, new: int, what: str) -> str:
    return f"{new:,} {what} ({'as before' if new == old else f'{new - old:+,}'})"


def _data(old: Version, new: Version) -> str:
    if old.data_version == new.data_version:
        return "the same"
    before, now = old.lineage.get("validation"), new.lineage.get("validation")
    said = [f"data version {str(new.data_version)[:10]} in place of {str(old.data_version)[:10]}"]
    if before and now:
        held = (one["deployments"] - one["set_aside"] for one in (before, now))
        said.append(_count(next(held), next(held), "deployments"))
        said.append(_count(before["services"], now["services"], "services"))
    return ", ".join(said)


def _labels(old: Version, new: Version) -> str:
    if not (old.lineage.get("labels") and new.lineage.get("labels")):
        return UNKNOWN
    said = []
    for kind in ("faulty", "normal"):
        before, now = (
            sum(split[kind] for split in one.lineage["labels"].values()) for one in (old, new)
        )
        said.append(_count(before, now, kind))
    was, label_set = old.lineage.get("label_set"), new.lineage.get("label_set")
    return ", ".join(said + [f"label set {label_set} in place of {was}"] * (label_set != was))


def _settings(old: Version, new: Version) -> str:
    before, now = old.lineage.get("settings"), new.lineage.get("settings")
    if before is None or now is None:
        return UNKNOWN

    def shown(settings: Mapping[str, Any], key: str) -> str:
        return json.dumps(settings[key]) if key in settings else "the default"

    changed = [
        f"{key} is {shown(now, key)}, and was {shown(before, key)}"
        for key in sorted({*before, *now})
        if shown(before, key) != shown(now, key)
    ]
    more = [f"and {len(changed) - SETTINGS_NAMED} more"] * (len(changed) > SETTINGS_NAMED)
    return "; ".join(changed[:SETTINGS_NAMED] + more) or "the same"


def _code(old: Version, new: Version) -> str:
    before, now = old.lineage.get("code"), new.lineage.get("code")
    if not (before and now):
        return UNKNOWN
    changed = [
        "rollwatch's source differs"
        if part == "source_sha256"
        else f"{part} {version} in place of {before.get(part)}"
        for part, version in now.items()
        if version != before.get(part)
    ]
    was, is_now = (one.lineage.get("build", {}) for one in (old, new))
    changed += [
        f"{part} {text} in place of {was[part]}"
        for part, text in is_now.items()
        if was.get(part, text) != text
    ]
    if "plugins" in old.lineage:
        added = (x for x in new.lineage.get("plugins", ()) if x not in old.lineage["plugins"])
        changed += [f"{Plugin(**one)} is new" for one in added]
    return ", ".join(changed) or "the same"


def _listed(changes: DataChanges) -> Iterator[tuple[str, str]]:
    for table, rows in changes.tables.items():
        if rows and table != "deployments":
            named = "; ".join(f"{one.name}: {one.text}" for one in rows[:ROWS_NAMED])
            more = f"; and {len(rows) - ROWS_NAMED:,} more" * (len(rows) > ROWS_NAMED)
            title = "Single labels" if table == "labels" else table.title()
            yield title, f"{changes.counts(table)}. {named}{more}"


def differences(
    old: Version, new: Version, settings: Settings
) -> tuple[list[tuple[str, str]], DataChanges | None]:
    """A line for each part, and all the rows in which their data differs, if that is still kept."""
    lines, changes = [("Data", _data(old, new)), ("Labels", _labels(old, new))], None
    if old.data_version and new.data_version and old.data_version != new.data_version:
        try:
            changes = data_changes(old.data_version, new.data_version, settings)
            lines += _listed(changes)
        except (RollwatchError, OSError):
            lines.append(("Single labels", "not listed, as a data version cannot be read"))
    return [*lines, ("Settings", _settings(old, new)), ("Code", _code(old, new))], changes
