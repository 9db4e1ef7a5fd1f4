"""Rates from a real Prometheus, however seldom and at whatever second it scrapes."""

import numpy as np
import pytest

from rollwatch.settings import Settings
from rollwatch.sources.prometheus.source import PrometheusSource
from tests.support.cluster import BEGINNING

SCRAPES = [(15, 7), (30, 0), (60, 0), (60, 10), (60, 29), (60, 45), (120, 50)]
QUERY = 'sum(rate(hits_total{job="$service"}[$window]))'


def test_every_step_has_a_rate_and_a_fast_scrape_keeps_a_short_window(start_prometheus):
    lines = ["# TYPE hits counter"]
    for seconds, offset in SCRAPES:
        # Two hits a second, and from minute 30 on, four.
        name = f'hits_total{{job="{seconds}-{offset}"}}'
        lines += [
            f"{name} {2 * at + 2 * max(at - 1800, 0)} {BEGINNING + at}"
            for at in range(offset, 3000, seconds)
        ]
    url = start_prometheus(openmetrics="\n".join([*lines, "# EOF", ""]))

    def rates(seconds, offset, **more):
        settings = Settings().changed(prometheus={"url": url, "metrics": {"hits": QUERY}, **more})
        with PrometheusSource(settings.prometheus) as source:
            first = BEGINNING // 60
            return source.whole_service(f"{seconds}-{offset}", first + 20, first + 40, 60).values[0]

    for scrape in SCRAPES:
        found = rates(*scrape)
        assert (found[:10], found[15:]) == (pytest.approx(2), pytest.approx(4)), scrape
    assert np.array_equal(rates(15, 7), rates(15, 7, scrape_seconds=30))
    assert np.isnan(rates(60, 10, scrape_seconds=30)).all()
