"""Small dataset folders written by hand, and a plain view of what was read from them."""

import numpy as np
import pytest

from rollwatch.core.records import ServiceFrame
from rollwatch.core.time import iso
from rollwatch.errors import InputError
from rollwatch.settings.root import Settings
from rollwatch.sources.files.reader import read_dataset

T0 = 1_705_320_000
"""2024-01-15T12:00:00Z"""


def minute(number):
    return iso(T0 + 60 * number)


def write(folder, files):
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def read(folder, files, **data):
    return read_dataset(write(folder, files), Settings().changed(data=data))


def refusal(folder, files, **data):
    with pytest.raises(InputError) as caught:
        read(folder, files, **data)
    return str(caught.value).replace(f"{folder}/", "")


def frame(service, first_minute=0, **metrics):
    values = np.array(list(metrics.values()), dtype=float)
    return ServiceFrame(service, tuple(metrics), T0 // 60 + first_minute, 60, values)


def points_of(frames):
    """Each series' values, by the minutes since T0."""
    return {
        (frame.service, metric): {
            ((frame.first_slot + column) * frame.step_seconds - T0) / 60: value
            for column, value in enumerate(row.tolist())
            if not np.isnan(value)
        }
        for frame in frames
        for metric, row in zip(frame.metrics, frame.values, strict=True)
    }


def points(dataset):
    return points_of(map(dataset.frame, dataset.services))


def content(dataset):
    """All that a dataset says, in a form that can be compared."""
    own = {each.id: dataset.own_series(each) for each in dataset.deployments}
    return {
        "step": dataset.step_seconds,
        "points": points(dataset),
        "deployments": dataset.deployments,
        "labels": dataset.labels,
        "incidents": dataset.incidents,
        "definitions": dict(dataset.definitions),
        "live": {name: points_of(series.live.values()) for name, series in own.items()},
        "control": {name: points_of(series.control.values()) for name, series in own.items()},
    }


def wide(values, first_minute=0, metric="cpu"):
    rows = (f"{minute(first_minute + at)},{value}\n" for at, value in enumerate(values))
    return f"timestamp,{metric}\n{''.join(rows)}"


def deployments(*rows):
    """From (id, services, first minute, last minute)."""
    lines = (f"{name},{on},{minute(start)},{minute(end)}\n" for name, on, start, end in rows)
    return f"deployment_id,services,start,end\n{''.join(lines)}"
