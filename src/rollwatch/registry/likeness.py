"""How a bundle that was trained again differs from the first, and what may be why."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from rollwatch.core.files import read_json
from rollwatch.core.manifests import MANIFEST
from rollwatch.errors import shown
from rollwatch.registry.lineage import TrainingRecord
from rollwatch.registry.records import TIMINGS
from rollwatch.settings.recorded import flat


def _changed(then: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    for key in dict.fromkeys([*then, *now]):
        if then.get(key) != now.get(key):
            yield key, then.get(key), now.get(key)


def _in_arrays(first: Path, again: Path) -> str:
    """The size tells rounding from another model."""
    then, now = load_file(first), load_file(again)
    if {key: x.shape for key, x in then.items()} != {key: x.shape for key, x in now.items()}:
        return "holds arrays of other shapes"
    gaps = (np.nan_to_num(np.abs(then[key].astype(float) - now[key])) for key in then)
    return f"has values that differ by up to {max(x.max(initial=0) for x in gaps):.3g}"


def bundle_differences(first: Path, again: Path) -> list[str]:
    then, now = (read_json(one / MANIFEST) for one in (first, again))
    details = (dict(flat(one["details"])) for one in (then, now))
    found = [
        f"{key} is {shown(json.dumps(new))[1:-1]}, and was {shown(json.dumps(old))[1:-1]}"
        if key != "plugins"
        else "it names other plug-ins"
        for key, old, new in _changed(*details)
    ]
    for name, old, new in _changed(then["files"], now["files"]):
        if not (old and new):
            found.append(f"{name} is {'new' if new else 'missing'}")
        elif name.endswith(".safetensors"):
            found.append(f"{name} {_in_arrays(first / name, again / name)}")
        else:
            found.append(f"{name} differs")
    if then["format_version"] != now["format_version"]:
        found.append(f"its format is {now['format_version']}, and was {then['format_version']}")
    return found


def figure_differences(then: Mapping[str, float], now: Mapping[str, float]) -> list[str]:
    def said(value: float | None) -> str:
        return "not measured" if value is None else f"{value:.6g}"

    return [
        f"{name} is {said(new)}, and was {said(old)}"
        for name, old, new in _changed(then, now)
        if name not in TIMINGS and said(old) != said(new)
    ]


def _circumstances(record: TrainingRecord) -> dict[str, str | None]:
    inputs = record.training
    code: dict[str, str | None] = {**inputs.code, **inputs.build}
    return {
        "the data version": record.data_version,
        "the hash of rollwatch's source": code.pop("source_sha256", None),
        **code,
        **{f"the {one.kind} {one.name!r}": one.code for one in inputs.plugins},
        "the platform": inputs.platform,
        "the device": record.device,
    }


def other_circumstances(then: TrainingRecord, now: TrainingRecord) -> list[str]:
    """All that the record names, and that could not be put back."""
    found = [
        f"{what} is {new or 'not known'}, and was {old or 'not known'}"
        for what, old, new in _changed(_circumstances(then), _circumstances(now))
    ]
    return found + [f"{name} failed this time: {why}" for name, why in now.failed.items()]
