"""What the featurizers say about each series at each step, before any pooling."""

from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from rollwatch.core.records import Floats, Integers, Metadata, SeriesKey

Singles = NDArray[np.float32]
# The channels from the judge's evidence: a change against its line of harm, and how sure that is.
EVIDENCE = ("size", "weight")
# The channels with which a model corrects the built-in judge.
PRIOR = (
    "odds",  # its log-odds of harm, above `CALM`
    "effect",  # the size of a shift, against the line of harm
    "lasted",  # how sure it is that the shift is real, and lasts
    "settled",  # the effect, where it is not that of a start
    "departure",  # from the service's good releases, in their spreads
    "apart",  # how far it has been above them in the last twelve steps, against the line
    "steady",  # the same in their spreads
    "record",  # the excess, against the largest in the history
    "plunge",  # how far a latency has collapsed, as when requests fail early
    "remembered",  # how many good releases are
    "kind",  # its place in `KIND_GROUPS`, or -1 where it is left to the built-in judge
    "age",  # how much of the time for a start has gone
)
# Its log-odds where it sees nothing.
CALM = -6.0
KIND_GROUPS = (
    ("unknown",),
    ("errors", "success"),
    ("latency",),
    ("crashes",),
    ("cpu", "load", "effort", "throttling"),
    ("memory", "usage"),
    ("headroom",),
    ("backlog", "age"),
    ("work", "outcome", "traffic", "capacity"),
)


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

    def copy(self) -> Self:
        return replace(self, values=self.values.copy(), steps=self.steps.copy())


class Featurizer(Protocol):
    """Turns the values of one rollout into channels. It is made from that rollout's history."""

    channels: tuple[str, ...]

    def advance(self, values: Floats, steps: Integers, since: int) -> Singles:
        """The channels of columns `since` onwards, as steps by series by channels.

        `values` holds every judged step so far, as series by steps. The columns before `since`
        are as they were in the last call, but `since` may go back when points arrive late.
        """
