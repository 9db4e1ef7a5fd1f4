"""Finds the labelers, the bot's rules and the single labels that look wrong."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from rollwatch.core.agreement import Agreement, agreement, scores_by_deployment
from rollwatch.core.records import Label
from rollwatch.core.time import iso
from rollwatch.labels.consensus import consensus
from rollwatch.labels.report import (
    Doubt,
    DoubtedLabel,
    LabelerQuality,
    LabelQuality,
    RuleQuality,
    Side,
)
from rollwatch.labels.votes import NO_OUTCOME, Vote, Votes, vote_of
from rollwatch.store.label_scores import Scores

# A label that is so likely to be wrong is worth a look. Chosen with benchmarks/label_quality.py.
DOUBT = 0.1
# A source is named if it errs more than this, by so many standard errors (90 % sure).
CARELESS, SURE = 1 / 3, 1.28
Tally = Counter[tuple[bool, bool]]
"""By whether one says faulty, and whether the other does."""


def _side(faulty: bool) -> Side:
    return "faulty" if faulty else "normal"


def _chances(votes: Votes, odds: Mapping[str, float]) -> dict[str, float]:
    """Only where a vote can be held against something: a score, a settlement or other people."""
    people = Counter(one.deployment_id for one in votes.cast if not one.by_bot)
    checked = {*odds, *votes.settled, *(id for id, count in people.items() if count > 1)}
    whole, less_test = (
        consensus([one for one in each.cast if one.deployment_id in checked], odds, votes.settled)
        for each in (votes, votes.without_test())
    )
    # So no test label has a say in the doubt of a training label.
    return whole | less_test


def _against(cast: Iterable[Vote], chances: Mapping[str, float]) -> Tally:
    checked = (one for one in cast if one.deployment_id in chances)
    return Counter((one.faulty, chances[one.deployment_id] > 0.5) for one in checked)


def _alike(tally: Tally) -> int:
    return tally[True, True] + tally[False, False]


def _kappa(pairs: Tally) -> float | None:
    total = pairs.total()
    own, other = pairs[True, True] + pairs[True, False], pairs[True, True] + pairs[False, True]
    by_chance = own * other + (total - own) * (total - other)
    return (total * _alike(pairs) - by_chance) / most if (most := total**2 - by_chance) else None


def _errs_too_often(*counts: tuple[int, int]) -> bool:
    """Of pairs of wrong and right, whether the rates of error surely add up to too much."""
    betas = [(wrong + 0.5, wrong + right + 2) for wrong, right in counts]
    variance = sum(wrong * (n - wrong) / (n * n * (n + 1)) for wrong, n in betas)
    return sum(wrong / n for wrong, n in betas) - SURE * math.sqrt(variance) > CARELESS


def _labeler_finding(name: str, tally: Tally) -> str | None:
    sides = {truth: (tally[not truth, truth], tally[truth, truth]) for truth in (True, False)}
    if not _errs_too_often(*sides.values()):
        return None
    errors = [
        f"{wrong:,} of {wrong + right:,} releases that look {_side(truth)} as {_side(not truth)}"
        for truth, (wrong, right) in sides.items()
        if wrong
    ]
    return f"{name} labelled {', and '.join(errors)}."


def _labelers(votes: Votes, chances: Mapping[str, float]) -> list[LabelerQuality]:
    given, on = defaultdict[str, list[Label]](list), defaultdict[str, list[Vote]](list)
    for label in votes.dataset.labels:
        given[label.labeler].append(label)
    for vote in votes.cast:
        on[vote.deployment_id] += [] if vote.by_bot else [vote]
    found = []
    for name, labels in given.items():
        own = list(filter(None, map(vote_of, labels)))
        pairs = Counter(
            (one.faulty, other.faulty)
            for one in own
            for other in on[one.deployment_id]
            if other.source != name
        )
        tally, last = _against(own, chances), max(one.at or 0 for one in labels)
        withdrawn = name in votes.moderation.withdrawn
        found.append(
            LabelerQuality(
                labeler=name,
                withdrawn=withdrawn,
                labels=len(labels),
                called_faulty=sum(one.faulty for one in own),
                last_labelled_at=iso(last) if last else None,
                compared=pairs.total(),
                agreed=_alike(pairs),
                kappa=_kappa(pairs),
                contradicted=tally.total() - _alike(tally),
                finding=None if withdrawn else _labeler_finding(name, tally),
            )
        )
    return sorted(found, key=lambda one: (not one.finding, -one.labels, one.labeler))


def _rule_finding(rule: str, faulty: bool, tally: Tally) -> str | None:
    wrong = tally[faulty, not faulty]
    if not _errs_too_often((wrong, tally[faulty, faulty])):
        return None
    return (
        f'The rule "{rule}" calls {tally.total():,} releases {_side(faulty)}, and {wrong:,} of '
        f"them look {_side(not faulty)}."
    )


def _rules(
    votes: Votes, chances: Mapping[str, float], said: Mapping[str, Agreement]
) -> list[RuleQuality]:
    by_rule, found = defaultdict[tuple[str, bool], list[Vote]](list), []
    for vote in votes.cast:
        if vote.by_bot:
            by_rule[vote.source, vote.faulty].append(vote)
    for (rule, faulty), own in by_rule.items():
        people, tally = Counter(said.get(one.deployment_id) for one in own), _against(own, chances)
        found.append(
            RuleQuality(
                rule=rule,
                says=_side(faulty),
                labels=len(own),
                compared=people["faulty"] + people["normal"],
                agreed=people[_side(faulty)],
                contradicted=tally[faulty, not faulty],
                finding=_rule_finding(rule, faulty, tally),
            )
        )
    return sorted(found, key=lambda one: (not one.finding, -one.labels, one.rule))


def _why(doubted: Sequence[Vote], others: Sequence[Vote], doubt: float) -> str:
    def claim(cast: Sequence[Vote]) -> str:
        names = ", ".join(f"the bot ({one.source})" if one.by_bot else one.source for one in cast)
        return f"{names} called it {_side(cast[0].faulty)}"

    if others := [one for one in others if not (one.by_bot and one.source == NO_OUTCOME)]:
        return f"{claim(doubted)}, but {claim(others)}"
    verb = "looks" if doubt > 0.5 else "may be"
    return f"{claim(doubted)}, but it {verb} {_side(not doubted[0].faulty)}"


def _queue(
    votes: Votes,
    chances: Mapping[str, float],
    said: Mapping[str, Agreement],
    odds: Mapping[str, float],
) -> list[Doubt]:
    """Disputes, and deployments whose answer is in doubt. A settled one is neither."""
    on, found = defaultdict[str, list[Vote]](list), []
    for vote in votes.cast:
        on[vote.deployment_id].append(vote)
    times = {(one.deployment_id, one.labeler): one.at for one in votes.dataset.labels}
    deployments = {one.id: one for one in votes.deployments}
    for id, chance in chances.items():
        answer = said.get(id) or _side(on[id][0].faulty)
        faulty = chance <= 0.5 if answer == "disputed" else answer == "faulty"
        doubt = abs(faulty - chance)
        if id in votes.settled or answer in ("unsure", "unlabelled"):
            continue
        if answer != "disputed" and (id not in odds or doubt < DOUBT):
            continue
        doubted = [one for one in on[id] if one.faulty == faulty and one.by_bot != (id in said)]
        labels = [
            DoubtedLabel(
                by=one.source,
                by_bot=one.by_bot,
                says=_side(faulty),
                at=iso(at) if (at := times.get((id, one.source))) else None,
            )
            for one in doubted
        ]
        deployment = deployments.get(id)
        entry = Doubt(
            deployment_id=id,
            services=list(deployment.services) if deployment else [],
            split=deployment and deployment.split,
            counts_as="disputed" if answer == "disputed" else _side(faulty),
            chance_faulty=chance,
            labels=labels,
            why=_why(doubted, [one for one in on[id] if one.faulty != faulty], doubt),
        )
        found.append((-doubt, id, entry))
    return [entry for *_, entry in sorted(found)]


def quality(votes: Votes, scores: Scores) -> LabelQuality:
    """Of the labels as they are now, so a review shows at once, and older scores still serve."""
    ids = {one.id for one in votes.deployments}
    odds = {id: one for id, one in scores.odds.items() if one is not None and id in ids}
    counted = scores_by_deployment(votes.moderation.counted(votes.dataset.labels))
    said, chances = {id: agreement(one) for id, one in counted.items()}, _chances(votes, odds)
    return LabelQuality(
        scored=len(odds),
        scored_at=iso(scores.at) if scores.at else None,
        up_to_date=not ids or scores.basis == votes.digest,
        labelers=_labelers(votes, chances),
        rules=_rules(votes, chances, said),
        queue=_queue(votes, chances, said, odds),
    )
