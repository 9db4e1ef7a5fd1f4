"""Links from a run to its pages. The console finds each target when the link is followed."""

from dataclasses import dataclass
from typing import Any

from rollwatch.core import links
from rollwatch.settings import Settings

OF_ANY_RUN = {"Run": "run", "Validation findings": "validation"}
OF_A_VERSION = {"Report": "report", "Review": "review", "MLflow run": "mlflow"}


def addresses(settings: Settings, run_id: str, kind: str | None) -> dict[str, str]:
    """By title. There are none unless `service.public_url` is set."""
    if not (root := settings.service.public_url):
        return {}
    targets = (OF_A_VERSION if kind else {}) | OF_ANY_RUN
    return {
        title: root + links.path("go", run=run_id, to=target, kind=kind)
        for title, target in targets.items()
    }


def task_page(task: Any) -> str | None:
    """The way back, for the console. It begins with Airflow's `api.base_url`."""
    page = str(task.log_url).partition("?")[0]
    return page if page.startswith(("http://", "https://")) else None


@dataclass(frozen=True)
class TaskLink:
    """A button on a task's page in Airflow, in the form of its `BaseOperatorLink`."""

    name: str
    kind: str | None
    settings: Settings

    @property
    def xcom_key(self) -> str:
        return f"_link_{self.name.lower().replace(' ', '_')}"

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        return addresses(self.settings, f"{ti_key.dag_id}-{ti_key.run_id}", self.kind)[self.name]
