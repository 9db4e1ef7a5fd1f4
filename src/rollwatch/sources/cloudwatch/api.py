"""CloudWatch through boto3: every page, and never a partial answer."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from rollwatch.core.progress import log
from rollwatch.core.records import Floats
from rollwatch.core.time import DAY
from rollwatch.errors import InputError, QueryError, UnavailableError
from rollwatch.settings.cloudwatch import CloudWatchSettings
from rollwatch.sources.tally import SENT

Dimensions = tuple[tuple[str, str], ...]

MOST_QUERIES = 500
# For how many days CloudWatch keeps each period, coarsest first.
KEPT_DAYS = {3600: 455, 300: 63, 60: 15}
WRONG_QUERY = ("Validation", "InvalidParameter", "MissingParameter")


class Statistic(NamedTuple):
    namespace: str
    name: str
    stat: str
    dimensions: Dimensions


def _query(number: int, statistic: Statistic, step: int) -> dict[str, Any]:
    metric = {
        "Namespace": statistic.namespace,
        "MetricName": statistic.name,
        "Dimensions": [{"Name": name, "Value": value} for name, value in statistic.dimensions],
    }
    stat = {"Metric": metric, "Period": step, "Stat": statistic.stat}
    return {"Id": f"q{number}", "MetricStat": stat}


class Api:
    """Safe to share between threads."""

    def __init__(self, settings: CloudWatchSettings) -> None:
        try:
            import boto3
            from botocore.config import Config
        except ImportError as error:
            raise InputError("CloudWatch needs: pip install 'rollwatch[aws]'") from error
        self.name, self._warned = f"CloudWatch in {settings.region}", False
        config = Config(
            connect_timeout=settings.timeout_seconds,
            read_timeout=settings.timeout_seconds,
            retries={"mode": "standard", "total_max_attempts": settings.retries + 1},
        )
        with self._translated():
            self.client = boto3.Session().client(
                "cloudwatch", settings.region, endpoint_url=settings.url, config=config
            )

    def close(self) -> None:
        self.client.close()

    @contextmanager
    def _translated(self) -> Iterator[None]:
        from botocore.exceptions import BotoCoreError, ClientError, ParamValidationError
        from botocore.parsers import ResponseParserError

        try:
            yield
        except ClientError as error:
            wrong = str(error.response.get("Error", {}).get("Code")).startswith(WRONG_QUERY)
            raise (QueryError if wrong else UnavailableError)(f"{self.name}: {error}") from error
        except ParamValidationError as error:
            raise QueryError(f"{self.name}: {error}") from error
        except (BotoCoreError, ResponseParserError) as error:
            raise UnavailableError(f"{self.name} cannot be read: {error}") from error

    def _pages(self, operation: str, **arguments: Any) -> list[dict[str, Any]]:
        with self._translated():
            pages = list(self.client.get_paginator(operation).paginate(**arguments))
        SENT.add(len(pages))
        return pages

    def dimensions(
        self, namespace: str, name: str, fixed: Dimensions = (), recent: bool = False
    ) -> list[dict[str, str]]:
        """Each set of dimensions that a metric has had in two weeks, or else in three hours."""
        only = [{"Name": key, "Value": value} for key, value in fixed]
        arguments = {"Namespace": namespace, "MetricName": name} | (
            {"Dimensions": only} if only else {}
        )
        arguments |= {"RecentlyActive": "PT3H"} if recent else {}
        found = {
            tuple(sorted((one["Name"], one["Value"]) for one in metric.get("Dimensions", ())))
            for page in self._pages("list_metrics", **arguments)
            for metric in page["Metrics"]
        }
        return [dict(one) for one in sorted(found)]

    def _oldest_slot(self, step: int) -> int:
        """A range that begins earlier is answered in coarser periods, or not at all."""
        days = next((days for period, days in KEPT_DAYS.items() if step % period == 0), None)
        if days is None:
            raise QueryError(f"{self.name} has no steps of {step} s, only whole minutes")
        return int(time.time() - days * DAY + 3600) // step

    def _fill(self, rows: Floats, asked: Sequence[Statistic], slots: range, step: int) -> None:
        pages = self._pages(
            "get_metric_data",
            MetricDataQueries=[_query(number, one, step) for number, one in enumerate(asked)],
            StartTime=datetime.fromtimestamp(slots.start * step, UTC),
            EndTime=datetime.fromtimestamp(slots.stop * step, UTC),
        )
        # A result is PartialData on every page but its last.
        last = dict.fromkeys((f"q{number}" for number in range(len(asked))), "no result")
        messages = [one for page in pages for one in page.get("Messages", ())]
        for result in (one for page in pages for one in page["MetricDataResults"]):
            if last.get(result["Id"]) in ("no result", "PartialData", "Complete"):
                last[result["Id"]] = result.get("StatusCode", "Complete")
            messages += [one for one in result.get("Messages", ()) if one["Code"] != "Paginated"]
            for when, value in zip(result["Timestamps"], result["Values"], strict=True):
                if (slot := int(when.timestamp()) // step) in slots:
                    rows[int(result["Id"][1:]), slot - slots.start] = value
        troubles = {*last.values(), *(one.get("Value") or one["Code"] for one in messages)}
        if troubles := troubles - {"Complete"}:
            raise UnavailableError(
                f"{self.name} gave a partial answer: {'; '.join(sorted(troubles))}"
            )

    def series(
        self, asked: Sequence[Statistic], slots: range, step: int
    ) -> dict[Statistic, Floats]:
        asked = list(dict.fromkeys(asked))
        rows = np.full((len(asked), len(slots)), np.nan)
        kept = range(max(slots.start, self._oldest_slot(step)), slots.stop)
        if kept != slots and not self._warned:
            self._warned = True
            log.warning(
                "%s no longer has the oldest steps of %s s: they are missing", self.name, step
            )
        for at in range(0, len(asked) if kept else 0, MOST_QUERIES):
            some = slice(at, at + MOST_QUERIES)
            self._fill(rows[some, kept.start - slots.start :], asked[some], kept, step)
        return dict(zip(asked, rows, strict=True))
