"""Loki as the source of logged errors."""

import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from rollwatch.settings import promql
from rollwatch.settings.base import Section
from rollwatch.settings.sources import Address

Label = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]
OF_A_SERVICE = frozenset({"service", "workload", "pods"})
MATCHER = r'\s*[A-Za-z_]\w*\s*(=~|!~|!=|=)\s*"(?:[^"\\\n]|\\.)*"\s*'


class LokiSettings(Section):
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
    token: SecretStr | None = None
    """A bearer token."""
    token_file: Path | None = None
    """A file that holds a bearer token. It is read for each request, so it may be rotated."""
    username: str | None = None
    """The user for basic authentication."""
    password: SecretStr | None = None
    """The password for basic authentication."""
    ca_file: Path | None = None
    """The certificates to trust for `https`, in place of the usual ones."""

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

    @model_validator(mode="after")
    def _has_one_way_in(self) -> Self:
        if sum(way is not None for way in (self.token, self.token_file, self.username)) > 1:
            raise ValueError("set only one of token, token_file and username")
        if (self.username is None) != (self.password is None):
            raise ValueError("username and password go together")
        return self
