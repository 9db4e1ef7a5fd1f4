"""Files as they really come give the same result as clean ones."""

import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest

from rollwatch.lake import revisions
from rollwatch.settings.root import Settings
from rollwatch.sources.files import spill
from rollwatch.sources.files.formats import delimited
from rollwatch.sources.files.reader import read_dataset
from tests.support import dialects
from tests.support.datasets import T0, content, deployments, minute, points, read, wide

A, B = minute(0), minute(1)
CLEAN = f"timestamp,service,metric,value\n{A},café,cpu,0.5\n{B},café,cpu,1234.25\n"
EXPECTED = {("café", "cpu"): {0: 0.5, 1: 1234.25}}
SEMICOLONS = CLEAN.replace(",", ";")
RECORDS = [
    {"timestamp": A, "service": "café", "metric": "cpu", "value": 0.5},
    {"timestamp": T0 + 60, "service": "café", "metric": "cpu", "value": "1234.25"},
]
SAME = {
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "grouped with points": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "grouped with commas": CLEAN.replace("1234.25", '"1,234.25"'),
    "grouped with apostrophes": CLEAN.replace("1234", "1'234"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.encode("cp1252"),
    "accents as macOS stores them": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "sep line": "sep=:\n" + f'time:service:cpu\n"{A}":café:0.5\n"{B}":café:1234.25\n',
    "title": f"CPU, by service\nDate,2024-01-15\nsecond line\n\n{CLEAN}",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "padding": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "capitals": f"TIMESTAMP,SERVICE,CPU\n{A},café,0.5\n{B},café,1234.25\n",
    "synonyms": CLEAN.replace("timestamp,service,metric", "TS,App,Metric Name"),
    "files joined end to end": CLEAN + CLEAN,
    "comments": CLEAN.replace("0.5\n", "0.5\n# restarted, here\n"),
    "unsorted": "".join(CLEAN.splitlines(keepends=True)[at] for at in (0, 2, 1)),
    "jitter": CLEAN.replace("12:00:00", "11:59:57").replace("12:01:00", "12:00:57"),
    "gzip": gzip.compress(CLEAN.encode()),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json list": json.dumps({"rows": RECORDS}, indent=2),
    "row numbers": f",time,service,cpu\n0,{A},café,0.5\n1,{B},café,1234.25\n",
    "text columns": f"time,app,ip,cpu\n{A},café,10.0.0.1,0.5\n{B},café,10.0.0.1,1234.25\n",
    "date and time apart": "date,time,app,cpu\n2024-01-15,12:00,café,0.5\n"
    "2024-01-15,12:01,café,1234.25\n",
    "psql": f" time | app | cpu\n------+-----+----\n {A} | café | 0.5\n {B} | café | 1234.25\n"
    "(2 rows)\n",
    "markdown": f"| time | app | cpu |\n|---|---|---|\n| {A} | café | 0.5 |\n"
    f"| {B} | café | 1234.25 |\n",
}


@pytest.mark.parametrize("kind", SAME)
def test_a_dialect_reads_as_the_clean_file(tmp_path, kind):
    assert points(read(tmp_path, {"metrics/all.csv": SAME[kind]})) == EXPECTED


@pytest.mark.parametrize("seed", range(30))
def test_random_dialects_give_the_same_lake(tmp_path, seed, monkeypatch):
    if seed % 3 == 0:
        monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 700)
        monkeypatch.setattr(spill, "BYTES_IN_MEMORY", 2000)
    hashes = []
    for name, write in (("clean", dialects.write_clean), ("mixed", dialects.write_in_dialects)):
        settings = Settings(home=tmp_path / f"{name}-home", data={"timezone": dialects.ZONE})
        dataset = read_dataset(write(tmp_path / name, seed), settings)
        revisions.ingest(dataset, settings, source="test")
        hashes.append((content(lake := revisions.open_lake(settings)), lake.version))
    assert hashes[0] == hashes[1]
    assert sum(map(len, hashes[0][0]["points"].values())) == len(dialects.tables(seed)["metrics"])


def test_ids_stay_text(tmp_path):
    names = ["007", "1e5", "NA", "7", "null", "1.0"]
    files = {
        "metrics/m.csv": "time,service,cpu\n" + "".join(f"{A},{name},1\n" for name in names),
        "deployments.csv": deployments(*((name, name, 0, 1) for name in names)),
        "labels.csv": "deployment_id,labeler,score\n" + "".join(f"{n},NA,3\n" for n in names),
    }
    dataset = read(tmp_path, files)
    assert dataset.services == tuple(sorted(names))
    assert [(each.id, *each.services) for each in dataset.deployments] == [
        (name, name) for name in sorted(names)
    ]
    assert {(each.deployment_id, each.labeler) for each in dataset.labels} == {
        (name, "NA") for name in names
    }


def test_blanks_are_missing_and_never_zero(tmp_path):
    cells = [0, "", "NaN", "null", "N/A", "-", "+Inf", "-999", 2]
    dataset = read(tmp_path, {"metrics/api.csv": wide(cells)}, missing_values=["-999"])
    assert points(dataset) == {("api", "cpu"): {0: 0, 8: 2}}
    assert "api.csv: infinite values were read as missing." in dataset.notes


def test_a_decimal_mark_is_settled_by_a_cell_far_down(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 50)
    rows = [f"{minute(at)};{'1.250' if at < 20 else '0,5'}\n" for at in range(21)]
    dataset = read(tmp_path, {"metrics/api.csv": "time;cpu\n" + "".join(rows)})
    assert points(dataset)["api", "cpu"] == dict.fromkeys(range(20), 1250) | {20: 0.5}


def test_a_quoted_cell_may_span_lines_and_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 20)
    text = f'deployment_id,services,start,end,why\nd,api,{A},{B},"one,\n\ntwo"\ne,api,{A},{B},5"\n'
    dataset = read(tmp_path, {"metrics/api.csv": wide([1, 2]), "deployments.csv": text})
    assert [each.metadata["why"] for each in dataset.deployments] == ["one,\n\ntwo", '5"']
    assert dataset.places["e"].endswith("line 5")


def test_a_metric_may_be_named_like_a_role(tmp_path):
    dataset = read(tmp_path, {"metrics/shop.csv": f"time,app,value\n{A},0.5,1\n{B},0.75,2\n"})
    assert points(dataset) == {("shop", "app"): {0: 0.5, 1: 0.75}, ("shop", "value"): {0: 1, 1: 2}}


def test_headers_that_differ_in_case_between_files_are_one_metric(tmp_path):
    files = {"metrics/1/api.csv": wide([1], metric="CPU"), "metrics/2/api.csv": wide([2], 1)}
    assert points(read(tmp_path, files)) == {("api", "cpu"): {0: 1, 1: 2}}


def test_parquet_as_pandas_and_spark_write_it(tmp_path):
    table = pd.DataFrame(
        {"cpu": np.float32([0.1, np.nan]), "up": [True, False], "count": [2**40, 3]},
        index=pd.to_datetime([A, B]).tz_convert("Asia/Tokyo"),
    )
    table.to_parquet(sink := io.BytesIO())
    files = {"metrics/service=api/part-0.snappy.parquet": sink.getvalue(), "metrics/_SUCCESS": ""}
    assert points(read(tmp_path, files)) == {
        ("api", "count"): {0: 2**40, 1: 3},
        ("api", "cpu"): {0: float(np.float32(0.1))},
        ("api", "up"): {0: 1, 1: 0},
    }


def test_settings_map_other_names(tmp_path):
    files = {
        "metrics/m.csv": f"When,Who,What,How much\n{A},api-prod,CPU use,1\n",
        "deployments.csv": f"Ticket,Who,start,end,secret\nd,api-prod,{A},{B},x\n",
    }
    columns = {"timestamp": "when", "service": "Who", "metric": "What", "value": "How much"}
    dataset = read(
        tmp_path,
        files,
        columns=columns | {"deployment_id": "Ticket"},
        ignore_columns=["secret"],
        rename_services={"api-prod": "api"},
        rename_metrics={"CPU use": "cpu"},
    )
    assert points(dataset) == {("api", "cpu"): {0: 1}}
    (only,) = dataset.deployments
    assert (only.id, only.services, only.metadata) == ("d", ("api",), {})


def test_metadata_is_typed_by_column_and_hindsight_is_withheld(tmp_path):
    text = (
        "id,service,start,end,Status,duration,replicas,build,version\n"
        f'a,"api, web",{A},{B},Rolled back,60,3,007,1.2\nb,api,{A},{B},,60,,12,1.2.3\n'
    )
    first, second = read(
        tmp_path, {"metrics/api.csv": wide([1]), "deployments.csv": text}
    ).deployments
    assert (first.services, first.outcome, second.outcome) == (("api", "web"), "rolled_back", None)
    assert first.metadata == {"replicas": 3, "build": "007", "version": "1.2"}
    assert second.metadata == {"build": "12", "version": "1.2.3"}


@pytest.mark.parametrize("name", ["duration_s", "Duration (min)", "elapsed", "rolled_back_by"])
def test_hindsight_is_withheld_whatever_its_unit(tmp_path, name):
    text = f"id,service,start,end,{name},team\na,api,{A},{B},60,web\n"
    dataset = read(tmp_path, {"metrics/api.csv": wide([1]), "deployments.csv": text})
    assert dataset.deployments[0].metadata == {"team": "web"}


def test_what_has_not_ended_lasts_until_the_metrics_do(tmp_path):
    files = {
        "metrics/api.csv": wide(range(10)),
        "deployments.csv": f"id,services,start,end\nnow,api,{B},\nold,api,{minute(-5000)},\n",
        "incidents.csv": f"service,start,end\napi,{B},\n",
    }
    dataset = read(tmp_path, files)
    assert [(each.id, each.end, each.outcome) for each in dataset.deployments] == [
        ("now", T0 + 600, "unknown")
    ]
    assert dataset.incidents[0].end == T0 + 600
    assert "deployments.csv: deployment 'old' never ended, and was left out." in dataset.notes


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("name", ["€", "ÅÄÖ", "größe", "µs"])
def test_a_short_file_keeps_its_letters(tmp_path, name, encoding):
    text = f"\ntime,service,cpu\n{A},{name},1\n"
    dataset = read(tmp_path, {"metrics/api.csv": text.encode(encoding)})
    assert points(dataset) == {(name, "cpu"): {0: 1}}
