"""The runs that made each data version, with their counts of deployments and labels.

What is set aside is no part of a version, so runs that found different things can make the same.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from rollwatch.errors import FormatError
from rollwatch.lake.object_store import ObjectStore
from rollwatch.settings import Settings
from rollwatch.steps import findings
from rollwatch.steps.findings import Findings

FOLDER = "data-versions"
NOT_IN_LINEAGE = ("set_aside", "run_id")
Record = dict[str, Any]


def _store(settings: Settings) -> ObjectStore:
    return ObjectStore.at(settings.artifacts_address, settings).child(FOLDER)


def _write(settings: Settings, version: str, newest: Record, *earlier: Record) -> None:
    _store(settings).write(f"{version}.json", json.dumps(newest | {"earlier": earlier}).encode())


def records(settings: Settings, version: str) -> list[Record]:
    """Newest first. Release 0.2.0 kept only the last, and 0.1.0 without its run."""
    store = _store(settings)
    try:
        newest = dict(json.loads(store.read(f"{version}.json")))
    except FileNotFoundError:
        return []
    except (ValueError, TypeError) as error:
        raise FormatError(f"{store.address_of(version)}.json is damaged: {error}") from error
    earlier = newest.pop("earlier", ())
    return [newest, *earlier]


def keep(settings: Settings, version: str, facts: Mapping[str, Any], run_id: str) -> None:
    """An hourly ingest with nothing new does not lengthen the record."""
    earlier = [
        one
        for one in records(settings, version)
        if one.get("set_aside") or any(one[key] != facts[key] for key in ("validation", "labels"))
    ]
    _write(settings, version, {**facts, "run_id": run_id}, *earlier)


def drop(settings: Settings, versions: Iterable[str]) -> None:
    for version in versions:
        _store(settings).delete(f"{version}.json")


def hand_over(settings: Settings, successors: Mapping[str, str]) -> None:
    """To the versions that replace those from which something was erased."""
    for old, new in successors.items():
        if found := records(settings, old):
            _write(settings, new, *found)
    drop(settings, successors)


def keys(settings: Settings, versions: Iterable[str]) -> set[str]:
    """Those of the findings that these versions name."""
    found = (one for version in versions for one in records(settings, version))
    return {findings.key_in(one.get("data_docs")) for one in found}


def findings_of(settings: Settings, record: Record) -> Findings:
    """Up to release 0.2.0 they stood in the record itself, and 0.1.0 kept no names."""
    key, checked = findings.key_in(record.get("data_docs")), record["validation"]
    counts = checked["services"], checked["deployments"]
    aside, run_id = record.get("set_aside", {}), record.get("run_id", "")
    return findings.find(settings, key) or Findings(
        run_id, *counts, aside, checked["warnings"], at=None, key=key
    )


def lineage(settings: Settings, version: str, run_id: str = "") -> Record:
    """What that run found if it made the version, and else what the last one did."""
    found = records(settings, version) or [{}]
    own = next((one for one in found if one.get("run_id") == run_id), found[0])
    return {key: value for key, value in own.items() if key not in NOT_IN_LINEAGE}


def made(settings: Settings) -> dict[str, float]:
    """When each version was last made, newest first."""
    times = _store(settings).modified()
    names = sorted((name for name in times if name.endswith(".json")), key=lambda one: -times[one])
    return {name.removesuffix(".json"): times[name] for name in names}
