"""A team's own Great Expectations suites."""

import json
from datetime import datetime

import pytest

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment
from rollwatch.lake import checked_tables, revisions
from rollwatch.lake.checks import audit
from rollwatch.settings import Settings, load_settings
from tests.support.datasets import T0, frame, minute, wide, write

SCRIPT = "<script>alert(1)</script>"


@pytest.fixture
def project(tmp_path):
    teams = ["R&D", "R&D", SCRIPT, "R&D"]
    rows = "".join(
        f"d{n},api,{minute(10 + 10 * n)},{minute(15 + 10 * n)},{team}\n"
        for n, team in enumerate(teams)
    )
    files = {
        "data/metrics/api.csv": wide([-1, *range(59)], metric="latency_ms"),
        "data/deployments.csv": f"deployment_id,services,start,end,team\n{rows}",
    }
    return write(tmp_path, files)


@pytest.fixture
def expect():
    import great_expectations as gx

    return gx.expectations


def save(folder, **by_table):
    """Through a file context, so that each file is as GX itself stores a suite."""
    import great_expectations as gx

    context, lines = gx.get_context(mode="file", project_root_dir=folder), ["[data.suites]"]
    for table, expectations in by_table.items():
        context.suites.add(gx.ExpectationSuite(table, expectations=expectations))
        lines.append(f'{table} = "gx/expectations/{table}.json"')
    (folder / "rollwatch.toml").write_text("\n".join(lines))


def step(rollwatch, name):
    return rollwatch("run", "--step", name, "--run-id", "1", "--data", "data", "--json")


def test_a_teams_warnings_are_among_the_findings_and_in_the_data_docs(rollwatch, project, expect):
    warn = {"severity": "warning"}
    save(
        project,
        deployments=[
            expect.ExpectColumnValuesToBeInSet(column="team", value_set=["R&D"], **warn),
            expect.ExpectColumnDistinctValuesToBeInSet(column="team", value_set=["R&D"], **warn),
            expect.ExpectColumnValuesToNotBeNull(column="ticket", **warn),
            expect.ExpectColumnValuesToBeBetween(
                column="start", min_value=datetime.fromisoformat("2024-01-01")
            ),
        ],
        metrics=[
            expect.ExpectColumnValuesToBeBetween(
                column="latency_ms", min_value=0, description="Latency is positive", **warn
            )
        ],
        labels=[
            expect.ExpectTableRowCountToBeBetween(min_value=10, severity="info"),
            expect.ExpectColumnValuesToBeInSet(column="labeler", value_set=["ana"]),
        ],
    )
    assert step(rollwatch, "ingest").status == 0
    warnings = step(rollwatch, "validate").json["details"]["validation"]["warnings"]
    team, distinct, missing, latency, labels = (
        one.removeprefix("gx/expectations/") for one in warnings
    )
    assert team == (
        "deployments.json: expect_column_values_to_be_in_set(team, value_set=['R&D']) fails in 1 "
        "of 4 rows, such as 'd2'"
    )
    assert "distinct_values" in distinct
    assert "could not be checked" in missing and "ticket" in missing
    assert latency.endswith(
        "Latency is positive fails in 1 of 60 rows, such as 'api 2024-01-15 12:00:00'"
    )
    assert labels.endswith("(min_value=10) fails: found 0")
    pages = "".join(page.read_text() for page in project.glob(".rollwatch/**/*.html"))
    assert "your_deployments" in pages and "alert(1)" in pages
    assert "<script>alert" not in pages


def test_a_critical_row_keeps_its_folder_out_of_the_lake(rollwatch, project, expect):
    save(
        project, deployments=[expect.ExpectColumnValuesToBeInSet(column="team", value_set=["R&D"])]
    )
    for said in (rollwatch("check", "--data", "data"), step(rollwatch, "ingest")):
        assert said.status == 2 and "fails in 1 of 4 rows, such as 'd2'" in said.err
    assert revisions.revision(load_settings()) is None


def test_what_is_asked_of_a_whole_table_is_asked_of_the_lake_and_not_of_one_folder(
    rollwatch, project, expect
):
    save(project, deployments=[expect.ExpectTableRowCountToBeBetween(min_value=5)])
    assert step(rollwatch, "ingest").status == 0
    said = step(rollwatch, "validate")
    assert said.status == 2 and "fails: found 4" in said.err and "Data Docs" in said.err


def test_a_large_dataset_gives_each_services_newest_points(rollwatch, project, expect, monkeypatch):
    monkeypatch.setattr(checked_tables, "MOST_POINT_ROWS", 20)
    save(project, metrics=[expect.ExpectColumnMinToBeBetween(column="latency_ms", max_value=0)])
    assert "fails: found 39" in rollwatch("check", "--data", "data").err


def test_metadata_and_metrics_keep_their_values_whatever_their_names():
    metadata = {"timestamp": "soon", "id": 7.0, "start": "early"}
    made = Deployment("d", ("api",), T0 + 600, T0 + 900, metadata=metadata)
    dataset = Dataset.of([frame("api", end=range(20))], deployments=[made])
    [row] = checked_tables.tables_of(dataset, audit(dataset, Settings()), True)["deployments"].iloc
    assert (row["timestamp"], row["id"], str(row["start"])) == ("soon", 7, "2024-01-15 12:10:00")
    assert checked_tables.points_table(dataset, bool)["end"].tolist() == [*range(20)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        ("{", "not a suite"),
        ("[]", "it has no list of expectations"),
        ({"type": "expect_a_miracle", "kwargs": {}}, "expectation 1 is not one of"),
        ({"type": "expect_column_values_to_be_null", "kwargs": {}}, "column field required"),
        ({"expectation_type": "expect_column_to_exist", "kwargs": {}}, "expectation 1 is not"),
    ],
)
def test_a_suite_that_cannot_be_run_is_refused_and_never_passes(rollwatch, project, content, cause):
    (project / "rollwatch.toml").write_text('[data.suites]\nlabels = "suite.json"')
    if content:
        text = content if isinstance(content, str) else json.dumps({"expectations": [content]})
        (project / "suite.json").write_text(text, encoding="utf-8-sig")
    said = rollwatch("check", "--data", "data")
    assert said.status == 2 and said.err.startswith("rollwatch: suite.json: ")
    assert cause in said.err
