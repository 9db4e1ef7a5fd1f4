import pytest

from rollwatch.core.agreement import agreement


@pytest.mark.parametrize(
    ("scores", "expected"),
    [
        ([], "unlabelled"),
        ([-1, -1], "unsure"),
        ([-1, 2], "faulty"),
        ([0, 1, -1], "normal"),
        ([0, 0, 3], "disputed"),
    ],
)
def test_the_unsure_abstain_and_one_dissent_is_a_dispute(scores, expected):
    assert agreement(scores) == expected
