import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rollwatch.core import grid
from rollwatch.core.time import WEEK
from rollwatch.errors import FormatError
from rollwatch.store.points import (
    Points,
    Strip,
    pack_points,
    pack_strips,
    unpack_points,
    unpack_strips,
)
from rollwatch.store.recording import Recording

START = 1_800_000_000


def recorded(batches, input_step=60, history=()):
    recording = Recording.of(START, input_step, 60, history)
    for batch in batches:
        stored = unpack_points(pack_points(Points.of(batch)), "d")
        recording, _ = recording.with_points(stored)
    return recording


@given(
    st.dictionaries(
        st.tuples(st.sampled_from("abc"), st.integers(0, 400)),
        st.none() | st.floats(-1e9, 1e9),
        min_size=1,
        max_size=60,
    ),
    st.randoms(use_true_random=False),
)
def test_points_in_any_order_land_as_they_do_in_the_lake(values, random):
    tidy = [("s", metric, START + offset, value) for (metric, offset), value in values.items()]
    messy = tidy + random.choices(tidy, k=10)
    random.shuffle(messy)
    size = random.randint(1, 9)
    live, _ = recorded([messy[at : at + size] for at in range(0, len(messy), size)]).live(True)
    series = {
        name: tuple(zip(*[point[2:] for point in tidy if point[1] == name], strict=True))
        for name in {point[1] for point in tidy}
    }
    frame = grid.frame_of("s", series, 60)
    assert_array_equal(live, frame.between(START // 60, frame.end_slot))


def test_a_later_value_corrects_but_a_gap_does_not_erase():
    recording = recorded(
        [[("s", "a", START, 1.0), ("s", "a", START, 2.0), ("s", "a", START, None)]]
    )
    assert recording.live(False)[0].tolist() == [[2.0]]
    for value, news, kept in ((2.0, 0, 2.0), (None, 0, 2.0), (5.0, 1, 5.0)):
        changed, fresh = recording.with_points(Points.of([("s", "a", START, value)]))
        assert (len(fresh), changed.live(False)[0].tolist()) == (news, [[kept]])
    assert recording.live(False)[0].tolist() == [[2.0]]


@given(st.randoms(use_true_random=False))
def test_steps_in_turn_land_as_they_do_all_at_once_and_change_no_earlier_recording(random):
    def step(at):
        def some():
            names = random.sample("abc", random.randint(0, 3))
            return [("s", name, START + 60 * at, random.random()) for name in names]

        return Points.of(some() or [("s", "a", START + 60 * at, None)], some())

    empty = Recording.of(START, 60, 60, ())
    made = [(empty, [])]
    for _ in range(30):
        # Going on from an earlier one is what follows a write that failed.
        recording, sent = random.choice(made[-2:])
        sent = [*sent, step(len(sent) + random.choice([0] * 6 + [-2, 1, 40]))]
        made.append((recording.with_points(sent[-1])[0], sent))
    for recording, sent in made[1:]:
        whole = empty.with_points(Points.joined(sent))[0]
        assert (recording.series, recording.strays) == (whole.series, whole.strays)
        assert_array_equal(recording.matrix, whole.matrix)
        assert_array_equal(np.sort(recording.values), np.sort(whole.values))


def test_a_step_of_finer_points_waits_until_it_is_complete():
    batch = [("s", "a", START + 15 * at, float(at)) for at in range(6)]
    recording = recorded([batch], input_step=15)
    assert recording.live(closed=False)[0].tolist() == [[1.5]]
    assert recording.live(closed=True)[0].tolist() == [[1.5, 4.5]]


@pytest.mark.parametrize("step", [5, 15, 45, 60])
def test_history_is_resampled_as_in_the_lake(step):
    values = np.random.default_rng(step).normal(size=50)
    values[7:20] = np.nan
    times = START - 50 * step + step * np.arange(50)
    history = [Strip("s", "a", int(times[0]), values)]
    past = Recording.of(START, step, 60, history).history(history)
    frame = grid.frame_of("s", {"a": (times, values)}, 60)
    assert_array_equal(past, frame.between(frame.first_slot, START // 60))


def test_history_is_cut_to_the_week_before_the_start():
    history = [Strip("s", "a", START - 2 * WEEK, np.arange(3 * WEEK // 60, dtype=float))]
    past = Recording.of(START, 60, 60, history).history(history)
    assert past[0].tolist() == list(range(WEEK // 60, 2 * WEEK // 60))


def test_a_point_from_before_the_start_completes_the_history():
    history = [Strip("s", "b", START - 180, np.array([1.0, 2.0]))]
    recording = recorded([[("s", "b", START - 60, 3.0), ("s", "a", START, 9.0)]], history=history)
    assert_array_equal(recording.history(history), [[np.nan] * 3, [1, 2, 3]])
    assert_array_equal(recording.live(False)[0], [[9], [np.nan]])


def test_history_is_stored_bit_for_bit():
    values = np.array([0.1 + 0.2, 1e9 + 1e-6, 5e-324, -0.0, np.nan])
    (strip,) = unpack_strips(pack_strips([Strip("sé", "m", -5, values)]), "d")
    assert strip[:3] == ("sé", "m", -5)
    assert strip.values.tobytes() == values.tobytes()


def test_damaged_and_newer_blobs_are_refused_by_name():
    blob = pack_points(Points.of([("s", "a", START, 1.0)]))
    for damaged in (blob[:-1] + b"\1", blob[:5], b""):
        with pytest.raises(FormatError, match="'d-7' are damaged"):
            unpack_points(damaged, "d-7")
    with pytest.raises(FormatError, match="newer format 2"):
        unpack_points(b"\2" + blob[1:], "d-7")


@given(st.sets(st.tuples(st.sampled_from("abcde"), st.integers(-3, 200)), min_size=1, max_size=12))
def test_the_last_judged_step_is_near_another_or_reached_by_half_of_the_series(cells):
    recording = recorded([[("s", name, START + 60 * at, 1.0) for name, at in cells]])
    steps, series = [at for _, at in cells], len({name for name, _ in cells})
    judged = [
        at
        for at in steps
        if at - max([-1, *(one for one in steps if one < at)]) <= 30
        or 2 * steps.count(at) >= series
    ]
    last = max([-1, *judged])
    assert (recording.matrix.shape[1], recording.strays) == (
        last + 1,
        sum(at > last for at in steps),
    )


def test_slices_that_would_make_too_many_series_are_left_out_and_wholes_never():
    recording = recorded([[("shop", 'a{route="/0"}', START, 1.0)]])
    names = ['a{route="/0"}', 'a{route="/1"}', 'a{route="/2"}', "b"]
    points = Points.of([("shop", name, START + 60, at) for at, name in enumerate(names)])
    grown, _ = recording.with_points(recording.room_for(points, 3))
    assert [key.metric for key in grown.series] == [*names[:2], "b"]
    assert_array_equal(grown.live(closed=True)[0][:, 1], [0, 1, 3])


def test_many_slices_shorten_the_history_and_as_many_wholes_do_not():
    def steps(form):
        strips = [Strip("shop", form % at, START - WEEK, np.ones(WEEK // 60)) for at in range(300)]
        return recorded([], history=strips).history(strips).shape[1]

    assert (steps('a{route="/%d"}'), steps("a%d")) == (5000, WEEK // 60)
