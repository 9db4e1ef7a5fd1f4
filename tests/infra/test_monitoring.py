"""The alert rules under promtool, and the dashboard's queries on a scraped service."""

import json
import re
import subprocess
from pathlib import Path

import httpx
import pytest
import yaml

from rollwatch.service.telemetry import Telemetry
from tests.support import service_traffic as traffic
from tests.support.connected import rollout_of
from tests.support.served import served
from tests.support.servers import program, wait_for

FOLDER = Path(__file__).parents[2] / "infra/monitoring"
RULES = yaml.safe_load((FOLDER / "alerts.yaml").read_text())["groups"][0]["rules"]
WELL = {
    'up{job="rollwatch"}': "1x90",
    'rollwatch_requests_total{status="200"}': "0+100x90",
    'rollwatch_requests_total{status="503"}': "0+1x90",
    'rollwatch_prometheus_polls_total{result="read"}': "0+10x90",
    'rollwatch_prometheus_polls_total{result="failed"}': "0+1x90",
    'rollwatch_webhook_attempts_total{result="delivered"}': "0+5x90",
    "rollwatch_background_failures_total": "0x80 1x10",
    "rollwatch_unusable_champions": "0x90",
    "rollwatch_settings_unusable": "0x90",
    'rollwatch_ingest_age_seconds{step="snapshot"}': "3000x90",
    'rollwatch_champion_age_seconds{kind="model"}': "86400x90",
}
# Each with the labels that its alert then has.
FAULTS = [
    ("RollwatchDown", 'up{job="rollwatch"}', "0x90", {}),
    ("RollwatchErrors", 'rollwatch_requests_total{status="503"}', "0+20x90", {}),
    ("RollwatchCannotReadMetrics", 'rollwatch_prometheus_polls_total{result="read"}', "0x90", {}),
    ("RollwatchChampionUnusable", "rollwatch_unusable_champions", "1x90", {}),
    ("RollwatchSettingsUnusable", "rollwatch_settings_unusable", "1x90", {}),
    (
        "RollwatchNotificationsFail",
        'rollwatch_webhook_attempts_total{result="failed"}',
        "0+1x90",
        {},
    ),
    ("RollwatchBackgroundWorkFails", "rollwatch_background_failures_total", "0+1x90", {}),
    ("RollwatchIngestStale", 'rollwatch_ingest_age_seconds{step="snapshot"}', "30000x90", {}),
    (
        "RollwatchIngestStale",
        'rollwatch_ingest_age_seconds{step="snapshot"}',
        "_x90",
        {"step": "snapshot"},
    ),
    (
        "RollwatchChampionOld",
        'rollwatch_champion_age_seconds{kind="model"}',
        "9000000x90",
        {"kind": "model"},
    ),
]


def scenario(firing=None, series=None, values=None, labels=None):
    def expected(rule):
        alert = {
            "exp_labels": rule["labels"] | (labels or {}),
            "exp_annotations": rule["annotations"],
        }
        return [alert] if rule["alert"] == firing else []

    inputs = WELL | ({series: values} if series else {})
    return {
        "interval": "1m",
        "input_series": [{"series": name, "values": text} for name, text in inputs.items()],
        "alert_rule_test": [
            {"eval_time": "88m", "alertname": rule["alert"], "exp_alerts": expected(rule)}
            for rule in RULES
        ],
    }


def test_each_alert_fires_on_its_own_fault_alone(tmp_path):
    assert {fault[0] for fault in FAULTS} == {rule["alert"] for rule in RULES}
    tests = [scenario(), *(scenario(*fault) for fault in FAULTS)]
    content = {"rule_files": [str(FOLDER / "alerts.yaml")], "tests": tests}
    (tmp_path / "tests.json").write_text(json.dumps(content))
    command = [program("promtool"), "test", "rules", tmp_path / "tests.json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule["alert"])
def test_an_alert_names_only_metrics_that_the_service_has(rule):
    exported = {family.name for family in Telemetry().registry.collect()}
    assert {
        one.removesuffix("_total") for one in re.findall(r"rollwatch_\w+", rule["expr"])
    } <= exported


def test_every_panel_has_data_from_a_live_service(home, inbox, start_prometheus):
    panels = json.loads((FOLDER / "dashboard.json").read_text())["panels"]
    queries = {one["targets"][0]["expr"].replace("$__rate_interval", "1m") for one in panels}
    quick = {"refresh_seconds": 0.1}
    with served(home.settings.changed(notifications=inbox.settings(), service=quick)) as api:
        failing = rollout_of("cart", error_rate=0.2)
        traffic.begin(api, "d", failing)
        traffic.send(api, "d", traffic.points(failing))
        url = start_prometheus(scrape={api.base_url.netloc.decode(): {}})

        def all_answered():
            for query in list(queries):
                found = httpx.get(f"{url}/api/v1/query", params={"query": query}).json()["data"]
                if any(one["value"][1] != "NaN" for one in found["result"]):
                    queries.remove(query)
            return not queries

        wait_for(all_answered, "data for every panel", 120)
