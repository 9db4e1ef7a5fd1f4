"""Which deployments of a split a model is thresholded or measured on."""

import zlib
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Split, Truth, is_window
from rollwatch.core.time import WEEK
from rollwatch.evaluation.results import Kind
from rollwatch.labels.bot import Bot
from rollwatch.settings import Settings


class HeldOut(NamedTuple):
    deployment: Deployment
    kind: Kind


def sample(deployments: Iterable[Deployment], most: int) -> list[Deployment]:
    """A fair sample that is the same for every model, with real deployments before windows."""

    def place(one: Deployment) -> tuple[bool, int]:
        return is_window(one.id), zlib.crc32(f"{one.services} {one.start}".encode())

    return sorted(deployments, key=place)[:most]


def labelled(dataset: Dataset, truths: Mapping[str, Truth], split: Split) -> list[HeldOut]:
    """Those that people labelled. The bot's labels are never a yardstick."""
    return [
        HeldOut(one, "faulty" if truth.faulty else "healthy")
        for one in dataset.deployments
        if one.split == split and (truth := truths.get(one.id)) and truth.by == "people"
    ]


def unlabelled(
    dataset: Dataset, split: Split, settings: Settings, without: Collection[str] = ()
) -> list[HeldOut]:
    """Those that nobody scored, and that pass the bot's rules.

    One that was rolled back or met an incident is likely faulty, and would waste a budget.
    """
    scored = {label.deployment_id for label in dataset.labels}
    bot = Bot(dataset, settings.changed(labels={"bot": {"enabled": True}}))
    candidates = [
        one
        for one in dataset.deployments
        if one.split == split and one.id not in scored and one.id not in without
    ]
    chosen = sample(candidates, settings.evaluation.max_unlabelled)
    chosen.sort(key=lambda one: (one.services, one.start))
    return [
        HeldOut(one, "window" if is_window(one.id) else "unlabelled")
        for one in chosen
        if bot.calls_normal(one)
    ]


def suspects(dataset: Dataset, split: Split, settings: Settings) -> list[HeldOut]:
    """Those that nobody scored, and that a person rolled back or an incident followed."""
    scored, bot = {label.deployment_id for label in dataset.labels}, Bot(dataset, settings)
    own = (one for one in dataset.deployments if one.split == split and one.id not in scored)
    chosen = sample(filter(bot.suspicion, own), settings.evaluation.max_unlabelled)
    return [HeldOut(one, "suspect") for one in chosen]


def deployments_per_week(dataset: Dataset, split: Split) -> float | None:
    """The pace of real deployments during a split, labelled or not."""
    real = [one for one in dataset.deployments if one.split == split and not is_window(one.id)]
    span = max((one.start for one in real), default=0) - min((one.start for one in real), default=0)
    return (len(real) - 1) * WEEK / span if span else None


def unlabelled_weight(
    dataset: Dataset, split: Split, settings: Settings, without: Collection[str] = ()
) -> float:
    """The real deployments that each of `unlabelled`'s sample stands for."""
    real = {one.id for one in dataset.deployments if one.split == split and not is_window(one.id)}
    unscored = real.difference(without, (label.deployment_id for label in dataset.labels))
    return max(len(unscored) / settings.evaluation.max_unlabelled, 1.0)


def weekly_weights(dataset: Dataset, split: Split, settings: Settings) -> dict[Kind, float]:
    """The deployments of a week that one replayed case of each kind stands for.

    Labels are picked by hand, so a labelled deployment stands for itself alone.
    """
    real = {one.id for one in dataset.deployments if one.split == split and not is_window(one.id)}
    each = (deployments_per_week(dataset, split) or 0) / max(len(real), 1)
    return {"healthy": each, "unlabelled": each * unlabelled_weight(dataset, split, settings)}
