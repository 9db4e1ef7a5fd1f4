"""One truth per deployment, from people's scores and the bot's rules."""

from collections import Counter
from collections.abc import Iterable, Mapping

from rollwatch.core.agreement import agreement, scores_by_deployment
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import SPLITS, Truth
from rollwatch.labels.bot import Bot
from rollwatch.lake.memo import Memo
from rollwatch.settings.root import Settings

# The keys of a summary, as they read after a number. Only `succeeded` is part of another.
COUNTED = {
    "faulty": "faulty by people",
    "normal": "normal by people",
    "normal_by_bot": "normal by the bot",
    "succeeded": "of those by their outcome",
    "rolled_back": "likely harmful, as a person rolled them back",
    "incident_followed": "likely harmful, as an incident followed",
    "failed_late": "likely harmful, as a late fault followed",
    "disputed": "disputed and left out",
    "unsure": "unsure and left out",
    "unlabelled": "unlabelled",
}
SUSPECTED = {"outcome": "rolled_back", "incident": "incident_followed", "late_fault": "failed_late"}


def by_people(scores: Iterable[int], label_set: str) -> bool | None:
    """Whether one deployment's scores make it faulty. None if the label set leaves it out."""
    given = set(scores := list(scores))
    if not given or label_set == "agreed":
        return {"faulty": True, "normal": False}.get(agreement(scores))
    if given <= ({3} if label_set == "hard" else {2, 3}):
        return True
    return None if label_set == "naive" and not given <= {0, 1} else False


def assign(dataset: Dataset, settings: Settings, memo: Memo | None = None) -> dict[str, Truth]:
    """The truth of each deployment that has one, by id.

    The bot speaks only where no person has, and only in the train split.
    """
    scores = scores_by_deployment(dataset.labels)
    bot = Bot(dataset, settings, memo)
    truths = {}
    for deployment in sorted(dataset.deployments, key=lambda each: each.services):
        if deployment.id in scores:
            faulty = by_people(scores[deployment.id], settings.labels.set)
            if faulty is not None:
                truths[deployment.id] = Truth(faulty, "people")
        elif deployment.split == "train" and (weak := bot.label(deployment)):
            truths[deployment.id] = weak
    return {each.id: truths[each.id] for each in dataset.deployments if each.id in truths}


def _kinds(truth: Truth | None, scores: Iterable[int]) -> tuple[str, ...]:
    if truth is None:
        said = agreement(scores)
        return (said if said in COUNTED.keys() - {"faulty", "normal"} else "unsure",)
    if truth.by == "people":
        return ("faulty" if truth.faulty else "normal",)
    if truth.faulty:
        return (SUSPECTED[str(truth.basis)],)
    return ("normal_by_bot", "succeeded") if truth.basis else ("normal_by_bot",)


def summary(dataset: Dataset, truths: Mapping[str, Truth]) -> dict[str, dict[str, int]]:
    """For each split, how many deployments have each kind of label."""
    scores = scores_by_deployment(dataset.labels)
    counts = Counter(
        (one.split, kind)
        for one in dataset.deployments
        for kind in _kinds(truths.get(one.id), scores.get(one.id, ()))
    )
    return {split: {kind: counts[split, kind] for kind in COUNTED} for split in SPLITS}


def in_words(counts: Mapping[str, int]) -> str:
    shown = [kind for kind in COUNTED if counts[kind] or kind in ("faulty", "normal")]
    return f"{'; '.join(f'{counts[kind]:,} {COUNTED[kind]}' for kind in shown)}."
