"""Writes one seeded dataset, cleanly or in a random mix of the ways that real files differ."""

import csv
import gzip
import io
import json
import random
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq

from tests.support.datasets import T0, write

ZONE = "America/Sao_Paulo"
SERVICES = ("007", "1e5", "NA", "café")
TIME_COLUMNS = ("timestamp", "start", "end")
SYNONYMS = {
    "timestamp": ("time", "ts", "datetime"),
    "service": ("app", "service_name"),
    "deployment_id": ("id", "deployment id"),
    "start": ("start_time", "started_at"),
    "end": ("end_time",),
    "labeler": ("labeller",),
}
TIME_STYLES = (
    lambda at: at.strftime("%Y-%m-%dT%H:%M:%SZ"),
    lambda at: at.astimezone(timezone(timedelta(hours=5, minutes=30))).isoformat(),
    lambda at: at.astimezone(timezone(timedelta(hours=-8))).strftime("%Y-%m-%d %H:%M:%S.000%z"),
    lambda at: str(int(at.timestamp())),
    lambda at: f"{at.timestamp():.1f}",
    lambda at: f"{int(at.timestamp())}000",
    lambda at: f"{int(at.timestamp())}000000",
    lambda at: f"{int(at.timestamp())}000000000",
    lambda at: at.strftime("%a, %d %b %Y %H:%M:%S GMT"),
    lambda at: at.astimezone(ZoneInfo(ZONE)).strftime("%Y-%m-%d %H:%M:%S"),
    lambda at: at.astimezone(ZoneInfo(ZONE)).strftime("%B %d, %Y %I:%M:%S %p"),
    lambda at: at.astimezone(ZoneInfo(ZONE)).strftime("%d/%m/%Y %H:%M:%S"),
    lambda at: at.astimezone(ZoneInfo(ZONE)).strftime("%m/%d/%Y %H:%M:%S"),
    lambda at: at.astimezone(ZoneInfo(ZONE)).strftime("%d.%m.%Y %H:%M:%S"),
)


def tables(seed):
    """The dataset as lists of rows, with times and numbers still unspelled."""
    rng = random.Random(seed)
    series = {"cpu": (1, 1), "memory": (1e7, 1), "delta": (-4000, 1), "queue": (50, 5)}
    metrics = [
        {
            "timestamp": T0 + 60 * step,
            "service": service,
            "metric": metric,
            "value": round(rng.random() * scale, 2),
        }
        for step in range(30)
        for service in SERVICES
        for metric, (scale, every) in series.items()
        if step % every == 0 and rng.random() < 0.95
    ]
    deployments = [
        {
            "deployment_id": name,
            "services": " ".join(rng.sample(SERVICES, rng.randint(1, 2))),
            "start": T0 + 60 * (10 + at),
            "end": T0 + 60 * (20 + at),
            "outcome": rng.choice(["succeeded", "rolled_back"]),
            "size": round(rng.random() * 5000, 2),
            "team": rng.choice(["core; edge", 'the "B" team', "Zoë, and co"]),
        }
        for at, name in enumerate(("007", "7", "1e5", "NA", "null", "=1+1"))
    ]
    labels = [
        {"deployment_id": row["deployment_id"], "labeler": name, "score": rng.randint(-1, 3)}
        for row in deployments
        for name in ("ana", "NaN")
    ]
    incidents = [{"service": "007", "start": T0 + 300, "end": T0 + 900, "metrics": "cpu memory"}]
    return {
        "metrics": metrics,
        "deployments": deployments,
        "labels": labels,
        "incidents": incidents,
    }


def _widened(rows):
    by_key = {}
    for row in rows:
        key = {"timestamp": row["timestamp"], "service": row["service"]}
        by_key.setdefault(tuple(key.values()), key)[row["metric"]] = row["value"]
    return list(by_key.values())


def _delimited(header, rows, rng):
    delimiter, end = rng.choice(",;\t|"), rng.choice(["\n", "\r\n", "\r"])
    point, group = rng.choice([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0")])
    marks, blank = str.maketrans({".": point, ",": group}), rng.choice(["", "NaN", "null", "N/A"])
    padding = rng.choice(["", " "])

    def cell(value):
        spelled = f"{value:,.2f}".translate(marks) if isinstance(value, float) else value
        return f"{padding}{blank if value is None else spelled}{padding}"

    text = io.StringIO()
    text.write(rng.choice(["", f"sep={delimiter}{end}", f"Weekly export{end}Date,2024{end}{end}"]))
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerow(map(cell, header))
    gaps = rng.choice([0, 0.05])
    for row in rows:
        if rng.random() < gaps:
            text.write(rng.choice(["", delimiter * (len(header) - 1)]) + end)
        writer.writerow(map(cell, row))
    return text.getvalue().removesuffix(rng.choice(["", end]))


def _spelled(rows, rng):
    """A table's suffix and bytes."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    rng.shuffle(columns)
    style, case = rng.choice(TIME_STYLES), rng.choice([str.lower, str.upper])
    header = [case(rng.choice((name, *SYNONYMS.get(name, ())))) for name in columns]
    cells = [
        [
            style(datetime.fromtimestamp(row[name], UTC)) if name in TIME_COLUMNS else row.get(name)
            for name in columns
        ]
        for row in rows
    ]
    cells += rng.sample(cells, rng.randint(0, 1))
    rng.shuffle(cells)
    records = [dict(zip(header, row, strict=True)) for row in cells]
    suffix = rng.choice(["csv", "csv", "csv", "jsonl", "json", "parquet"])
    if suffix == "parquet":
        sink = io.BytesIO()
        pq.write_table(pa.Table.from_pylist(records), sink)
        return suffix, sink.getvalue()
    if suffix == "csv":
        text = _delimited(header, cells, rng)
    else:
        text = json.dumps(records) if suffix == "json" else "\n".join(map(json.dumps, records))
    content = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    return (f"{suffix}.gz", gzip.compress(content)) if rng.random() < 0.2 else (suffix, content)


def write_clean(folder, seed):
    files = {}
    for name, rows in tables(seed).items():
        text = io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
        files["metrics/all.csv" if name == "metrics" else f"{name}.csv"] = text.getvalue()
    return write(folder, files)


def write_in_dialects(folder, seed):
    """To be read with `data.timezone` set to ZONE."""
    rng, found, files = random.Random(seed), tables(seed), {}
    metrics, jitter = found.pop("metrics"), rng.choice([0, 4])
    late = {T0 + 60 * step: rng.randint(-jitter, jitter) for step in range(30)}
    metrics = [row | {"timestamp": row["timestamp"] + late[row["timestamp"]]} for row in metrics]
    cut = rng.randrange(20, len(metrics) - 20)
    for name, rows in (("metrics/early", metrics[: cut + 10]), ("metrics/a/late", metrics[cut:])):
        found[name] = _widened(rows) if rng.random() < 0.5 else rows
    for name, rows in found.items():
        suffix, content = _spelled(rows, rng)
        files[f"{name}.{suffix}"] = content
    return write(folder, files)
