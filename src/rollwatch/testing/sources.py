"""What every metrics source promises."""

from typing import Any

import numpy as np

from rollwatch.core.grid import overlaid
from rollwatch.sources.base import NO_SCOPE, Ask, MetricsSource, Scope, ServiceFrame


def check_source(
    source: MetricsSource[Any], service: str, first: int, end: int, scope: Scope = NO_SCOPE
) -> None:
    """Reads slots in which the service has data."""
    step, middle = source.settings.step_seconds, (first + end) // 2
    source.ping()
    for read in (source.whole_service, source.live, source.control):
        if (frame := read(service, first, end, step, scope)) is None:
            continue
        assert (frame.service, frame.first_slot, frame.step_seconds) == (service, first, step)
        assert frame.values.shape == (len(frame.metrics), end - first), "it is not the range asked"
        assert frame.reported.any() and not np.isinf(frame.values).any(), "it has no finite values"
        halves = (read(service, *half, step, scope) for half in ((first, middle), (middle, end)))
        joined, whole = overlaid(*filter(None, halves)).values, overlaid(frame).values
        np.testing.assert_allclose(joined, whole, err_msg="a value depends on the range asked")
    asks = [Ask(part, service, first, end, step, scope) for part in ("live", "control")]
    for (part, *arguments), together in zip(asks, source.read(asks), strict=True):
        alone = getattr(source, part)(*arguments)
        assert type(together) is type(alone), f"`read` gives {together!r}"
        if isinstance(together, ServiceFrame) and isinstance(alone, ServiceFrame):
            np.testing.assert_allclose(together.values, alone.values, err_msg="`read` differs")
    unknown = source.whole_service("no-such-service", first, end, step)
    assert not unknown.reported.any(), "missing data is not NaN"
