"""k6's CSV, which has a row for each sample, as one value for each metric and second."""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from rollwatch.sources.files.formats.numbers import NumberReader
from rollwatch.sources.files.formats.table import Chunk, Table

FIRST_COLUMNS = ["metric_name", "timestamp", "metric_value"]
TAGS = {"expected_response", "extra_tags"}
# The file does not say what type a metric has.
COUNTERS = (
    *("http_reqs", "iterations", "dropped_iterations", "data_sent", "data_received"),
    *("ws_sessions", "ws_msgs_sent", "ws_msgs_received", "grpc_streams"),
)
PART_OF_A_SECOND = r"^(\d{10})\d+$|\.\d+"


def is_k6(table: Table) -> bool:
    return table.header[:3] == FIRST_COLUMNS and bool(TAGS & set(table.header))


def _samples(table: Table) -> Iterator[pa.Table]:
    numbers = NumberReader(table, [2])
    for chunk in table.chunks():
        yield pa.table(
            {
                "second": pc.replace_substring_regex(table.text(chunk, 1), PART_OF_A_SECOND, r"\1"),
                "metric": table.text(chunk, 0),
                "value": pa.array(numbers.read(chunk, 2).values, from_pandas=True),
                "row": chunk.rows,
            }
        )


def by_second(table: Table) -> Table:
    table.note("k6's counts were added up for each second, and its other samples averaged.")
    wanted = [("value", "sum"), ("value", "mean"), ("row", "min")]

    def chunks() -> Iterator[Chunk]:
        if not (samples := list(_samples(table))):
            return
        groups = pa.concat_tables(samples).group_by(["second", "metric"], use_threads=False)
        found = groups.aggregate(wanted).sort_by("row_min")
        counted = pc.is_in(found["metric"], pa.array(COUNTERS))
        values = pc.if_else(counted, found["value_sum"], found["value_mean"])
        columns = [one.combine_chunks() for one in (found["second"], found["metric"], values)]
        yield Chunk(columns, found["row_min"].to_numpy())

    return replace(table, header=["timestamp", "metric", "value"], chunks=chunks)
