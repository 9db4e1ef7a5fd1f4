"""Parses the DAGs as Airflow does, and prints what they hold as JSON.

It runs in a process of its own, since importing Airflow rearranges logging and much else.
"""

import json
import os
import sys
from pathlib import Path

from airflow.dag_processing.dagbag import DagBag
from airflow.serialization.serialized_objects import DagSerialization


def describe_task(task):
    return {
        "operators": [kind.__name__ for kind in type(task).__mro__],
        "upstream": sorted(task.upstream_task_ids),
        "inlets": [asset.name for asset in task.inlets],
        "outlets": [asset.name for asset in task.outlets],
        "runs": next((word for word in getattr(task, "op_args", ()) if type(word) is str), None),
        "trigger_rule": task.trigger_rule,
        "tells_of_failure": bool(task.on_failure_callback),
        "links": [link.name for link in task.operator_extra_links],
        "has_timeout": bool(task.execution_timeout),
        **{name: getattr(task, name, None) for name in ("retries", "queue", "mode", "defaults")},
    }


def describe(dag):
    timetable = DagSerialization.from_dict(DagSerialization.to_dict(dag)).timetable
    clock = getattr(dag.timetable, "timetable", dag.timetable)
    return {
        "cron": getattr(clock, "expression", None),
        "triggers": [asset.name for _, asset in timetable.asset_condition.iter_assets()],
        "catchup": dag.catchup,
        "docs": dag.doc_md,
        "params": {name: dag.params.get_param(name).schema for name in dag.params},
        "tasks": {task.task_id: describe_task(task) for task in dag.tasks},
    }


if __name__ == "__main__":
    folder, output, *configs = sys.argv[1:]
    described = {}
    for config in configs:
        os.environ["ROLLWATCH_CONFIG"] = config
        before = set(sys.modules)
        bag = DagBag(folder)
        described[Path(config).stem] = {
            "errors": bag.import_errors,
            "imported": sorted({name.split(".")[0] for name in set(sys.modules) - before}),
            "dags": {
                name.removeprefix("rollwatch_"): describe(dag) for name, dag in bag.dags.items()
            },
        }
    Path(output).write_text(json.dumps(described))
