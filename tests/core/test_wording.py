import pytest

from rollwatch.core.wording import amount, numbers, percent


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (0.0247, "share", "2.47 %"),
        (0.99996, "share", "99.996 %"),
        (1, "share", "100 %"),
        (2.47, "percent", "2.47 %"),
        (912_400_000, "bytes", "912 MB"),
        (-2500, "bytes", "-2.5 kB"),
        (0, "bytes", "0 B"),
        (0.183, "s", "183 ms"),
        (4900, "ms", "4.9 s"),
        (12.5, "per_second", "12.5/s"),
        (1234.5, "per_step", "1,234"),
        (0.0247, None, "0.0247"),
    ],
)
def test_a_value_is_written_in_its_unit(value, unit, text):
    assert amount(value, unit) == text


def test_a_share_is_all_only_if_it_is():
    assert [percent(one) for one in (0, 0.0247, 0.996, 1)] == ["0 %", "2.5 %", "99.6 %", "100 %"]


def test_values_that_are_compared_can_be_told_apart():
    assert numbers(2_000_100, 2_000_000, unit="bytes") == ["2.0001 MB", "2 MB"]
