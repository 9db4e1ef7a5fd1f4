"""Makes the queries of the ready metrics from what a class declares."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass

from rollwatch.settings.classes import SERIES, ServiceClass
from rollwatch.settings.promql import literal_pattern
from rollwatch.sources.prometheus.exporters import native_name
from rollwatch.sources.prometheus.selections import LOOK_BACK_SECONDS, Selection

SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
UNIT_WORDS = {
    "ms": "ms|millis|milliseconds?",
    "us": "us|micros|microseconds?",
    "ns": "ns|nanos|nanoseconds?",
}
# Start times are worked out from the time of boot, which the kernel rounds.
START_JITTER_SECONDS = 1.5
# Parts of one backlog. Series that differ only in other labels are several reports of the same.
OF_A_BACKLOG = ("queue", "topic", "partition", "vhost", "priority", "state", "shard")
STATUS = re.compile(r"""\{\s*(\w+)\s*(?:=|=~)\s*"[^"]+"\s*\}""")


def name_of(series: str) -> str:
    return series.partition("{")[0]


def unit_in(series: str) -> str:
    name = name_of(series)
    named = (unit for unit, words in UNIT_WORDS.items() if re.search(f"_({words})(_|$)", name))
    return next(named, "s")


def _times(factor: float, query: str) -> str:
    return query if round(factor, 12) == 1 else f"{factor:g} * {query}"


def quoted(pattern: str) -> str:
    """As a string in a template, where a `$` would begin a placeholder."""
    return json.dumps(pattern, ensure_ascii=False).replace("$", r"\x24")


@dataclass(frozen=True)
class Recipes:
    one: ServiceClass
    selection: Selection
    by: tuple[str, ...] = ()

    def _series(self, text: str, suffix: str = "", *matchers: str) -> str:
        if self.one.skip and self.one.route:
            routes = quoted("|".join(map(literal_pattern, self.one.skip)))
            matchers = (*matchers, f"{self.one.route}!~{routes}")
        return self.selection.series(text, suffix, *matchers)

    def _across(self, how: str, series: str, *labels: str) -> str:
        return self.selection.across(how, series, *self.by, *labels)

    def _sum(self, rates: str, *labels: str) -> str:
        return self._across("sum", self.selection.marked(rates), *labels)

    def _rate(self, text: str, suffix: str = "", *matchers: str) -> str:
        rate = f"rate({self._series(text, suffix, *matchers)}[$window])"
        name, histogram = name_of(text) + suffix, name_of(self.one.duration or "")
        part = name.removeprefix(f"{histogram}_")
        if self.one.duration_form == "native" and part in ("sum", "count"):
            native = self._series(histogram + text.removeprefix(name_of(text)), "", *matchers)
            # A series that is kept in both forms has the same labels, and so counts once.
            return f"{rate} or histogram_{part}(rate({native}[$window]))"
        return rate

    def _counted(self, texts: Sequence[str], *matchers: str) -> str:
        """Matchers alone are for `count`. A series that several of them match counts once."""
        rates: dict[str, list[str]] = {}
        for text in texts:
            own = SERIES.fullmatch(text)
            for each in [text] if name_of(text) else self.one.count:
                more = [own["matchers"]] if own and not name_of(text) else []
                rates.setdefault(name_of(each), []).append(self._rate(each, "", *more, *matchers))
        each_name = [" or ".join(some) for some in rates.values()]
        if len(each_name) > 1:
            # A rate has no name, so those of two counters would pass for one.
            each_name = [
                f'label_replace({one}, "rollwatch_counter", "{place}", "", "")'
                for place, one in enumerate(each_name)
            ]
        return self._sum(" or ".join(each_name))

    def _or_none(self, some: Sequence[str]) -> str:
        """There is no series of failures until the first. That is 0 only where one would show."""
        status = STATUS.fullmatch(some[0]) if len(some) == 1 else None
        told = [f'{status[1]}!=""'] if status else []
        return f"({self._counted(some)} or 0 * {self._counted(self.one.count, *told)})"

    def _mean(self, histogram: str) -> str:
        if name_of(histogram).endswith("_total"):
            return f"{self._sum(self._rate(histogram))} / {self._counted(self.one.count)}"
        return " / ".join(self._sum(self._rate(histogram, part)) for part in ("_sum", "_count"))

    def _quantile(self, histogram: str, percent: int) -> str:
        forms = [self._sum(self._rate(histogram, "_bucket"), "le")]
        forms += [self._sum(self._rate(histogram))] * (self.one.duration_form == "native")
        return f"({' or '.join(f'histogram_quantile({percent / 100}, {one})' for one in forms)})"

    def _work(self) -> dict[str, str]:
        one, total = self.one, self._counted(self.one.count)
        rate, errors, mean = (
            ("jobs_rate", "job_error_rate", "job_duration_ms")
            if one.kind == "jobs"
            else ("request_rate", "error_rate", "latency_mean_ms")
        )
        found = {rate: total}
        for name, some in ((errors, one.failed), ("client_error_rate", one.refused)):
            if some:
                found[name] = f"{self._or_none(some)} / {total}"
        if one.duration:
            to_ms = 1000 * SECONDS[one.duration_unit or unit_in(one.duration)]
            found[mean] = _times(to_ms, self._mean(one.duration))
            for percent in (
                (50, 99) if one.kind != "jobs" and one.duration_form != "summary" else ()
            ):
                found[f"latency_p{percent}_ms"] = _times(
                    to_ms, self._quantile(one.duration, percent)
                )
        if one.size:
            found["response_bytes"] = self._mean(one.size)
        return found

    def _over(self, function: str, text: str) -> str:
        return f"{function}({self._series(text)}[$window])"

    def _queues(self) -> dict[str, str]:
        one, marked, found = self.one, self.selection.marked, {}
        if one.backlog:
            parts = filter(None, (one.queue, one.topic, one.key, *OF_A_BACKLOG))
            once = self._across("max", marked(self._over("last_over_time", one.backlog)), *parts)
            found["backlog"] = self._across("sum", once)
        if one.age:
            age = _times(SECONDS[unit_in(one.age)], self._over("last_over_time", one.age))
            if "timestamp" in name_of(one.age):
                # An empty queue has the timestamp 0.
                age = f"(time() - {age}) * ({age} > bool 0)"
            found["oldest_age_s"] = self._across("max", marked(age))
        return found

    def _per_pod(self, how: str, series: str, kept: str = "") -> str:
        marked = self.selection.marked(series) + kept
        return self._across("avg", self._across(how, marked, str(self.one.pod)))

    def _restarts(self, text: str) -> str:
        """Those since a time well back, less those until the step began: so each counts once."""
        series, is_time = self._series(text), "start" in name_of(text)
        now, before = f"{series}[$back_and_step]", f"{series}[{LOOK_BACK_SECONDS}s] offset $step"
        events = "changes" if is_time else "resets"
        count = f"({events}({now}) - ({events}({before}) or 0 * {events}({series}[$step])))"
        if is_time:
            earlier = f"(max_over_time({before}) or min_over_time({series}[$step]))"
            count += f" * (max_over_time({now}) - {earlier} > bool {START_JITTER_SECONDS})"
        seen = f"({count} and {self._over('count_over_time', text)})"
        return f"$steps_a_minute * {self._per_pod('max', seen, self.selection.known)}"

    def _process(self) -> dict[str, str]:
        one, found = self.one, {}
        if one.cpu and one.cores:
            share, cores = (self._over("avg_over_time", text) for text in (one.cpu, one.cores))
            found["cpu_cores"] = self._per_pod("sum", f"{share} * {cores}")
        elif one.cpu:
            used = self._per_pod("sum", self._over("rate", one.cpu))
            found["cpu_cores"] = _times(SECONDS[unit_in(one.cpu)], used)
        for name, text, how, function in (
            ("memory_bytes", one.memory, "sum", "avg_over_time"),
            ("open_fds", one.fds, "max", "last_over_time"),
            ("max_fds", one.max_fds, "max", "last_over_time"),
            ("up", one.up, "max", "last_over_time"),
        ):
            if text:
                found[name] = self._per_pod(how, self._over(function, text))
        if one.started:
            found["restart_rate"] = self._restarts(one.started)
        return found

    def queries(self) -> dict[str, str]:
        one = self.one
        if one.kind == "logs":
            lines = self._or_none(one.failed) if one.failed else self._counted(one.count)
            return {"log_error_rate": lines}
        return {"queues": self._queues, "process": self._process}.get(one.kind, self._work)()


def witnesses(one: ServiceClass) -> list[str]:
    """Series that each pod of the class reports."""
    if one.kind == "process":
        return [*filter(None, [one.started or one.cpu or one.memory or one.fds, one.up])]
    if one.kind == "queues":
        return [] if one.key else [str(one.backlog or one.age)]
    natives = [native_name(name_of(text)) for text in one.count if one.duration_form == "native"]
    return list(dict.fromkeys([*one.count, *natives]))
