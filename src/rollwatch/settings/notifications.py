"""Who is told of what."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from rollwatch.settings.base import Section

Event = Literal["rollback", "pause", "alarm", "review", "drift", "failure"]


def _is_http(url: SecretStr) -> SecretStr:
    if not url.get_secret_value().startswith(("http://", "https://")):
        raise ValueError("must begin with http:// or https://")
    return url


SecretUrl = Annotated[SecretStr, AfterValidator(_is_http)]


class Receiver(Section):
    """One place to tell."""

    kind: Literal["slack", "webhook", "grafana"] = "webhook"
    """`slack` also suits Mattermost and Rocket.Chat. `grafana` gets annotations."""
    url: SecretUrl
    """The webhook's address, or Grafana's own."""
    token: SecretStr | None = None
    """Sent as a bearer token. Grafana needs that of a service account."""
    secret: SecretStr | None = None
    """Signs the body: `X-Rollwatch-Signature` is `sha256=` and its HMAC in hex."""
    services: tuple[str, ...] = ()
    """Only news of these services, in which `*` matches any text. Unset, of all."""
    events: tuple[Event, ...] = ()
    """Only these events. Unset, all of them, or with `services` all that concern a service."""
    retry_seconds: float = Field(default=5, gt=0)
    """The pause after a first failure. It doubles with each, up to ten minutes."""
    give_up_hours: float = Field(default=24, gt=0)
    """How long to keep trying."""

    @model_validator(mode="after")
    def _can_be_sent(self) -> Self:
        token = self.token.get_secret_value().strip() if self.token else ""
        if not (token.isascii() and token.isprintable()):
            raise ValueError("token must be plain ASCII on one line")
        return self

    def wants(self, event: Event, services: Sequence[str]) -> bool:
        if self.events and event not in self.events:
            return False
        if not services:
            return bool(self.events) or not self.services
        return any(fnmatchcase(name, one) for name in services for one in self.services or "*")


class NotificationSettings(Section):
    """Who is told of what."""

    receivers: dict[str, Receiver] = {}
    """By a name of your choice."""
    group_seconds: float = Field(30, ge=0)
    """After a message, what happens in this time goes out as one. Annotations are not grouped."""
