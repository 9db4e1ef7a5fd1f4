"""What simultaneous rollouts can read of each other, on both databases."""

import pytest

from rollwatch.decision.blame.troubles import Trouble
from rollwatch.settings import Settings
from rollwatch.store import deployments, neighbours
from rollwatch.store.database import open_database
from rollwatch.store.deployments import Record


def record(id, cluster):
    return Record(
        id, [id], 60, 60, 600, 60, 1.0, 1.0, scope={"cluster": cluster} if cluster else {}
    )


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_it_finds_the_troubled_rollouts_of_a_cluster(request, tmp_path, kind):
    stores = {"database": request.getfixturevalue("postgres_url")} if kind == "postgresql" else {}
    others = {"near": ("eu", 600), "anywhere": ("", 300), "far": ("us", 600), "over": ("eu", 60)}
    with open_database(Settings(home=tmp_path).changed(stores=stores)) as db:
        with db.write() as connection:
            for id, (cluster, end) in others.items():
                deployments.insert(db, connection, record(id, cluster))
                trouble = Trouble(id, "error_rate", "errors", 0, end, 0.2, True, False)
                neighbours.put_troubles(connection, id, [trouble])
        own, names = record("own", "eu"), list(others)
        assert neighbours.troubles(db, names, own).keys() == {"near", "anywhere"}
        assert neighbours.troubled(db, names, own, 300) == [("near", "near", 600)]
        assert len(neighbours.troubled(db, names, record("own", ""), 300)) == 2
        assert [one.id for one in neighbours.beside(db, own, 600, names[:3])] == [
            "anywhere",
            "near",
        ]
        assert len(neighbours.beside(db, own, 600, None)) == 3
