"""Exathlon: one CSV of 1-second records per Spark trace, and one table of the anomalies in all.

Each trace becomes a service. Of its thousands of columns, those behind the authors' 19 features
are kept, and averaged over 15 seconds.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from rollwatch.core.grid import frame_of
from rollwatch.core.records import Floats, Incident
from rollwatch.datasets.public.recording import Readers, Recording
from rollwatch.errors import InputError

STEP_SECONDS = 15
NOT_REPORTED = -1
# The driver's streaming columns have the application's id in the middle of their names.
STREAMING = r"driver_.*StreamingMetrics_streaming_"
GAUGES = {
    "processing_delay": f"{STREAMING}lastCompletedBatch_processingDelay_value",
    "scheduling_delay": f"{STREAMING}lastCompletedBatch_schedulingDelay_value",
    "total_delay": f"{STREAMING}lastCompletedBatch_totalDelay_value",
    "last_batch_records": f"{STREAMING}lastReceivedBatch_records_value",
    "driver_memory_used": "driver_BlockManager_memory_memUsed_MB_value",
    "driver_heap_used": "driver_jvm_heap_used_value",
    "executor_heap_used": "[1-5]_jvm_heap_used_value",
    **{f"node{node}_cpu_idle": f"node{node}_CPU_ALL_Idle%" for node in range(5, 9)},
}
COUNTERS = {
    "completed_batches": f"{STREAMING}totalCompletedBatches_value",
    "processed_records": f"{STREAMING}totalProcessedRecords_value",
    "received_records": f"{STREAMING}totalReceivedRecords_value",
    "executor_hdfs_writes": "[1-5]_executor_filesystem_hdfs_write_ops_value",
    "executor_cpu_time": "[1-5]_executor_cpuTime_count",
    "executor_run_time": "[1-5]_executor_runTime_count",
    "executor_shuffle_read": "[1-5]_executor_shuffleRecordsRead_count",
    "executor_shuffle_written": "[1-5]_executor_shuffleRecordsWritten_count",
}
WANTED = re.compile("|".join(["t", *GAUGES.values(), *COUNTERS.values()]))
TRUTH_TIMES = ("root_cause_start", "root_cause_end", "extended_effect_end")


def _series(trace: pd.DataFrame) -> dict[str, Floats]:
    """Counters become increases per second. Executors are averaged over those that are active."""
    series = {}
    for metric, pattern in (GAUGES | COUNTERS).items():
        columns = trace[[name for name in trace if re.fullmatch(pattern, name)]]
        columns = columns.where(columns != NOT_REPORTED)
        if metric in COUNTERS:
            columns = columns.diff().div(trace["t"].diff(), axis=0)
            columns = columns.where(columns >= 0)
        if columns.shape[1]:
            series[metric] = columns.mean(axis=1).to_numpy(np.float64)
    return series


def _read(path: Path, incidents: tuple[Incident, ...]) -> Recording:
    try:
        trace = pd.read_csv(path, usecols=lambda name: bool(WANTED.fullmatch(name)), dtype=float)
    except ValueError as error:
        raise InputError(f"{path}: it is not a table of numbers: {error}") from error
    if "t" not in trace or trace.shape[1] < 2 or trace["t"].isna().all():
        raise InputError(f"{path}: expected the column t, and Spark's metrics")
    trace = trace.dropna(subset="t").drop_duplicates("t").sort_values("t")
    points = {metric: (trace["t"], values) for metric, values in _series(trace).items()}
    frame = frame_of(_service(path.stem), points, STEP_SECONDS)
    return Recording(frame, incidents, frame.first_slot)


def _service(trace: str) -> str:
    return f"trace-{trace}"


def _incidents(source: Path) -> list[Incident]:
    """An anomaly lasts from its root cause to the end of its effects."""
    path = next(source.rglob("ground_truth.csv"), None)
    if path is None:
        raise InputError(f"{source}: found no ground_truth.csv. Run Exathlon's extract_data.sh")
    try:
        types = {"trace_name": str, "anomaly_type": str} | dict.fromkeys(TRUTH_TIMES, float)
        truth = pd.read_csv(path, usecols=list(types), dtype=types)
        ends = truth["extended_effect_end"].fillna(truth["root_cause_end"])
        rows = (truth["trace_name"], truth["root_cause_start"], ends, truth["anomaly_type"])
        return [
            Incident(_service(trace), int(start), int(end) + 1, str(kind))
            for trace, start, end, kind in zip(*rows, strict=True)
        ]
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def exathlon(source: Path) -> Readers:
    traces = [path for path in source.rglob("app*/*.csv") if re.fullmatch(r"[0-9_]+", path.stem)]
    incidents = _incidents(source) if traces else []
    readers: Readers = {}
    for path in traces:
        service = _service(path.stem)
        own = tuple(incident for incident in incidents if incident.service == service)
        readers[service] = partial(_read, path, own)
    return readers
