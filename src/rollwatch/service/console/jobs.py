"""Long work that a page starts."""

from rollwatch.registry.kinds import Kind
from rollwatch.settings import Settings


def backtest(settings: Settings) -> None:
    from rollwatch.evaluation.backtest import stored
    from rollwatch.steps.past import Contestant, Past, backtests

    (result,), notes = backtests(Past(), [Contestant(settings)])
    stored.keep(settings, result, notes)


def review_again(settings: Settings, kind: Kind, number: int, by: str) -> None:
    from rollwatch.registry.registry import Registry
    from rollwatch.registry.review import review

    with Registry(settings) as registry:
        review(registry, registry.find(number, kind), by=by, anew=True, reopen=True)
