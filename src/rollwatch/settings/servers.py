"""How a server such as Prometheus or Loki is reached."""

import re
from pathlib import Path
from typing import Self

from pydantic import SecretStr, model_validator

from rollwatch.settings.base import Section
from rollwatch.settings.sources import Address

HEADER_TEXT = re.compile(r"[!-~]([ -~]*[!-~])?")


class ServerSettings(Section):
    url: Address | None = None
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

    @model_validator(mode="after")
    def _has_one_way_in(self) -> Self:
        ways = ("token", "token_file", "username", "aws_region")
        if len(given := [way for way in ways if vars(self).get(way) is not None]) > 1:
            raise ValueError(f"set only one of {' and '.join(given)}")
        if (self.username is None) != (self.password is None):
            raise ValueError("username and password go together")
        return self
