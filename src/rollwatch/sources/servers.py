"""Logs in to Prometheus or Loki. `section` is the server's name in the settings."""

import ssl
from typing import Any

from rollwatch.errors import InputError, UnavailableError
from rollwatch.settings.servers import HEADER_TEXT, ServerSettings


def client_options(settings: ServerSettings, section: str) -> dict[str, Any]:
    try:
        trusted = settings.ca_file and ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise InputError(f"{section}.ca_file: {settings.ca_file}: {error}") from error
    password = settings.password.get_secret_value() if settings.password else ""
    basic = None if settings.username is None else (settings.username, password)
    return {"auth": basic, "verify": trusted or True}


def bearer_header(settings: ServerSettings, section: str) -> dict[str, str]:
    if file := settings.token_file:
        try:
            token = file.read_text(encoding="utf-8-sig", errors="replace")
        except OSError as error:
            raise UnavailableError(f"{section}.token_file: {file}: {error.strerror}") from error
    elif settings.token is not None:
        token = settings.token.get_secret_value()
    else:
        return {}
    # Checked here, since the HTTP library's own complaint would quote the token.
    if not HEADER_TEXT.fullmatch(token.strip()):
        raise UnavailableError(f"the token for {section.title()} must be plain ASCII on one line")
    return {"Authorization": f"Bearer {token.strip()}"}
