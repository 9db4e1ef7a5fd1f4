"""The fast reading of a history's numbers, against the general parser."""

import json
import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rollwatch.errors import InputError
from rollwatch.service.http.histories import parse_with_history
from rollwatch.service.http.json_numbers import MOST_ARRAYS, lift_arrays
from rollwatch.service.http.routes.deployments import OpeningBody


def holding(*arrays, metric="m"):
    series = ",".join(
        f'{{"service": "s", "metric": {json.dumps(metric)}, "start": 0, "values": {array}}}'
        for array in arrays
    )
    return f'{{"services": ["s"], "start": 60, "step_seconds": 60, "history": [{series}]}}'.encode()


def lifted(number):
    found = lift_arrays(f'{{"a": [{number}]}}'.encode(), 1)
    return found and found[1][0][0]


def slowly(content):
    body = OpeningBody.parse(content)
    return body, [np.array(series["values"], float) for series in body.history or ()]


def outcome(parse, content):
    try:
        body, values = parse(content)
    except InputError as error:
        return str(error)
    return repr(body.opening("id", [(each + 0.0).tolist() for each in values], "UTC"))


def assert_read_alike(content):
    fast = outcome(lambda content: parse_with_history(OpeningBody, content), content)
    assert fast == outcome(slowly, content), content
    return fast


@pytest.mark.parametrize("style", ["{!r}", "{:.3f}", "{:.17g}", "{:.6E}", "{:.0f}"])
def test_numbers_as_programs_write_them_are_lifted_to_the_last_bit(style):
    rng = np.random.default_rng(0)
    powers = (-230, 14) if "f" not in style else (-3, 12)
    drawn = rng.normal(size=50_000) * 10.0 ** rng.integers(*powers, 50_000)
    written = [style.format(value) for value in drawn.tolist()]
    rest, [values] = lift_arrays(f'{{"a": [{", ".join(written)}]}}'.encode(), 1)
    assert rest == b'{"a": [0]}'
    assert_array_equal(values, [float(each) for each in written])


def test_a_number_almost_halfway_between_two_doubles_is_right_or_left_alone():
    rng, sure = random.Random(0), 0
    for _ in range(5000):
        # Odd multiples of a power of two, one bit too long for a double, and their neighbours.
        halfway = (2 * rng.randrange(2**52, 2**53) + 1) * 5 ** (places := rng.randrange(3))
        for digits in (halfway - 1, halfway, halfway + 1):
            value = lifted(written := f"{digits}e-{places}")
            assert value in (None, float(written))
            sure += value is not None
    assert 5000 < sure <= 10_000


@pytest.mark.parametrize(
    "array",
    ["[]", "[ ]", "[null]", "[\n\t1 ,\r null,-2.5e+3 ]", "[0, -0, 0.0, 0e0]", "[1e308, 5e-324]"]
    + [f"[{number}]" for number in (10**30, "0." + "3" * 40, 2**53 + 1, "1e-999", 10**18 - 1)],
)
def test_any_valid_array_has_the_general_parsers_values(array):
    assert assert_read_alike(holding("[1, 2]", array, "[3]")).startswith("Opening(")


@pytest.mark.parametrize(
    "inside",
    [
        *("01", "1.", ".5", "+1", "-", "--1", "1e", "1e+", "1 2", "1,", ",1", "1,,2", "0x10"),
        *("nul", "nulll", "NaN", "Infinity", "1e999", "true", '"1"', "[1]", "{}", "1}", "1\x0b"),
    ],
)
def test_a_wrong_array_is_refused_in_the_general_parsers_words(inside):
    assert lift_arrays(holding(f"[{inside}]"), 3) is None
    assert not assert_read_alike(holding("[1, 2]", f"[{inside}]")).startswith("Opening(")


@pytest.mark.parametrize("metric", ["[1, 2]", '"values": [7]', "}}]", "ends in \\", "größe"])
def test_brackets_and_quotes_in_a_name_stay_text(metric):
    content = holding("[1.5]", "[2.5]", metric=metric)
    assert [list(each) for each in lift_arrays(content, 3)[1]] == [[1.5], [2.5]]
    assert parse_with_history(OpeningBody, content)[0].history[1]["metric"] == metric


def test_other_arrays_beside_the_values_are_not_taken_for_them():
    content = holding('[1], "weights": [8, 9]', '[5], "\\u0076alues": [2, 3]')
    values = parse_with_history(OpeningBody, content)[1]
    assert [list(each) for each in values] == [[1], [2, 3]]


def test_more_arrays_than_there_is_room_for_go_to_the_general_parser():
    assert len(lift_arrays(holding(*["[1]"] * MOST_ARRAYS), 3)[1]) == MOST_ARRAYS
    assert lift_arrays(holding(*["[1]"] * (MOST_ARRAYS + 1)), 3) is None


def test_a_body_cut_short_or_with_bytes_changed_fares_as_with_the_general_parser():
    rng, whole = random.Random(0), holding("[1.25, null, -3e2]", "[0,10]")
    for end in range(len(whole)):
        assert_read_alike(whole[:end])
        assert_read_alike(whole[:end] + b"}")
    opened = 0
    for _ in range(5000):
        changed = bytearray(whole)
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(whole.index(b'"history"'), len(changed))
            changed[at : at + rng.randint(0, 1)] = [rng.choice(b'[]{}",:\\ 019.eE-+n\xff')]
        opened += assert_read_alike(bytes(changed)).startswith("Opening(")
    assert opened > 200
