"""Finds the challengers that no run of Airflow is asking about. Polled, so it imports little."""

import time

from rollwatch.core.time import HOUR
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.steps.operations.tasks import longest_silence
from rollwatch.store import questions

# A review that is paused, or keeps failing, is called for this often.
CALL_SECONDS = HOUR


def unasked(settings: Settings) -> dict[Kind, int]:
    """Each is given once, so that one review starts for it."""
    now, found = time.time(), {}
    heard_since = now - longest_silence(settings.orchestration.review_check_seconds)
    with Registry(settings) as registry:
        for kind in KINDS:
            if challenger := registry.challenger(kind):
                number, seen = challenger.number, registry.view(challenger.number, kind)[1]
                call = questions.Question(
                    kind, number, questions.NOBODY, seen, now + CALL_SECONDS, now
                )
                if questions.call_for(registry.database, call, heard_since):
                    found[kind] = number
    return found
