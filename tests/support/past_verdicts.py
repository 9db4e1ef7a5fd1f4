"""Past verdicts, put straight into a service's database."""

import uuid

from rollwatch.store import deployments, feedback
from rollwatch.store.database import open_database


def add_verdicts(settings, count, verdict, at, version=1, scores=()):
    """Adds finished deployments that were opened at a time, each labelled now with the scores."""
    with open_database(settings) as database:
        for name in (uuid.uuid4().hex for _ in range(count)):
            record = deployments.Record(
                *(name, ["cart"], int(at), int(at), int(at) + 600, 60, at, at),
                state="finished",
                verdict=verdict,
                model_version=str(version),
                ingested_at=at,
            )
            with database.write() as connection:
                deployments.insert(database, connection, record)
            for labeler, score in enumerate(scores):
                feedback.put_label(database, name, f"labeler-{labeler}", score, by="test")
