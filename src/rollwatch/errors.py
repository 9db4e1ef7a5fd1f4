"""The errors that reach a user as one message, with no traceback."""


class RollwatchError(Exception):
    """Something the user can put right. The message names the place, the cause and the fix."""


class InputError(RollwatchError):
    """A file, setting or argument is wrong."""


class FormatError(RollwatchError):
    """Stored data is damaged, or was written by a newer release."""


class ConflictError(RollwatchError):
    """Someone else got there first, or the request no longer applies."""


class UnavailableError(RollwatchError):
    """A store or server cannot be reached. Trying again later may work."""
