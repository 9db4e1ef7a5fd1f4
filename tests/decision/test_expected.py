"""A change that one release is expected to bring."""

from dataclasses import replace

import numpy as np
import pytest

from rollwatch.core.expected import KEY, check_expected, renamed
from rollwatch.core.records import SeriesKey
from rollwatch.errors import InputError
from tests.support.canaries import judge_with, release


def session_of(expected, **changes):
    return judge_with().open(replace(release(history=400, **changes), metadata={KEY: expected}))


@pytest.mark.parametrize("text", ["cpu +150%", "CPU up to +150 %", "cpu_*: +150% # JIRA-7"])
def test_it_allows_that_much_of_that_metric_and_nothing_else(text):
    assert session_of("", cpu_cores=2.2).assessment.verdict == "rollback"
    session = session_of(text, cpu_cores=2.2)
    assert (session.assessment.verdict, session.notices) == ("healthy", [])
    assert {one["metric"]: one["tolerance"] for one in session.checks()}["cpu_cores"] == 1.5
    assert session_of(text, cpu_cores=3.5).assessment.verdict == "rollback"
    assert session_of(text, cpu_cores=2.2, latency_p99_ms=2).assessment.verdict == "rollback"


def test_a_small_one_never_makes_the_judge_stricter():
    assert session_of("cpu +5%", cpu_cores=1.4).assessment.verdict == "healthy"


def test_what_has_no_effect_is_named():
    texts = [one["text"] for one in session_of("cpus +60%; more memory").notices]
    assert "'more memory' cannot be read" in texts[0] and "'cpus', which is no metric" in texts[1]
    with pytest.raises(InputError, match="cannot read 'cpu 60'"):
        check_expected("memory +10%, cpu 60")


@pytest.mark.parametrize(("times", "verdict"), [(1, "healthy"), (3, "rollback")])
def test_a_renamed_metric_is_judged_against_its_old_past(times, verdict):
    made = release(history=400, latency_p99_ms=times)
    row = [key.metric for key in made.series].index("latency_p99_ms")
    live = np.vstack([made.live, made.live[row]])
    live[row] = np.nan
    made = replace(
        made,
        series=(*made.series, SeriesKey(made.series[0].service, "z_p99")),
        history=np.vstack([made.history, np.full(400, np.nan)]),
        live=live,
        control=np.vstack([made.control, np.full(24, np.nan)]),
    )
    assert judge_with().replay(made).verdict == "waiting"
    told = renamed(replace(made, metadata={KEY: "latency_p99_ms -> z_p99"}))
    assert judge_with().replay(told).verdict == verdict
