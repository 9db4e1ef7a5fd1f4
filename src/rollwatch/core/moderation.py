"""Which of people's labels count."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from rollwatch.core.records import UNSURE, Label


@dataclass(frozen=True)
class Moderation:
    """No label is deleted by it, so all that it does can be undone."""

    withdrawn: frozenset[str] = frozenset()
    """The labelers whose labels do not count."""
    settled: Mapping[str, str] = field(default_factory=dict)
    """By deployment, the labeler whose label overrules the others."""

    def settler(self, id: str, scores: Mapping[str, int]) -> str | None:
        """A settlement lapses with the label that it rests on."""
        name = self.settled.get(id, "")
        return None if name in self.withdrawn or scores.get(name, UNSURE) == UNSURE else name

    def counted_scores(self, id: str, scores: Mapping[str, int]) -> dict[str, int]:
        if name := self.settler(id, scores):
            return {name: scores[name]}
        return {name: score for name, score in scores.items() if name not in self.withdrawn}

    def counted(self, labels: Iterable[Label]) -> tuple[Label, ...]:
        kept = [one for one in labels if one.labeler not in self.withdrawn]
        settlers = {
            one.deployment_id: one.labeler
            for one in kept
            if self.settler(one.deployment_id, {one.labeler: one.score})
        }
        return tuple(
            one for one in kept if settlers.get(one.deployment_id, one.labeler) == one.labeler
        )

    def renamed(self, ids: Mapping[str, str]) -> "Moderation":
        settled = {ids.get(id, id): name for id, name in self.settled.items()}
        return Moderation(self.withdrawn, settled)
