"""Pushed histories share their blocks, and each still reads as it was sent."""

import math

import numpy as np
import pytest
import sqlalchemy as sa
from numpy.testing import assert_array_equal

from rollwatch.admin.forgetting import forget
from rollwatch.core.subject import Subject
from rollwatch.service.deployments.admission import enter
from rollwatch.service.deployments.opening import Opening
from rollwatch.settings import Settings
from rollwatch.store import deployments, histories, history_tables, pruning
from rollwatch.store.database import open_database
from rollwatch.store.history_blocks import cut, joined
from rollwatch.store.points import Strip, pack_strips

START, STEPS = 1_800_000_000, 2880
VALUES = np.random.default_rng(0).normal(100, 1, (47, 2 * STEPS))


@pytest.mark.parametrize("seed", range(30))
def test_a_history_that_was_cut_is_joined_as_it_was_sent(seed):
    rng = np.random.default_rng(seed)
    step = int(rng.choice([1, 15, 60]))
    history = [
        Strip(
            str(rng.choice(["shop", "cart"])),
            f"metric_{rng.integers(300)}",
            START + int(rng.choice([0, 0, 0, 7, 256 * step])),
            rng.normal(size=rng.choice([0, 1, 1024, 1024, 1024, 1500])),
        )
        for _ in range(200)
    ]
    blocks, rest = cut(history, step)
    assert blocks
    shared = [strip for one in blocks[::-1] for strip in one.strips]
    assert pack_strips(joined(rest, shared)) == pack_strips(history)


class Site:
    def __init__(self, settings, db):
        self.settings, self.db = settings, db

    def open(self, id, later=0, service="shop", state="finished", values=VALUES):
        first = START + later * 60
        history = [
            Strip(service, f"metric_{row}", first, own[later : later + STEPS])
            for row, own in enumerate(values)
        ]
        record = Opening(id, [service], first + STEPS * 60, 60, history=history).record(0)
        closed = record.changed({"state": state, "closed_at": 0})
        with self.db.write() as connection:
            assert enter(self.db, connection, closed, cut(history, 60))

    def history(self, id):
        strips = histories.of(self.db, deployments.find(self.db, id))
        return np.array([one.values for one in strips])

    def stored(self):
        """In histories."""
        tables = history_tables.histories, history_tables.parts
        with self.db.read() as connection:
            sizes = (sa.select(sa.func.sum(sa.func.length(one.c.content))) for one in tables)
            return sum(connection.scalar(one) or 0 for one in sizes) / (8 * len(VALUES) * STEPS)

    def forget(self, **subject):
        forget(self.settings, self.db, Subject(**subject), "ana", "")


@pytest.fixture(params=["sqlite", "postgresql"])
def site(request, tmp_path):
    address = request.getfixturevalue("postgres_url") if request.param == "postgresql" else None
    settings = Settings(home=tmp_path).changed(stores={"database": address})
    with open_database(settings) as db:
        yield Site(settings, db)


def test_the_overlap_of_histories_is_stored_once_and_goes_with_the_last_of_them(site):
    corrected = VALUES.copy()
    corrected[3, 1000] += 1
    site.open("first")
    site.open("again")
    site.open("later", later=100, values=corrected)
    assert 1 < site.stored() < 1.6
    assert_array_equal(site.history("again"), VALUES[:, :STEPS])
    assert pruning.prune(site.db, "first", pruning.never_ingested(math.inf), 1)
    site.forget(deployment="again")
    assert 1 < site.stored() < 1.05
    assert_array_equal(site.history("later"), corrected[:, 100 : 100 + STEPS])
    site.forget(deployment="later")
    assert site.stored() == 0


def test_services_with_the_same_values_share_nothing(site):
    site.open("one")
    site.open("other", service="cart")
    assert site.stored() > 2
    site.forget(service="shop")
    assert site.stored() < 1.05
    assert_array_equal(site.history("other"), VALUES[:, :STEPS])


def test_a_forgotten_range_stays_only_in_what_is_open_or_is_sent_again(site):
    span, blanked = (START + 1000 * 60, START + 1600 * 60), VALUES.copy()
    blanked[:, 1000:1600] = np.nan
    site.open("closed")
    site.open("open", later=10, state="open")
    site.forget(span=span)
    site.open("new", later=20)
    assert_array_equal(site.history("closed"), blanked[:, :STEPS])
    assert_array_equal(site.history("open"), VALUES[:, 10 : 10 + STEPS])
    assert_array_equal(site.history("new"), VALUES[:, 20 : 20 + STEPS])


def test_no_block_keeps_a_forgotten_range(site):
    site.open("first")
    site.open("later", later=10)
    site.forget(span=(START + 1000 * 60, START + 1600 * 60))
    with site.db.read() as connection:
        stored = b"".join(connection.scalars(sa.select(history_tables.parts.c.content)))
    assert VALUES[0, 999].tobytes() in stored
    assert VALUES[0, 1000].tobytes() not in stored
    assert site.stored() < 1.3
