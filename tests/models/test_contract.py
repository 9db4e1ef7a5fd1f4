import pytest

from rollwatch.models.catalog import MODELS
from rollwatch.testing.models import check_model

ADDED = """
from rollwatch.models.methods.rule import RelativeRule

class Halved(RelativeRule):
    def score(self, pooled):
        return super().score(pooled) / 2

class Relative(RelativeRule):
    def score(self, pooled):
        return (own := super().score(pooled)) / (1 + own.sum())
"""


@pytest.mark.parametrize("name", MODELS.names())
def test_it_keeps_the_contract(name):
    check_model(name)


def test_an_added_model_is_found_and_checked(install_package):
    points = "[rollwatch.models]\nhalved = my_models:Halved\nrelative = my_models:Relative\n"
    install_package("my_models", ADDED, points)
    check_model("halved")
    with pytest.raises(AssertionError, match="it reads other rows"):
        check_model("relative")
