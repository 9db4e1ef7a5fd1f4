"""Where a verdict links to."""

from pydantic import field_validator

from rollwatch.core import url_templates
from rollwatch.settings.base import Section

TIMES = ("start", "end", "start_ms", "end_ms", "start_s", "end_s")
OF_THE_SCOPE = ("cluster", "namespace", "workload", "revision", "stable_revision")
AT_FAULT = ("pod", "node", "route", "queue", "topic")
NAMES = ("service", "deployment_id", *TIMES, *OF_THE_SCOPE, *AT_FAULT)


class LinkSettings(Section):
    """Where a verdict links to. Each is an address with placeholders, such as `$service`."""

    logs: str | None = None
    """The service's logs, such as `https://logs.example.com/?q=$service+$pod&from=$start`."""
    commit: str | None = None
    """The change, such as `https://github.com/acme/$workload/commit/${metadata.commit}`."""
    prometheus: str | None = None
    """Where people open Prometheus's UI, if not at `prometheus.url`. For another UI, such as
    Grafana's, it is an address with `$query` in it."""

    @field_validator("logs", "commit")
    @classmethod
    def _is_a_template(cls, template: str | None) -> str | None:
        return template and url_templates.checked(template, NAMES)

    @field_validator("prometheus")
    @classmethod
    def _may_hold_a_query(cls, template: str | None) -> str | None:
        return template and url_templates.checked(template, ("query", *NAMES))
