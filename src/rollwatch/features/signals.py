"""What the featurizers say about each series at each step, before any pooling."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Floats, Integers, Metadata, SeriesKey

Singles = NDArray[np.float32]
# The channels from the judge's evidence: a change against its line of harm, and how sure that is.
EVIDENCE = ("size", "weight")


@dataclass(frozen=True, eq=False)
class Signals:
    """`values` is judged steps by series by channels, with NaN where there is nothing to say.

    `steps` gives each judged step's place among the rollout's live steps.
    """

    series: tuple[SeriesKey, ...]
    channels: tuple[str, ...]
    values: Singles
    steps: Integers
    metadata: Metadata = field(default_factory=dict)
    window: int = 60
    """How many of the newest rows are pooled into what a model sees."""


class Featurizer(Protocol):
    """Locks the values of one rollout into channels. It is made from that rollout's history."""

    channels: tuple[str, ...]

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        """The channels of columns `since` onwards, as steps by series by channels.

        `values` holds every judged step so far, as series by steps. The columns before `since`
        are as they were in the last call, but `since` may go back when points arrive late.
        """
