"""A history as JSON and as MessagePack."""

import json
import random

import msgpack
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rollwatch.errors import InputError
from rollwatch.service.http.histories import MSGPACK, has_few_parts, parse_with_history
from rollwatch.service.http.payloads import OpeningBody

PACKED = {"content-type": MSGPACK}


def holding(*arrays):
    history = [{"service": "s", "metric": "m", "start": 0, "values": one} for one in arrays]
    return {"services": ["s"], "start": 60, "step_seconds": 60, "history": history}


def unpacked(body):
    return parse_with_history(OpeningBody, msgpack.packb(body), PACKED)[1]


def test_both_forms_give_the_same_values_to_the_last_bit():
    values = np.random.default_rng(0).lognormal(0, 30, 500)
    values[::7] = np.nan
    listed = [None if np.isnan(one) else one for one in values.tolist()]
    plain = parse_with_history(OpeningBody, json.dumps(holding(listed, [])).encode(), {})[1]
    for found in (plain, unpacked(holding(values.tobytes(), b"")), unpacked(holding(listed, []))):
        assert_array_equal(found[0], values)
        assert len(found[1]) == 0


@pytest.mark.parametrize(
    "values", [b"1234567", np.array([1, np.inf]).tobytes(), [float("nan")], "text", [b"1"], None]
)
def test_wrong_values_are_refused_by_their_place(values):
    with pytest.raises(InputError, match=r"^history\.1\.values"):
        unpacked(holding([1.0], values))


@pytest.mark.parametrize("content", [b"", b"\xc1", b"\x91" * 5000, b'{"services": []}', b"\x01"])
def test_what_is_no_body_is_refused(content):
    with pytest.raises(InputError, match=r"^body: \w"):
        parse_with_history(OpeningBody, content, PACKED)


def test_a_damaged_body_is_read_or_refused_and_never_crashes():
    rng, whole = random.Random(0), msgpack.packb(holding(np.ones(2).tobytes(), [0, None, 1.5]))
    refused = 0
    for _ in range(3000):
        changed, at = bytearray(whole), rng.randrange(len(whole))
        changed[at : at + rng.randint(0, 1)] = [rng.randrange(256)]
        try:
            parse_with_history(OpeningBody, bytes(changed), PACKED)
        except InputError:
            refused += 1
    assert 1500 < refused < 3000


def test_only_a_body_that_is_large_for_its_packed_values_has_few_parts():
    assert has_few_parts(msgpack.packb(holding(*[np.ones(2880).tobytes()] * 47)))
    for body in (holding([1.0] * 2880), {"history": [[{}] * 30] * 200}, {"start": "1" * 100_000}):
        assert not has_few_parts(msgpack.packb(body))
    for content in (json.dumps(holding([1.0])).encode(), b"\x91" * 5000, b"\xdd\xff\xff\xff\xff"):
        assert not has_few_parts(content)
