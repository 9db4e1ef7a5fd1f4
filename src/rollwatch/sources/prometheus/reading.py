"""Reads the frames of plans that cover the same steps: first their wholes, then their slices."""

import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rollwatch.core.grid import clipped
from rollwatch.core.records import Floats, ServiceFrame
from rollwatch.core.slices import LABELS, NODE, Dimension, dimension_of, slice_of, whole_of
from rollwatch.errors import QueryError, RollwatchError, UnavailableError
from rollwatch.settings.prometheus import MetricQuery, PrometheusSettings
from rollwatch.sources.base import Ask
from rollwatch.sources.prometheus.api import Api
from rollwatch.sources.prometheus.classes import VOLUMES, Classes, Wanted
from rollwatch.sources.prometheus.dialects import Dialects
from rollwatch.sources.prometheus.groupings import grouping_of
from rollwatch.sources.prometheus.pieces import Index, Piece, assembled
from rollwatch.sources.prometheus.plans import OF_THE_CLASSES, Plan, window_of
from rollwatch.sources.prometheus.presets import OPTIONAL
from rollwatch.sources.prometheus.questions import Question, members, own_question, wholes_of
from rollwatch.sources.prometheus.scrapes import ASSUMED, Scrapes
from rollwatch.sources.prometheus.shared import SharedQueries, pod_set
from rollwatch.sources.prometheus.slicing import SliceReader, Slices
from rollwatch.sources.prometheus.unions import Member, Unions
from rollwatch.sources.slices import bounded

FOR_ALL_SERVICES = ("step", "cluster", "back_and_step", "steps_a_minute")
# A frame needs a row to say that its steps were read. These are at home in any service.
STAND_INS = ("up", "restart_rate", "memory_bytes", "request_rate", "jobs_rate")
MOST_REMEMBERED = 50_000
Read = ServiceFrame | RollwatchError


class _Order(NamedTuple):
    plan: Plan
    windows: dict[str, int]
    questions: dict[str, Question]
    wanted: list[Wanted]


def _written_piece(metric: str, member: Member) -> Piece:
    """A user's query may group by several labels. The best known is the dimension."""
    grouping = grouping_of(member.template)
    assert grouping
    found = {label: dimension_of(label) for label in grouping.labels}
    known = [one for one in LABELS if one != "message" and one in found.values()]
    dimension: Dimension = known[0] if known else "part"
    by = sorted(found, key=lambda label: found[label] == dimension)
    node = ""
    if dimension == "pod":
        node = next((one for one in by if re.fullmatch(NODE, one.lower().replace("_", ""))), "")
        by = [max(by, key=lambda label: (found[label] == "pod", "pod" in label))]
    return Piece(metric, member, (), dimension, tuple(by), node, pooling=grouping.pooling)


class Reader:
    """Threads share it."""

    def __init__(
        self,
        api: Api,
        settings: PrometheusSettings,
        dialects: Dialects,
        classes: Classes,
        sampled_every: Callable[[Ask, str], int],
    ) -> None:
        self._api, self._settings, self._dialects, self._classes = api, settings, dialects, classes
        self._sampled_every = sampled_every
        self.unions = Unions(api)
        self.scrapes = Scrapes(self.unions)
        self.slices = SliceReader(api, settings.selector)
        self._reported: dict[str, frozenset[str]] = {}
        """The classes of each service when it last had any. Knowing them saves a request."""

    def _windows(self, plans: Sequence[Plan]) -> list[dict[str, int]]:
        """The scrapes are measured on all of a service's pods, since new ones are too young."""
        selectors = {one for plan in plans for one in plan.scraped.values()}
        at = max(plan.ask.end * plan.ask.step_seconds for plan in plans)
        measured = self.scrapes.intervals(selectors, at) if selectors else {}
        usual = self._settings.scrape_seconds
        return [
            {
                metric: window_of(
                    plan.ask.step_seconds,
                    usual or measured.get(plan.scraped.get(metric, ()), ASSUMED),
                )
                for metric in (*self._dialects.current.metrics, OF_THE_CLASSES)
            }
            for plan in plans
        ]

    def _questions(
        self,
        plans: Sequence[Plan],
        windows: Sequence[dict[str, int]],
        metrics: Mapping[str, MetricQuery],
        sharing: SharedQueries,
    ) -> list[dict[str, Question]]:
        """For each plan and metric. Rollouts share a preset's query."""
        templates = [plan.templates(metrics) for plan in plans]
        sets = [pod_set(plan.ask, plan.values) if len(plans) > 1 else None for plan in plans]
        wishes = {
            (place, metric): sharing.wish(
                metric, pods, plans[place].values | {"window": f"{windows[place][metric]}s"}
            )
            for place, pods in enumerate(sets)
            for metric in templates[place]
            if pods and metric in sharing.metrics
        }
        shared = sharing.members(list(wishes.values()))

        def question(place: int, metric: str, template: str) -> Question:
            plan, window = plans[place], windows[place][metric]
            if wish := wishes.get((place, metric)):
                return Question(shared[wish], window, wish.pods.labels)
            return own_question(plan.ask, template, plan.values, window)

        return [
            {metric: question(place, metric, text) for metric, text in own.items()}
            for place, own in enumerate(templates)
        ]

    def orders(self, plans: Sequence[Plan]) -> list[_Order]:
        windows, dialect = self._windows(plans), self._dialects.current
        each, found = self._questions(plans, windows, dialect.metrics, dialect.shared), []
        for plan, own, questions in zip(plans, windows, each, strict=True):
            values = [(name, plan.values[name]) for name in FOR_ALL_SERVICES]
            filling = (*values, ("window", f"{own[OF_THE_CLASSES]}s"))
            wanted = [Wanted(name, one, filling, plan.has_pods) for name, one in plan.picks.items()]
            found.append(_Order(plan, own, questions, wanted))
        return found

    def _slice_pieces(self, orders: Sequence[_Order], places: Sequence[int]) -> list[list[Piece]]:
        some = [orders[place] for place in places]
        made = self._classes.pieces([one for order in some for one in order.wanted], sliced=True)
        found = [[piece for one in order.wanted for piece in made[one]] for order in some]
        for pieces, order in zip(found, some, strict=True):
            written = ((metric, one.split) for metric, one in order.questions.items())
            pieces += [_written_piece(metric, member) for metric, member in written if member]
        plans, windows = [one.plan for one in some], [one.windows for one in some]
        for dimension, split in self._dialects.current.splits.items():
            each = self._questions(plans, windows, split.metrics, split.shared)
            for pieces, plan, questions in zip(found, plans, each, strict=True):
                pieces += [
                    Piece(metric, one.split or one.member, one.labels, dimension, split.labels)
                    for metric, one in questions.items()
                    if dimension != "pod" or plan.has_pods
                ]
        return found

    def query_of(self, plan: Plan, name: str) -> str:
        """For a plan that has no scrapes to measure, it asks the server nothing."""
        (order,), part, metric = self.orders([plan]), slice_of(name), whole_of(name)
        known = self._reported.get(plan.ask.service)
        order.wanted[:] = [one for one in order.wanted if known is None or one.name in known]
        if part:
            pieces = [
                one
                for one in self._slice_pieces([order], [0])[0]
                if one.dimension == part.dimension
            ]
        else:
            made = self._classes.pieces(order.wanted, sliced=False)
            pieces = [piece for one in order.wanted for piece in made[one]]
            pieces += [Piece(key, one.member) for key, one in order.questions.items()]
        return "\nor ".join(
            dict.fromkeys(one.member.query for one in pieces if one.metric == metric)
        )

    def _singly(self, index: Index, asked: Iterable[Member], slots: range, step: int) -> None:
        for member in asked:
            try:
                index.answers[member] = self._api.series(
                    member.query, slots.start, slots.stop, step
                )
            except QueryError as error:
                index.answers[member] = error

    def _wholes(
        self, orders: Sequence[_Order], slots: range, step: int, singly: bool
    ) -> tuple[Index, dict[Wanted, list[Piece]]]:
        """The answers, and the pieces of the classes that report. The rest cost one query each."""
        index, asked = Index(), [one for order in orders for one in members(order.questions)]
        made = self._classes.pieces([one for each in orders for one in each.wanted], sliced=False)
        leads = {
            wanted: [one for one in pieces if one.metric == VOLUMES.get(one.kind)] or pieces
            for wanted, pieces in made.items()
        }

        def ask(some: Iterable[Member]) -> None:
            unasked = [one for one in some if one not in index.answers]
            index.answers |= self.unions.series(unasked, slots, step)

        if singly:
            self._singly(index, asked, slots, step)
        for order in orders:
            known = self._reported.get(order.plan.ask.service, ())
            due = ((made if one.name in known else leads)[one] for one in order.wanted)
            asked += [piece.member for pieces in due for piece in pieces]
        ask(asked)
        reporting = {
            wanted: pieces
            for wanted, pieces in made.items()
            if any(index.series(one) or index.error(one) for one in leads[wanted])
        }
        if not any(isinstance(one, UnavailableError) for one in index.answers.values()):
            ask(piece.member for pieces in reporting.values() for piece in pieces)
        return index, reporting

    def _remember(self, orders: Sequence[_Order]) -> None:
        if len(self._reported) >= MOST_REMEMBERED:
            self._reported.clear()
        for order in orders:
            if order.wanted:
                self._reported[order.plan.ask.service] = frozenset(one.name for one in order.wanted)

    def _stand_in(self, service: str) -> str:
        classes = self._classes
        own = (VOLUMES.get(classes.all[name].kind) for name in self._reported.get(service, ()))
        known = (*classes.definitions, *self._dialects.current.metrics)
        return next(one for one in (*sorted(filter(None, own)), *STAND_INS, *known) if one in known)

    def _class_rows(
        self, order: _Order, index: Index, made: Mapping[Wanted, list[Piece]]
    ) -> dict[str, Floats]:
        for wanted in order.wanted:
            if error := next(filter(None, map(index.error, made[wanted])), None):
                raise QueryError(f"prometheus.classes.{wanted.name}: {error}") from error
        return assembled((piece for one in order.wanted for piece in made[one]), index, {})

    def _frame(
        self, order: _Order, slots: range, index: Index, rows: dict[str, Floats], slices: Slices
    ) -> ServiceFrame:
        ask, nothing = order.plan.ask._replace(first=slots.start), np.full(len(slots), np.nan)
        sampled = np.asarray(np.isfinite([nothing, *rows.values()]).any(axis=0))
        answers = ChainMap(index.answers, slices.answers)
        wholes, stale = wholes_of(ask, order.questions, answers, self._sampled_every, sampled)
        for metric in self._dialects.current.metrics:
            row = wholes.get(metric, nothing)
            # Beside classes, a preset's metric is one more that a service may lack.
            may_lack = metric in OPTIONAL or bool(self._classes.all)
            if metric in self._settings.metrics or not may_lack or np.isfinite(row).any():
                rows[metric] = row
        for name, row in slices.series.items():
            old = stale.get(whole_of(name))
            rows[name] = row if old is None else np.where(old, np.nan, row)
        rows = rows or {self._stand_in(ask.service): nothing}
        names = tuple(sorted(rows))
        values = np.array([rows[name] for name in names])
        frame = ServiceFrame(ask.service, names, slots.start, ask.step_seconds, values)
        return bounded(clipped(frame, order.plan.ask.first, ask.end), slices.counts)

    def read(self, plans: Sequence[Plan], slots: range, step: int, singly: bool) -> list[Read]:
        """With `singly`, each whole of a preset or a user is a request of its own."""
        orders = self.orders(plans)
        index, made = self._wholes(orders, slots, step, singly)
        answers, sound = dict[int, Read](), dict[int, Plan]()
        for place, order in enumerate(orders):
            order.wanted[:] = [one for one in order.wanted if one in made]
            asked = members(order.questions)
            asked += [piece.member for one in order.wanted for piece in made[one]]
            found = (index.answers.get(one) for one in asked)
            if outage := next((one for one in found if isinstance(one, UnavailableError)), None):
                answers[place] = outage
            else:
                sound[place] = order.plan
        self._remember([orders[place] for place in sound])
        pieces_of = partial(self._slice_pieces, orders)
        for place, slices in self.slices.read(sound, pieces_of, slots, step).items():
            try:
                if isinstance(slices, RollwatchError):
                    raise slices
                rows = self._class_rows(orders[place], index, made)
                answers[place] = self._frame(orders[place], slots, index, rows, slices)
            except RollwatchError as error:
                answers[place] = error
        return [answers[place] for place in range(len(orders))]
