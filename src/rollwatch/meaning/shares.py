"""Which series are shares of a whole, and so cannot pass 1, or 100 in percent."""

from collections.abc import Mapping

import numpy as np

from rollwatch.core.records import SeriesKey
from rollwatch.meaning.resolve import resolve
from rollwatch.settings.decision import DecisionSettings

# Use can pass what was asked for, and a ratio of unknown kind may be of any two things.
BOUNDED = ("errors", "success", "throttling", "headroom")
CEILINGS = {"share": 1.0, "percent": 100.0}


def ceilings(
    decision: DecisionSettings, definitions: Mapping[str, str], series: Mapping[SeriesKey, bool]
) -> dict[SeriesKey, float]:
    """Each series comes with whether it mostly stays within 1, which decides if no unit is stated.

    Its values are not read, or the very ones that are in doubt would say what it means.
    """
    meanings = resolve([*series], np.empty((len(series), 0)), decision, definitions)
    return {
        key: ceiling
        for (key, is_low), one in zip(series.items(), meanings, strict=True)
        if one.form == "ratio" and (one.kind in BOUNDED or one.rule.unit)
        if (ceiling := CEILINGS.get(one.unit or ("share" if is_low else "")))
    }
