"""The labels, outcomes, incidents, marks and deployments in which two data versions differ."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from rollwatch.core.agreement import agreement, scores_by_deployment
from rollwatch.core.dataset import Dataset
from rollwatch.core.moderation import Moderation
from rollwatch.core.records import SCORE_NAMES, Deployment, FalseAlarm, Incident, Label
from rollwatch.core.time import iso
from rollwatch.labels.current import moderation_of_lake
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.settings import Settings
from rollwatch.store import export
from rollwatch.store.database import database_exists, open_database
from rollwatch.store.export import Marking

Key = TypeVar("Key", str, tuple[str, str], tuple[str, int, int])
Row = TypeVar("Row")
Facts = dict[str, Any]
How = Literal["added", "removed", "changed"]


@dataclass(frozen=True)
class Difference:
    about: Literal["deployment_id", "service"]
    name: str
    before: Facts | None
    after: Facts | None
    text: str

    @property
    def change(self) -> How:
        return "added" if self.before is None else "removed" if self.after is None else "changed"

    def to_json(self) -> Facts:
        sides = {"before": self.before, "after": self.after}
        return {self.about: self.name, "change": self.change, **sides, "text": self.text}


@dataclass(frozen=True)
class DataChanges:
    old: str
    new: str
    tables: Mapping[str, Sequence[Difference]]

    def to_json(self) -> Facts:
        tables = {name: [one.to_json() for one in rows] for name, rows in self.tables.items()}
        return {"old": self.old, "new": self.new, **tables}

    def counts(self, table: str) -> str:
        changes = [one.change for one in self.tables[table]]
        each = ((changes.count(how), how) for how in ("changed", "removed", "added"))
        return ", ".join(f"{count:,} {how}" for count, how in each if count)

    @property
    def removed_deployments(self) -> set[str]:
        return {one.name for one in self.tables["deployments"] if one.change == "removed"}


def _differing(
    old: Mapping[Key, Row], new: Mapping[Key, Row]
) -> Iterator[tuple[Key, Row | None, Row | None]]:
    for key in sorted(old.keys() | new.keys()):
        if old.get(key) != new.get(key):
            yield key, old.get(key), new.get(key)


def _label_facts(one: Label | None) -> Facts | None:
    if one is None:
        return None
    return {"labeler": one.labeler, "score": one.score, "at": one.at and iso(one.at)}


def _labels(old: Dataset, new: Dataset, rules: Moderation) -> list[Difference]:
    """Those on deployments of both versions come first, since they correct what was learned."""
    both = {one.id for one in old.deployments} & {one.id for one in new.deployments}
    scores, found = [scores_by_deployment(each.labels) for each in (old, new)], []
    held = ({(x.deployment_id, x.labeler): x for x in each.labels} for each in (old, new))
    for (id, labeler), before, after in _differing(*held):
        first, last = (one and SCORE_NAMES[one.score].lower() for one in (before, after))
        text = f"{labeler} says {last}" + (f" in place of {first}" if first else "")
        if after is None:
            text = f"{labeler} said {first}"
            if labeler in rules.withdrawn:
                text += ", and is withdrawn"
            elif rules.settled.get(id, labeler) != labeler:
                text += f", and {rules.settled[id]} overruled that"
        was, now = (agreement(each.get(id, ())) for each in scores)
        text += f". It was {was}, and is {now}" * (id in both and was != now)
        sides = _label_facts(before), _label_facts(after)
        found.append(Difference("deployment_id", id, *sides, text))
    return sorted(found, key=lambda one: one.name not in both)


def _outcomes(old: Dataset, new: Dataset, good: Iterable[str]) -> list[Difference]:
    """A new deployment is among them only if it did not end well."""
    earlier, passing = {one.id: one.outcome for one in old.deployments}, set(map(str.lower, good))
    found = []
    for one in new.deployments:
        was, now = earlier.get(one.id), one.outcome
        if was != now and (one.id in earlier or str(now).lower() not in passing):
            before, after = (each and {"outcome": each} for each in (was, now))
            text = (now or "no outcome") + (f" in place of {was}" if was else "")
            found.append(Difference("deployment_id", one.id, before or None, after or None, text))
    return sorted(found, key=lambda one: (one.name not in earlier, one.name))


def _times(one: Deployment | Incident | FalseAlarm) -> Facts:
    return {"start": iso(one.start), "end": iso(one.end)}


def _deployments(old: Dataset, new: Dataset) -> Iterator[Difference]:
    held = (
        {one.id: {"services": list(one.services), **_times(one)} for one in each.deployments}
        for each in (old, new)
    )
    for id, before, after in _differing(*held):
        sides = [
            f"{' '.join(x['services'])}, {x['start']} to {x['end']}" for x in (after, before) if x
        ]
        yield Difference("deployment_id", id, before, after, " in place of ".join(sides))


def _mark_behind(one: Incident | FalseAlarm, kind: str, marks: Sequence[Marking]) -> Marking | None:
    """A version does not say which of its incidents were marked. Only other marks cut a mark."""
    own = [mark for mark in marks if mark.service == one.service]
    if {one.start, one.end} - {edge for mark in own for edge in (mark.start, mark.end)}:
        return None
    around = (x for x in own if x.kind == kind and x.start <= one.start and one.end <= x.end)
    return max(around, key=lambda mark: mark.at, default=None)


def _ranges(dataset: Dataset, marks: Sequence[Marking]) -> dict[tuple[str, int, int], Facts]:
    found = {}
    for one in list[Incident | FalseAlarm]((*dataset.incidents, *dataset.false_alarms)):
        facts: Facts = {"kind": "false_alarm"}
        if isinstance(one, Incident):
            facts = {"kind": "incident", "type": one.type, "metrics": list(one.metrics)}
        mark = None if facts.get("type") else _mark_behind(one, facts["kind"], marks)
        said = {"by": mark.by, "comment": mark.comment} if mark else {}
        found[one.service, one.start, one.end] = facts | _times(one) | said
    return found


def _range_in_words(one: Facts) -> str:
    details = [one.get("type"), *one.get("metrics", ()), one.get("by") and f"by {one['by']}"]
    more = ", ".join(filter(None, [*details, one.get("comment")]))
    return f"{one['kind'].replace('_', ' ')}, {one['start']} to {one['end']}" + (
        more and f" ({more})"
    )


def _incidents_and_marks(
    old: Dataset, new: Dataset, marks: Sequence[Marking]
) -> dict[str, list[Difference]]:
    found: dict[str, list[Difference]] = {"incidents": [], "marks": []}
    for (service, *_), before, after in _differing(_ranges(old, marks), _ranges(new, marks)):
        sides = [one for one in (after, before) if one]
        is_mark = any("by" in one or one["kind"] == "false_alarm" for one in sides)
        text = " in place of ".join(map(_range_in_words, sides))
        found["marks" if is_mark else "incidents"].append(
            Difference("service", service, before, after, text)
        )
    return found


def data_changes(old_version: str, new_version: str, settings: Settings) -> DataChanges:
    """It reads no series. The database adds who marked a range, and why a label went."""
    old, new = open_snapshot(old_version, settings), open_snapshot(new_version, settings)
    rules, marks = Moderation(), list[Marking]()
    if database_exists(settings):
        with open_database(settings) as db:
            rules, marks = moderation_of_lake(db), export.markings(db)
    tables = {
        "labels": _labels(old, new, rules),
        "outcomes": _outcomes(old, new, settings.labels.bot.good_outcomes),
        **_incidents_and_marks(old, new, marks),
        "deployments": list(_deployments(old, new)),
    }
    return DataChanges(str(old.version), str(new.version), tables)
