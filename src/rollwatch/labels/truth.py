"""One truth per deployment, from people's scores and the bot's rules."""

from collections import Counter
from collections.abc import Iterable, Mapping

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import SPLITS, Truth
from rollwatch.labels.agreement import scores_by_deployment
from rollwatch.labels.bot import Bot
from rollwatch.settings.root import Settings


def by_people(scores: Iterable[int], label_set: str) -> bool | None:
    """Whether one deployment's scores make it faulty. None if the label set leaves it out."""
    given = set(scores)
    if not given:
        return None
    if given <= ({3} if label_set == "hard" else {2, 3}):
        return True
    return None if label_set == "naive" and not given <= {0, 1} else False


def assign(dataset: Dataset, settings: Settings) -> dict[str, Truth]:
    """The truth of each deployment that has one, by id.

    The bot speaks only where no person has, and only in the train split.
    """
    scores = scores_by_deployment(dataset.labels)
    bot = Bot(dataset, settings)
    truths = {}
    for deployment in sorted(dataset.deployments, key=lambda each: each.services):
        if deployment.id in scores:
            faulty = by_people(scores[deployment.id], settings.labels.set)
            if faulty is not None:
                truths[deployment.id] = Truth(faulty, "people")
        elif deployment.split == "train" and bot.calls_normal(deployment):
            truths[deployment.id] = Truth(False, "bot")
    return {each.id: truths[each.id] for each in dataset.deployments if each.id in truths}


def _kind(truth: Truth | None) -> str:
    if truth is None:
        return "unlabelled"
    if truth.by == "bot":
        return "normal_by_bot"
    return "faulty" if truth.faulty else "normal"


def summary(dataset: Dataset, truths: Mapping[str, Truth]) -> dict[str, dict[str, int]]:
    """For each split, how many deployments are faulty, normal, normal by the bot, or unlabelled."""
    counts = Counter((each.split, _kind(truths.get(each.id))) for each in dataset.deployments)
    kinds = ("faulty", "normal", "normal_by_bot", "unlabelled")
    return {split: {kind: counts[split, kind] for kind in kinds} for split in SPLITS}
