"""Long work that a page starts."""

from rollwatch.registry.kinds import Kind
from rollwatch.settings import Settings


def backtest(settings: Settings) -> None:
    from rollwatch.evaluation.backtest import stored
    from rollwatch.steps.past import Contestant, Past, backtests

    (result,), notes = backtests(Past(), [Contestant(settings)])
    stored.keep(settings, result, notes)


def review_again(
    settings: Settings, kind: Kind, number: int, by: str, why: str, displace: int | None
) -> None:
    from rollwatch.registry.registry import Registry
    from rollwatch.registry.review import review
    from rollwatch.steps import news

    with Registry(settings) as registry:
        version = registry.find(number, kind)
        found = review(registry, version, by=by, why=why, anew=True, reopen=True, displace=displace)
        news.reviewed(registry, found)
