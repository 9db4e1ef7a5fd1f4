"""Runs the DAG files or the compiled pipeline in the current folder, in a process of its own."""

import sys


def run_dags():
    from airflow.dag_processing.dagbag import DagBag

    bag = DagBag("dags")
    assert not bag.import_errors, bag.import_errors
    for name in ("ingest", "retrain", "review", "watch"):
        run = bag.dags[f"rollwatch_{name}"].test()
        states = {one.task_id: one.state for one in run.get_task_instances()}
        assert run.state == "success", (name, states)


def run_pipeline(data):
    from kfp import components, local

    local.init(local.SubprocessRunner(use_venv=False), pipeline_root="outputs")
    components.load_component_from_file("pipelines/rollwatch.yaml")(data=data)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
