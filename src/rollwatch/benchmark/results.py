"""Tells datasets apart, so that a benchmark resumes only on the data that it began with."""

import hashlib
from itertools import chain

from rollwatch.core.dataset import Dataset


def fingerprint_of(dataset: Dataset) -> str:
    """A hash of every table and every point."""
    tables = dataset.step_seconds, dataset.deployments, dataset.labels, dataset.incidents
    digest = hashlib.sha256(repr(tables).encode())
    own = map(dataset.own_series, dataset.deployments)
    pods = (frame for each in own for frame in (*each.live.values(), *each.control.values()))
    for frame in chain(map(dataset.frame, dataset.services), pods):
        digest.update(repr((frame.service, frame.metrics, frame.first_slot)).encode())
        digest.update(frame.values.tobytes())
    return digest.hexdigest()
