"""Times, zones, steps and the grid."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rollwatch.core.dates import parse_time
from rollwatch.core.grid import frame_of
from rollwatch.core.time import slot_of
from rollwatch.errors import InputError
from rollwatch.settings.root import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.files.spacing import spacing_of
from tests.support.datasets import T0, points, read, refusal, wide, write


def table(*times):
    return {"metrics/api.csv": "time;cpu\n" + "".join(f"{t};{at}\n" for at, t in enumerate(times))}


@pytest.mark.parametrize(
    "text",
    [
        *("2024-01-15T12:00:00Z", "2024-01-15 12:00", "2024-01-15T17:30:00+05:30"),
        *("2024-01-15T04:00:00-0800", "2024-01-15T13:00:00+01", "2024-01-15t12:00:00.999999999z"),
        *("20240115T120000Z", "20240115120000", "2024/01/15 12:00:00", "15.01.2024 12:00"),
        *("1705320000", "1705320000.25", "1705320000000", "1705320000000000", "1.70532e9"),
        *(
            "1705320000000000000",
            "1,705,320,000",
            "45306.5",
            "15/01/2024 12:00",
            "1/15/24 12:00 PM",
        ),
        *("15 January 2024 12:00", "Jan 15th, 2024 at 7:00 am EST", "15-Jan-24 12:00:00"),
        *("Mon, 15 Jan 2024 12:00:00 GMT", "Mon Jan 15 12:00:00 UTC 2024", "15. Januar 2024 12:00"),
        *("15/Jan/2024:13:00:00 +0100", "2024-01-15 12:00:00 +0000 UTC"),
        *("Jan 15, 2024 @ 12:00:00.000", "2024-01-15T13:00:00+01:00[Europe/Berlin]"),
        *("15 janv. 2024 12:00", "Jan 15,2024 12:00", "2024-01-15 13:00 GMT+1"),
        "Mon Jan 15 2024 13:00:00 GMT+0100 (Central European Standard Time)",
    ],
)
def test_one_moment_in_many_spellings(text):
    assert parse_time(text) == T0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2024-02-30 12:00", "is not a time"),
        ("12:00", "is not a time"),
        ("2024-01-15T12:00:00+056", "is not a time"),
        ("Jan 15 12:00", "is not a time"),
        ("January 2024 12:00", "is not a time"),
        ("2024-01", "is not a time"),
        ("01 02 2024 12:00", "is not a time"),
        ("24/Mar/5", "is not a time"),
        ("2024-13-01", "is not a time"),
        ("", "is not a time"),
        ("2024-01-15 12:00 IST", "give its offset"),
        ("15-01-24 12:00", "write the year in full"),
        ("1.70532E+12", "lost its last digits"),
        ("0001-01-01T00:00:00Z", "between the years"),
        ("9999999999999999999", "between the years"),
    ],
)
def test_what_is_no_clear_time_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_time(text)


def test_spellings_may_be_mixed_in_one_column(tmp_path):
    times = ("2024-01-15T12:00:00Z", "2024-01-15 13:01", T0 * 1000 + 120_000)
    for at, order in enumerate((times, times[1::-1])):
        dataset = read(tmp_path / str(at), table(*order), timezone="Europe/Berlin")
        assert sorted(points(dataset)["api", "cpu"]) == list(range(len(order)))


def test_times_with_no_zone_are_read_in_the_configured_one_and_noted(tmp_path):
    files = table("2024-01-15 12:00", "2024-01-15 12:01")
    default, tokyo = read(tmp_path, files), read(tmp_path, files, timezone="Asia/Tokyo")
    assert points(default)["api", "cpu"] == {0: 0, 1: 1}
    assert points(tokyo)["api", "cpu"] == {-540: 0, -539: 1}
    assert default.notes == ("api.csv: times with no zone were read as UTC (data.timezone).",)


def test_ambiguous_dates_need_the_setting_or_another_date(tmp_path):
    files = table("01/02/2024 00:00", "02/02/2024 00:00")
    message = refusal(tmp_path, files)
    assert message.startswith("metrics/api.csv, line 2: '01/02/2024 00:00' could be day-first")
    assert "data.date_order" in message
    january_2 = (datetime(2024, 1, 2, tzinfo=UTC).timestamp() - T0) / 60
    assert min(points(read(tmp_path, files, date_order="month_first"))["api", "cpu"]) == january_2
    settled = table("01/02/2024 00:00", "01/03/2024 00:00", "01/13/2024 00:00")
    assert min(points(read(tmp_path, settled))["api", "cpu"]) == january_2
    mixed = table("13/01/2024 00:00", "01/14/2024 00:00")
    assert "line 3: '01/14/2024 00:00' is not day-first" in refusal(tmp_path, mixed)


def test_the_hour_that_comes_twice_is_told_apart_by_order(tmp_path):
    zone, first = ZoneInfo("Europe/Berlin"), 1_729_985_400
    moments = [datetime.fromtimestamp(first + 900 * at, zone) for at in range(12)]
    files = table(*(moment.strftime("%Y-%m-%d %H:%M") for moment in moments))
    found = points(read(tmp_path, files, timezone=zone.key))["api", "cpu"]
    assert found == {(first - T0) / 60 + 15 * at: at for at in range(12)}


def test_a_lone_time_at_a_change_of_the_clocks_is_not_guessed(tmp_path):
    twice, never, zone = table("2024-10-27 02:30"), table("2024-03-31 02:30"), "Europe/Berlin"
    assert "data.repeated_hour" in refusal(tmp_path, twice, timezone=zone)
    assert "line 2: '2024-03-31 02:30' does not exist" in refusal(tmp_path, never, timezone=zone)
    for choice, text in (("earlier", "2024-10-27T00:30Z"), ("later", "2024-10-27T01:30Z")):
        dataset = read(tmp_path, twice, timezone=zone, repeated_hour=choice)
        assert dataset.frame("api").first_slot * 60 == parse_time(text)


@pytest.mark.parametrize(("step", "jitter"), [(1, 0), (7, 0), (15, 2), (60, 5), (90, 3), (300, 8)])
@pytest.mark.parametrize("count", [20, 5000])
def test_the_step_is_found_through_jitter_and_gaps(step, jitter, count):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        times = np.arange(count) * step + rng.integers(-jitter, jitter + 1, count)
        assert spacing_of(times[rng.random(count) < 0.85] * 10**6) == pytest.approx(
            step, abs=1 if step == 90 and count == 20 else 0
        )


def test_metrics_on_other_steps_are_averaged_or_left_with_gaps(tmp_path):
    files = {
        "metrics/a/api.csv": wide(range(30)),
        "metrics/b/api.csv": f"time,slow\n{T0},1\n{T0 + 300},2\n",
        "metrics/c/api.csv": f"time,fast\n{T0},1\n{T0 + 30},2\n{T0 + 60},5\n{T0 + 90},5\n",
    }
    dataset = read(tmp_path, files)
    assert points(dataset)["api", "slow"] == {0: 1, 5: 2}
    assert points(dataset)["api", "fast"] == {0: 1.5, 1: 5}
    assert len(dataset.notes) == 2


def test_finer_input_is_resampled_and_coarser_input_keeps_its_step(tmp_path):
    folder = write(tmp_path, {"metrics/api.csv": wide([1, 2, 3, 6])})
    assert points(read_dataset(folder, Settings(), step_seconds=120))["api", "cpu"] == {
        0: 1.5,
        2: 4.5,
    }
    assert read_dataset(folder, Settings(), step_seconds=15).step_seconds == 60


@pytest.mark.parametrize("phase", [0, 3, 30, 55])
def test_a_deployment_holds_the_point_at_its_start_and_not_the_one_at_its_end(tmp_path, phase):
    files = table(*(T0 + phase + 60 * at for at in range(9)))
    files["deployments.csv"] = f"id,service,start,end\nd,api,{T0 + phase + 180},{T0 + phase + 360}"
    dataset = read(tmp_path, files)
    rollout = dataset.rollout(dataset.deployments[0])
    assert (rollout.history[0, -1], rollout.live.tolist()) == (2, [[3, 4, 5]])


@given(st.lists(st.tuples(st.integers(0, 600), st.floats(-1e9, 1e9) | st.just(np.nan)), min_size=1))
def test_the_grid_matches_a_plain_mean_per_step(pairs):
    frame = frame_of("api", {"cpu": tuple(zip(*pairs, strict=True))}, 60)
    for slot, found in enumerate(frame.values[0], start=frame.first_slot):
        values = [value for time, value in pairs if slot_of(time, 60) == slot and value == value]
        expected = sum(values) / len(values) if values else np.nan
        assert found == pytest.approx(expected, nan_ok=True, abs=1e-5)


def test_the_mean_of_a_constant_is_that_constant():
    assert frame_of("api", {"cpu": ([0, 10, 20], [0.1] * 3)}, 60).values.tolist() == [[0.1]]
