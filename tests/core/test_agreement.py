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
        ([0, 0, 0, 3], "normal"),
        ([3, 3, 2, 0, -1], "faulty"),
        ([3, 3, 3, 3, 3, 0, 0], "disputed"),
    ],
)
def test_the_unsure_abstain_and_only_a_clear_majority_prevails(scores, expected):
    assert agreement(scores) == expected
