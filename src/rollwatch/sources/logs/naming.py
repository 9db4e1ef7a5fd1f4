"""Which groups get a series of their own. All others are pooled, and stop nothing."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from rollwatch.core.slices import LOGGED_ERRORS, REST, sliced
from rollwatch.sources.logs.masking import ANY

Tally = Mapping[str, Counter[int]]
"""Error lines by group, and then by slot."""

MOST_GROUPS = 2000
"""Those that are told apart at all, for one service at a time."""
# Of one rollout's 50 series. Lines that come only once cannot take the last 20.
KNOWN, AT_ONCE, NEW = 10, 20, 40
RECURRING_STEPS = 2
# So many lines that differ in just one word show that the word is a value, such as a user's name.
VARIANTS = 4


def metric_of(group: str) -> str:
    return sliced(LOGGED_ERRORS, {"message": group})


def _wildcards(group: str) -> list[str]:
    words = group.split(" ")
    if len(words) < 3 or (len(words) == 3 and words[1] == "at"):
        return []
    return [" ".join([*words[:at], ANY, *words[at + 1 :]]) for at in range(1, len(words))]


def fits(group: str, name: str) -> bool:
    return group == name or name in _wildcards(group)


def folded(tally: Tally, known: Collection[str]) -> tuple[dict[str, str], set[str]]:
    """The name under which each group is counted, and those of the names that are known."""
    wildcards = {group: _wildcards(group) for group in {*tally, *known}}
    variants = Counter(one for own in wildcards.values() for one in own)
    names = {
        group: next((one for one in own if variants[one] >= VARIANTS), group)
        for group, own in wildcards.items()
    }
    return {group: names[group] for group in tally}, {REST, *(names[one] for one in known)}


def renamed(tally: Tally, names: Mapping[str, str]) -> Tally:
    """Groups that have no name are pooled."""
    result = defaultdict[str, Counter[int]](Counter)
    for group, counts in tally.items():
        result[names.get(group, REST)].update(counts)
    return result


def busiest(tally: Tally, most: int) -> list[str]:
    groups = (group for group in tally if group != REST)
    return sorted(groups, key=lambda group: (-tally[group].total(), group))[:most]


@dataclass
class Names:
    """One rollout's. A group keeps its series, so that their number has a bound."""

    new: list[str] = field(default_factory=list)
    known: list[str] = field(default_factory=list)

    def waiting(self, steps: Mapping[str, Collection[int]], known: Collection[str]) -> list[str]:
        """The groups that may be new and have no series, those in the most steps first."""
        unnamed = (one for one in steps if one not in known and one not in self.new)
        return sorted(unnamed, key=lambda one: (-len(steps[one]), one))

    def has_room(self, steps: Collection[int]) -> bool:
        return len(self.new) < (NEW if len(steps) >= RECURRING_STEPS else AT_ONCE)

    def add_known(self, groups: Iterable[str]) -> None:
        more = (one for one in groups if one not in self.new)
        self.known = list(dict.fromkeys([*self.known, *more]))[:KNOWN]

    def of(self, tally: Tally, known: Collection[str], shown: Collection[str]) -> dict[str, str]:
        """The series of each group that has one.

        One that was new and has turned out known keeps it only if the judge is `shown` why.
        """
        names, old = folded(tally, known)
        own = {group: name for group, name in names.items() if name in self.new and name not in old}
        kept = {*self.known, *(group for group in self.new if group in shown)}
        return own | {group: group for group in tally if group in kept}
