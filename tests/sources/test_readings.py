"""A backfill asks for each step once, goes on after an outage, and trusts nothing provisional."""

from collections import Counter

import numpy as np
import pytest

from rollwatch.core.records import Dependency, ServiceFrame
from rollwatch.core.time import DAY, HOUR
from rollwatch.errors import InputError, QueryError, UnavailableError
from rollwatch.settings import Settings
from rollwatch.settings.sources import AddedSource
from rollwatch.sources import readings
from rollwatch.sources.backfill import TRIAL_STEPS, Backfill
from rollwatch.sources.base import MetricsSource
from rollwatch.sources.mixed import MixedSource

NOW = 20_000 * DAY + 7 * HOUR
RELEASED = (NOW - 2 * DAY) // 60
SERVICES = ("cart", "stock", "web")


class Clock(MetricsSource):
    """Each value is its slot plus `offset`. A route is there on every other day."""

    lapses = 0

    def __init__(self, offset=0, reads=10**6, **keys):
        super().__init__(AddedSource(services=SERVICES, **keys))
        self.offset, self.reads, self.asked = offset, reads, Counter()

    def read(self, asks):
        self.reads -= 1
        if self.reads < 0:
            return [UnavailableError("down")] * len(asks)
        for ask in (one for one in asks if one.end - one.first > TRIAL_STEPS):
            self.asked.update((ask.part, ask.service, slot) for slot in range(ask.first, ask.end))
        return super().read(asks)

    def control(self, *ask):
        return self.whole_service(*ask)

    def whole_service(self, service, first, end, step_seconds, scope=None):
        slots = np.arange(first, end) + (self.offset if service in SERVICES else np.nan)
        rows = {"slot": slots, 'slot{route="/a"}': np.where(slots // 1440 % 2, slots, np.nan)}
        rows = {name: row for name, row in rows.items() if name == "slot" or np.nansum(row)}
        return ServiceFrame(service, tuple(rows), first, 60, np.array([*rows.values()], float))

    def revisions(self, service, first, end, step_seconds):
        slots = np.arange(first, end)
        return {"old": 1.0 * (slots < RELEASED + 10), "new": 1.0 * (slots >= RELEASED)}


@pytest.fixture
def read(tmp_path):
    def everything(source, now=NOW, days=4, **options):
        store = readings.sweep(Settings(home=tmp_path), 0)
        dataset = Backfill(source, now - days * DAY, now, now, store=store, **options).dataset
        for _ in range(2):
            assert [dataset.rollout(one).live.shape[1] for one in dataset.deployments] == [30] * 3
        return dataset.frame("web")

    return everything


def test_pieces_make_the_frame_that_one_ask_would_and_no_step_is_asked_for_twice(read):
    frame = read(source := Clock())
    whole = Clock().whole_service("web", frame.first_slot, frame.end_slot, 60)
    assert (frame.metrics, frame.values.shape[1]) == (whole.metrics, 4 * 1440 - 1)
    np.testing.assert_array_equal(frame.values, whole.values)
    assert set(source.asked.values()) == {1}


@pytest.mark.parametrize("reads", [5, 7, 9])
def test_after_an_outage_only_the_rest_and_the_last_hour_are_asked_for(read, reads):
    with pytest.raises(UnavailableError):
        read(before := Clock(reads=reads))
    frame = read(after := Clock(timeout_seconds=99), NOW + 600)
    assert frame.values[0].tolist() == list(range(frame.first_slot, frame.end_slot))
    again = [slot for *_, slot in before.asked.keys() & after.asked.keys()]
    assert NOW // 60 - 65 <= min(again) < NOW // 60 - 60


def test_what_was_provisional_is_replaced(read):
    read(Clock())
    frame = read(Clock(offset=0.5), NOW + 2 * HOUR)
    is_new = frame.values[0] % 1 > 0
    assert 180 <= is_new.sum() <= 185 and is_new[-180:].all()


def test_nothing_is_reused_under_other_queries_or_when_asked_afresh(read):
    read(Clock())
    assert (read(Clock(0.5, query="other")).values[0] % 1 == 0.5).all()
    assert (read(Clock(0.25), afresh=True).values[0] % 1 == 0.25).all()


def test_a_longer_range_a_damaged_file_and_a_lapse_are_read_again(read, tmp_path):
    class Lapsing(Clock):
        def read(self, asks):
            self.lapses += 1
            return super().read(asks)

    read(Lapsing(0.5))
    assert not (read(Clock(), days=3).values[0] % 1).any()
    for file in sorted((tmp_path / "cache/readings").iterdir())[::2]:
        file.write_bytes(file.read_bytes()[:100])
    frame = read(Clock())
    assert frame.values[0].tolist() == list(range(frame.first_slot, frame.end_slot))
    readings.sweep(Settings(home=tmp_path), file.stat().st_mtime + 4 * DAY)
    assert not list((tmp_path / "cache/readings").iterdir())


def test_a_neighbour_is_there_and_only_read_when_it_is_wanted():
    source, calls = Clock(), [Dependency("web", "cart")]
    dataset = Backfill(source, NOW - 3 * DAY, NOW, NOW, ["web"], calls=calls).dataset
    dataset.frame("web")
    assert [one.services for one in dataset.deployments] == [("cart",), ("web",)]
    assert {service for _, service, _ in source.asked} == {"web"}
    assert dataset.frame("cart").reported.all()


def test_a_mistyped_service_is_refused_before_anything_is_read():
    with pytest.raises(InputError, match="Did you mean 'stock'"):
        Backfill(source := Clock(), NOW - DAY, NOW, NOW, ["web", "stok"])
    assert not source.asked


class Fine(MetricsSource):
    """On a step of 5 s, with values between two times."""

    def __init__(self, held, has_coarse=True):
        super().__init__(AddedSource(services=SERVICES, step_seconds=5))
        self.held, self.has_coarse, self.asks = held, has_coarse, 0

    def whole_service(self, service, first, end, step_seconds, scope=None):
        if step_seconds != 5 and not self.has_coarse:
            raise QueryError("only steps of 5 s")
        self.asks += service == "web"
        ends = (np.arange(first, end) + 1) * step_seconds
        since = self.held.start + HOUR * (service != "web")
        values = np.where((ends > since) & (ends <= self.held.stop), 1.0, np.nan)
        return ServiceFrame(service, ("up",), first, step_seconds, values[None])


def test_days_with_no_data_are_not_read_on_a_fine_step():
    source = Fine(range(NOW - 9 * DAY - 55, NOW - 9 * DAY + 3 * HOUR + 55))
    frame = Backfill(source, NOW - 30 * DAY, NOW, NOW).dataset.frame("web")
    assert frame.reported.sum() == len(source.held) // 5
    # Step by step, the 30 days are 360 pieces.
    assert source.asks <= 15


@pytest.mark.parametrize("source", [Fine(range(NOW)), Fine(range(NOW - HOUR, NOW), False)])
def test_a_range_that_is_full_or_cannot_be_looked_over_is_read_whole(source):
    assert Backfill(source, NOW - DAY, NOW - 60, NOW).dataset.frame("web").values.shape == (
        1,
        17_268,
    )


def test_a_lapse_of_any_source_in_a_mix_counts():
    mixed = MixedSource({"one": Clock(), "other": (other := Clock())})
    other.lapses += 1
    assert mixed.lapses == 1
