"""Applies every rule to one rollout, and keeps the worst grade of each series at each step."""

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers, Rollout
from rollwatch.decision.assessment import Finding
from rollwatch.decision.comparison import Comparison, Past, grown
from rollwatch.decision.pardons import Pardons
from rollwatch.decision.rules.base import Level, Rule
from rollwatch.decision.rules.crashes import Crashes
from rollwatch.decision.rules.errors import Errors
from rollwatch.decision.rules.hang import Hang
from rollwatch.decision.rules.leak import Leak
from rollwatch.decision.rules.limits import Limits
from rollwatch.decision.rules.notices import Notices
from rollwatch.decision.rules.shift import Shift
from rollwatch.decision.rules.silence import Silence
from rollwatch.decision.rules.spikes import Spikes
from rollwatch.decision.rules.traffic import NoTraffic
from rollwatch.decision.sides import Records
from rollwatch.features.meaning import Meaning
from rollwatch.features.roles import Roles
from rollwatch.features.spec import FeatureSpec
from rollwatch.numerics.kernels import kernel

# Of two rules that reach one level, the earlier is named.
RULES: tuple[type[Rule], ...] = (
    Limits,
    Errors,
    Crashes,
    Hang,
    NoTraffic,
    Leak,
    Shift,
    Spikes,
    Silence,
    Notices,
)
MARK = np.dtype(
    [("strength", np.float32), ("level", np.int8), ("rule", np.int8), ("for_model", np.bool_)],
    align=True,
)
"""`strength` is from 0 to 1. `for_model` says that the rules leave this series to a model."""
STEP = np.dtype([("score", np.float64), ("harm", np.bool_), ("left", np.int64)], align=True)
"""`score` reaches a half where a rule calls harm. `left` counts the series left to a model."""


@kernel
def _merge(
    grades: Floats,
    cells: Records,
    sides: Records,
    graded: Flags,
    ceilings: Integers,
    pardonable: Flags,
    excused: Flags,
    since: int,
    marks: Records,
    steps: Records,
) -> None:
    for step in range(since, since + grades.shape[1]):
        total = steps[step]
        total.score, total.harm, total.left = 0.0, False, 0
        for row in range(grades.shape[2]):
            mark = marks[step, row]
            mark.strength, mark.level, mark.rule = 0.0, 0, 0
            for rule, grade in enumerate(grades[:, step - since, row]):
                level = min(int(grade), ceilings[row]) if graded[rule] else int(grade)
                if pardonable[rule] and excused[step - since, row]:
                    level = min(level, Level.TOLERATED.value)
                if level > mark.level:
                    mark.level, mark.rule = level, rule
                if graded[rule] or level >= Level.UNSETTLED.value:
                    mark.strength = max(mark.strength, min(grade % 1, 0.999))
            mark.for_model = mark.level == Level.DOUBTFUL.value
            harm = mark.level == Level.HARM.value
            total.score, total.harm = (
                max(total.score, (harm + mark.strength) / 2),
                total.harm or harm,
            )
        for index, side in enumerate(sides):
            cell = cells[step, index]
            # A sum over a canary's few pods is smaller, and that is no news.
            sized = side.declared_size or (side.is_sum and cell.share < 0.5)
            if (
                side.modelled
                and not excused[step - since, side.row]
                and (cell.beyond or not sized)
                and not (side.sign > 0 and cell.share < 0.5 and cell.excess < 0)
            ):
                marks[step, side.row].for_model = True
        for mark in marks[step]:
            total.left += mark.for_model


def _ceiling(meaning: Meaning) -> Level:
    if meaning.of_neighbour:
        return Level.DOUBTFUL
    return Level.UNSETTLED if meaning.last_resort else Level.HARM


class Grading:
    """`marks` is steps by series. It and `steps` may have spare rows at the end."""

    def __init__(self, rollout: Rollout, roles: Roles, spec: FeatureSpec) -> None:
        past, unknown = Past.of(rollout, roles), roles.of_kind("unknown")
        by_model = unknown & bool(spec.families) & (spec.knows_unknown | roles.declared)
        self.now = Comparison(rollout, roles, past, by_model)
        self.rules = [rule for kind in RULES if len((rule := kind(self.now, past)).subjects)]
        # The highest level that a change may reach, by what is known of its series.
        self._ceilings = np.array([_ceiling(one) for one in roles.meanings], np.int64)
        self._graded = np.array([rule.graded for rule in self.rules], bool)
        self._pardonable = np.array([rule.pardonable for rule in self.rules], bool)
        self._pardons = Pardons(rollout, self.now)
        self.marks, self.steps = np.zeros((0, len(roles.series)), MARK), np.zeros(0, STEP)
        self.update(rollout.live, rollout.control)

    def update(self, live: Floats, control: Floats | None, excused: Flags | None = None) -> int:
        """Takes all values so far, and returns the first step that has changed."""
        now = self.now
        since = now.update(live, control, excused)
        grades = np.zeros((len(self.rules), now.steps - since, len(live)))
        for rule, out in zip(self.rules, grades, strict=True):
            rule.grade(since, out)
        self.marks, self.steps = grown(self.marks, now.steps), grown(self.steps, now.steps)
        pardoned = self._pardons.excused(since)
        _merge(
            grades,
            now.cells,
            now.sides,
            self._graded,
            self._ceilings,
            self._pardonable,
            pardoned if excused is None else pardoned | excused[:, since:].T,
            since,
            self.marks,
            self.steps,
        )
        return since

    def stable_off(self) -> Flags:
        """Steps by series: where the stable pods are in trouble."""
        last = self.rules[-1] if self.rules else None
        if isinstance(last, Notices):
            return last.stable_off[: self.now.steps]
        return np.zeros((self.now.steps, len(self.now.roles.series)), bool)

    def rule_at(self, row: int, step: int) -> Rule:
        return self.rules[self.marks["rule"][step, row]]

    def describe(self, row: int, step: int) -> str:
        rule, level = self.rule_at(row, step), Level(self.marks["level"][step, row])
        if rule.pardonable and (pardon := self._pardons.excusing(row, step)):
            return (
                f"{rule.contrast(row, step)}, as in {pardon.deployment_id}, which was called normal"
            )
        return rule.describe(row, step, level)

    def rows_to_pardon(self) -> set[int]:
        """The series that were past their tolerance at any step."""
        marks = self.marks[: self.now.steps]
        off = marks["level"] >= Level.DOUBTFUL
        return set(np.nonzero(off)[1][self._pardonable[marks["rule"][off]]].tolist())

    def finding(self, row: int, step: int) -> Finding:
        rule, key = self.rule_at(row, step), self.now.roles.series[row]
        return Finding(row, rule.name, f"{key.service} {key.metric} {self.describe(row, step)}")

    def findings(self, step: int, level: Level) -> list[Finding]:
        """By the order of the rules, and then strongest first."""
        marks = self.marks[step]
        rows = np.flatnonzero(marks["level"] == level).tolist()
        rows.sort(key=lambda row: (marks["rule"][row], -marks["strength"][row]))
        return [self.finding(row, step) for row in rows]
