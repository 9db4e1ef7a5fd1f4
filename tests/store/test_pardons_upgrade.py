"""Revision 0009 turns the pardons that release 0.2.0 stored into traces."""

import math
import time
from dataclasses import replace

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config

from rollwatch.settings import Settings
from rollwatch.store import tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import Record
from rollwatch.store.export import rollout_of
from rollwatch.store.migrations.upgrade import FOLDER
from tests.support.canaries import between, release
from tests.support.service_traffic import ok, play

PARDONS = [
    {"metric": "cpu_cores", "height": math.log(2.2), "steps": None},
    {"metric": "error_rate", "height": math.log(2) * 2, "steps": 3},
]


@pytest.mark.parametrize("on_postgresql", [False, True])
def test_a_pardon_forgives_as_much_after_the_upgrade(on_postgresql, request, replica, tmp_path):
    address = request.getfixturevalue("postgres_url") if on_postgresql else None
    settings, start = Settings(home=tmp_path, stores={"database": address}), release().time_of(0)
    about = {"service": "shop", "sign": 1, "deployment_id": "old", "since": start - 7200}
    with Database(settings.database_address) as db:
        with db.write() as connection:
            config = Config(attributes={"connection": connection})
            config.set_main_option("script_location", str(FOLDER))
            command.upgrade(config, "0008")
            label = {"deployment_id": "old", "labeler": "ana", "score": 0, "by": "ana"}
            connection.execute(tables.labels.insert(), label | {"at": time.time()})
        running = Record("running", ["shop"], start, start, start, 60, time.time(), time.time())
        old = replace(running, id="old", begins=start - 7200, end=start - 6000, state="finished")
        explanation = {"pardons": [about | one for one in PARDONS]}
        old = replace(old, verdict="rollback", explanation=explanation, pruned_at=1.0)
        with db.write() as connection:
            then = sa.Table("live_deployments", sa.MetaData(), autoload_with=connection)
            for record in (old, running):
                row = {name: value for name, value in vars(record).items() if name in then.c}
                connection.execute(then.insert(), row)
                deployed = {"deployment_id": record.id, "service": "shop"}
                connection.execute(tables.deployed_services.insert(), deployed)
    client = replica(settings)

    def verdict(id, **changes):
        return play(client, id, release(steps=20, history=300, **changes))["verdict"]

    assert verdict("same", cpu_cores=2.2, error_rate=between(0, 3, 0.04, 0)) == "healthy"
    assert verdict("larger", cpu_cores=4) == "rollback"
    assert verdict("longer", error_rate=between(0, 10, 0.04, 0)) == "rollback"
    [kept] = rollout_of(client.app.state.engine.database, running, 60).memory
    assert kept.deployment_id == "old" and kept.forgives
    ok(client.post("/v1/deployments/old/labels", json={"labeler": "bo", "score": 3}))
    assert verdict("disputed", cpu_cores=2.2) == "rollback"
