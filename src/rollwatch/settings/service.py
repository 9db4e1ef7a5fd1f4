"""The scoring service."""

import re
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from rollwatch.settings.base import Section
from rollwatch.settings.notifications import SecretUrl

Role = Literal["score", "read", "label", "override", "promote"]


class Token(Section):
    """A bearer token. Its name is what the audit trail records."""

    token: SecretStr | None = None
    """The secret, of at least 16 characters."""
    token_file: Path | None = None
    """A file that holds the secret, read when the service starts."""
    roles: tuple[Role, ...] = ()
    """With `score` alone, it sees only the rollouts that it opened. Any other token may read."""

    @model_validator(mode="after")
    def _has_one_secret(self) -> Self:
        if (self.token is None) == (self.token_file is None):
            raise ValueError("set either token or token_file")
        return self


class Limits(Section):
    """What one request or deployment may ask of the service."""

    body_megabytes: float = Field(default=16, gt=0)
    """The size of a body that carries points or a history. A larger one gets 413."""
    series: int = Field(default=1000, ge=1, le=30_000)
    """Series in one deployment or watched service. More get 422."""
    steps: int = Field(default=10_080, ge=1)
    """Steps that one deployment may last, or that one request may move a watch. More get 422."""
    points: int = Field(default=5_000_000, ge=1)
    """Series times steps in one deployment, gaps included. A live step counts 5 times."""
    open_deployments: int = Field(default=5000, ge=1)
    """Deployments open at once, over all replicas. One more gets 429."""
    watched_services: int = Field(default=1000, ge=1)
    """Services that the detector watches, those after a release included. One more gets 429."""
    queued_openings: int = Field(default=64, ge=1)
    """Openings that one replica holds in its queue. One more gets 429."""

    @property
    def body_bytes(self) -> int:
        return int(self.body_megabytes * 1e6)


class Webhook(Section):
    """Where to announce a rollback."""

    url: SecretUrl | None = None
    """Gets one POST of JSON per rollback, in either mode."""
    secret: SecretStr | None = None
    """Signs the body: `X-Rollwatch-Signature` is `sha256=` and its HMAC in hex."""
    retry_seconds: float = Field(default=5, gt=0)
    """The pause after a first failure. It doubles with each, up to ten minutes."""
    give_up_hours: float = Field(default=24, gt=0)
    """How long to keep trying."""


class ServiceSettings(Section):
    """The scoring service."""

    tokens: dict[str, Token] = {}
    """Bearer tokens by name. With none, anyone who can reach the service may do anything."""
    allow_unauthenticated: bool = False
    """Listen beyond loopback, and answer to any host name, though there are no tokens."""
    public_url: str | None = None
    """Where people reach the service, such as `https://rollwatch.example.com`, for links."""
    stale_seconds: float | None = Field(default=None, gt=0)
    """Time with no new point after which the verdict is `waiting`. Unset, it is three steps."""
    waiting_deadline_seconds: float = Field(default=900, gt=0)
    """How long a verdict may stay `waiting`. It starts again after an outage."""
    on_deadline: Literal["pause", "rollback", "pass"] = "pause"
    """What happens to a rollout at that deadline. `pause` leaves it to a person."""
    max_expected_percent: float = Field(default=200, ge=0)
    """The largest rise that an expected change may ask for, and as a ratio the largest fall."""
    expire_seconds: float = Field(6 * 3600, gt=0)
    """Time with no request about a deployment after which it closes, its outcome unknown."""
    after_release_hours: float = Field(default=24, ge=0, le=72)
    """How long a release's services are watched once its rollout has finished. 0 turns it off."""
    keep_days: float = Field(default=7, ge=0)
    """How long the database keeps a deployment after the lake has taken it in."""
    refresh_seconds: float = Field(default=1, gt=0)
    """How often to look for a new champion and for background work."""
    cache_megabytes: float = Field(default=512, gt=0)
    """Memory for open deployments. One that does not fit is replayed from the database."""
    limits: Limits = Limits()
    webhook: Webhook = Webhook()

    @field_validator("public_url")
    @classmethod
    def _is_a_site(cls, url: str | None) -> str | None:
        if url is not None and not re.fullmatch(r"https?://[\w.:\[\]-]+/?", url):
            raise ValueError("must look like https://rollwatch.example.com, with no path")
        return url and url.rstrip("/")
