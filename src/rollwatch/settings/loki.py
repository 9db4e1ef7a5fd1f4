"""Loki as the source of logged errors."""

import re
from typing import Annotated

from pydantic import Field, field_validator

from rollwatch.settings import promql
from rollwatch.settings.servers import ServerSettings
from rollwatch.settings.sources import Address

Label = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]
OF_A_SERVICE = frozenset({"service", "workload", "pods"})
MATCHER = r'\s*[A-Za-z_]\w*\s*(=~|!~|!=|=)\s*"(?:[^"\\\n]|\\.)*"\s*'


class LokiSettings(ServerSettings):
    """Loki as the source of logged errors, beside a source of metrics."""

    url: Address | None = None
    """The server, such as `http://loki-gateway.monitoring`."""
    selector: str = 'namespace="$namespace", pod=~"$pods"'
    """Label matchers for all of one service's streams. `$service` and `$workload` work too."""
    pod_label: Label = "pod"
    """The label by which new and stable pods are told apart, from their names."""
    version_label: Label | None = None
    """A label whose value is a rollout's revision. It is tried before the pods' names."""
    timeout_seconds: float = Field(10, gt=0)
    """How long to wait for one answer."""
    tenant: str | None = Field(None, pattern=r"^[!-~]+$")
    """Sent as `X-Scope-OrgID`."""

    @field_validator("selector")
    @classmethod
    def _names_a_service(cls, selector: str) -> str:
        matchers = selector.strip().removeprefix("{").removesuffix("}")
        if not re.fullmatch(f"{MATCHER}(,{MATCHER})*", matchers):
            raise ValueError('must be label matchers only, such as app="$workload"')
        promql.checked(matchers, OF_A_SERVICE | {"namespace", "cluster"})
        if not promql.placeholders(matchers) & OF_A_SERVICE:
            raise ValueError("must have $service, $workload or $pods, to tell services apart")
        return matchers
