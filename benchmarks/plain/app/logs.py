"""What pods log, in three formats."""

import json
import random
from datetime import UTC, datetime
from typing import NamedTuple


class Raised(NamedTuple):
    type: str
    text: str
    file: str
    function: str


TIMEOUT = Raised("TimeoutError", "no answer from 10.2.{n}.7:5432 in {n} ms", "db.py", "fetch")
RESET = Raised("ConnectionResetError", "[Errno 104] peer 10.4.{n}.9 left", "cache.py", "get")
RARE = Raised("JSONDecodeError", "Expecting value: line 1 column {n}", "events.py", "parse")
# One everyday error with no exception, as successive versions word it.
WORDINGS = (
    "could not refresh the session of user {n}, token {id} has expired",
    "could not renew the session of user {n}, token {id} has expired",
    "session refresh failed for user {n}: expired token {id}",
    "session refresh failed for account {n}: token {id} is expired",
)


def filled(text: str) -> str:
    return text.format(n=random.randrange(2, 250), id=f"{random.getrandbits(64):016x}")


def _traceback(raised: Raised, text: str, shift: int) -> str:
    """`shift` moves the line numbers, as any edit of a file does."""
    return (
        "Traceback (most recent call last):\n"
        f'  File "/app/server.py", line {88 + shift}, in handle\n    result = await step(item)\n'
        f'  File "/app/{raised.file}", line {31 + shift}, in {raised.function}\n'
        f"    return apply(item)\n{raised.type}: {text}"
    )


def line(form: str, level: str, message: str, raised: Raised | None, shift: int) -> str:
    now, message = datetime.now(UTC), filled(message)
    text, trace = filled(raised.text) if raised else "", filled("{id}")
    stamp = now.isoformat(timespec="milliseconds")
    if form == "json":
        fields = {"time": stamp, "level": level, "message": message, "trace_id": trace}
        return json.dumps(
            fields | ({"exc_info": _traceback(raised, text, shift)} if raised else {})
        )
    if form == "logfmt":
        caller = f"{raised.file if raised else 'server.py'}:{31 + shift}"
        error = f" err={json.dumps(f'{raised.type}: {text}')}" if raised else ""
        return f'ts={stamp} level={level} caller={caller} msg="{message}"{error} trace_id={trace}'
    head = f"{now:%Y-%m-%d %H:%M:%S},{now.microsecond // 1000:03d} {level.upper()} [app] {message}"
    return f"{head}\n{_traceback(raised, text, shift)}" if raised else head
