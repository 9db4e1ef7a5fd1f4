"""Whose name goes into an audit trail."""

import getpass

from rollwatch.errors import InputError


def who(by: str | None) -> str:
    """The name given with `--by`, else the login name, which a container may lack."""
    try:
        return by or getpass.getuser()
    except (KeyError, OSError):
        raise InputError("your login name is not known here: give --by") from None
