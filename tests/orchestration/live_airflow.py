"""A real Airflow, started as `make airflow` starts it, and driven through its REST API."""

import json
import os
import re
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from infra.local_airflow import PASSWORDS
from tests.support.servers import free_port, running, wait_for

ROOT = Path(__file__).parents[2]
PATIENCE_SECONDS = 900
ENDED = ("success", "failed")
# Limits that a busy machine would trip over, and background work that the tests do not need.
PATIENT_AND_QUIET = {
    "AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT": "600",
    "AIRFLOW__DAG_PROCESSOR__DAG_FILE_PROCESSOR_TIMEOUT": "600",
    "AIRFLOW__DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL": "3600",
    "AIRFLOW__SCHEDULER__SCHEDULER_HEALTH_CHECK_THRESHOLD": "600",
    "AIRFLOW__SCHEDULER__TRIGGER_TIMEOUT_CHECK_INTERVAL": "2",
    "AIRFLOW__WORKERS__EXECUTION_API_TIMEOUT": "120",
}


class Airflow:
    def __init__(self, home, client, launcher):
        self.home, self.client, self.launcher = home, client, launcher
        self.seen = set()

    def call(self, method, path, **content):
        response = self.client.request(method, f"/api/v2/{path}", json=content or None)
        assert response.is_success, response.text
        return response.json() if response.content else None

    def until(self, check, what):
        return wait_for(check, what, PATIENCE_SECONDS, [self.launcher])

    def trigger(self, dag, **conf):
        """Starts a run by hand, and gives its path in the API."""
        path = f"dags/rollwatch_{dag}/dagRuns"
        run_id = self.call("POST", path, logical_date=None, conf=conf)["dag_run_id"]
        self.seen.add(f"{path}/{run_id}")
        return f"{path}/{run_id}"

    def pause(self, dag, is_paused=True):
        self.call("PATCH", f"dags/rollwatch_{dag}", is_paused=is_paused)

    def clear(self, run, task, downstream=True):
        dag, _, run_id = run.partition("/dagRuns/")
        chosen = {"dag_run_id": run_id, "task_ids": [task], "include_downstream": downstream}
        self.call("POST", f"{dag}/clearTaskInstances", **chosen, only_failed=False, dry_run=False)

    def next_run(self, dag):
        """Waits for a run that no test has met yet."""
        path = f"dags/rollwatch_{dag}/dagRuns"

        def unseen():
            runs = self.call("GET", f"{path}?order_by=id")["dag_runs"]
            paths = (f"{path}/{run['dag_run_id']}" for run in runs)
            return next((run for run in paths if run not in self.seen), None)

        run = self.until(unseen, f"a run of {dag}")
        self.seen.add(run)
        return run

    def states(self, run):
        tasks = self.call("GET", f"{run}/taskInstances")["task_instances"]
        return {task["task_id"]: task["state"] for task in tasks}

    def log(self, run, task):
        _, dag, _, run_id = run.split("/")
        folder = self.home / f"logs/dag_id={dag}/run_id={run_id}/task_id={task}"
        return "".join(path.read_text() for path in sorted(folder.glob("*.log")))

    def has_ended(self, run):
        return self.call("GET", run)["state"] in ENDED

    def finish(self, run, expected="success"):
        """Waits for a run to end, and gives the states of its tasks."""
        self.until(lambda: self.has_ended(run), run)
        states = self.states(run)
        if self.call("GET", run)["state"] != expected:
            logs = [self.log(run, task)[-5000:] for task in states if states[task] == "failed"]
            pytest.fail("\n".join([f"{run}: {states}", *logs]))
        return states

    def question(self, run, task):
        """Waits until a task asks, and gives its request. None if the run ends without."""
        # An answer that comes before the scheduler has heard the task pause makes the task fail.
        run_id = re.escape(run.rpartition("/")[2])
        heard = re.compile(rf"TaskInstance Finished: .*task_id={task}, run_id={run_id},")

        def settled():
            state = self.states(run)[task]
            if state == "awaiting_input":
                return heard.search((self.home / "scheduler.log").read_text())
            return state in ("skipped", "failed", "upstream_failed")

        self.until(settled, f"{task} to ask")
        if self.states(run)[task] != "awaiting_input":
            return None
        return self.call("GET", f"{run}/taskInstances/{task}/-1/hitlDetails")

    def answer(self, run, task, choice, **form):
        path = f"{run}/taskInstances/{task}/-1/hitlDetails"
        self.call("PATCH", path, chosen_options=[choice], params_input=form)

    def visit(self, page, path):
        """Opens one of Airflow's pages, signing in if it asks."""
        page.goto(f"{self.client.base_url}/{path}")
        if not page.context.cookies():
            page.locator('input[name="username"]').fill("admin")
            page.locator('input[name="password"]').fill(self.password)
            page.get_by_role("button", name="Sign in").click()
            page.wait_for_url(f"**/{path}")

    def parse_again(self, dag, has_task):
        token = self.call("GET", f"dags/rollwatch_{dag}")["file_token"]
        self.call("PUT", f"parseDagFile/{token}")
        path = f"/api/v2/dags/rollwatch_{dag}/tasks/{has_task}"
        self.until(lambda: self.client.get(path).is_success, f"the task {has_task}")


@contextmanager
def live_airflow(folder, rollwatch_home, config, database, service_port):
    home, port = folder / "airflow", free_port()
    (home / "plugins").mkdir(parents=True)
    shutil.copy(Path(__file__).with_name("preload.py"), home / "plugins")
    command = [sys.executable, "-m", "infra.local_airflow", "--port", port, "--airflow-home", home]
    command += ["--home", rollwatch_home, "--config", config, "--service-port", service_port]
    variables = {
        **{name: text for name, text in os.environ.items() if not name.startswith("AIRFLOW")},
        **PATIENT_AND_QUIET,
        "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": database,
        "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_ASYNC": database,
    }
    # A connection that is kept could be closed by the server just as it is used again.
    client = httpx.Client(
        base_url=f"http://127.0.0.1:{port}",
        headers={"Connection": "close"},
        timeout=120,
        trust_env=False,
    )
    log = folder / "launcher.log"
    with running(command, log, cwd=ROOT, env=variables, grace_seconds=120) as launcher, client:
        airflow = Airflow(home, client, launcher)
        airflow.until(lambda: "Sign in" in launcher.tail(), "Airflow to start")
        airflow.password = json.loads((home / PASSWORDS).read_text())["admin"]
        login = {"username": "admin", "password": airflow.password}
        signed_in = client.post("/auth/token", json=login)
        client.headers["Authorization"] = f"Bearer {signed_in.json()['access_token']}"

        def parsed():
            assert airflow.call("GET", "importErrors")["import_errors"] == []
            return airflow.call("GET", "dags")["total_entries"] == 5

        airflow.until(parsed, "the DAGs to be parsed")
        yield airflow
