"""Where in a service its harm lies: in a few of its routes, queues or pods, or in all of it."""

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.core.slices import Slice
from rollwatch.decision.grades import Grade, Pattern
from rollwatch.decision.grading import Grading
from rollwatch.decision.harm import CERTAIN_REQUESTS, LASTING_SAMPLES

# Chosen: a slice is to blame where its excess is this many times that of the others.
STANDS_OUT = 3.0
# Several slices with more of the requests than this are the service.
MOST_OF_THE_REQUESTS = 0.6
NEARLY_ALL = 0.75
OF_ITS_OWN = (Pattern.LIMIT, Pattern.CRASHES, Pattern.SILENT, Pattern.NEW_ERROR)


def _recent_excess(grading: Grading, members: Integers, step: int) -> tuple[Floats, Floats]:
    """Each one's mean excess of late, and the requests behind it."""
    evidence, steps = grading.evidence, slice(max(step + 1 - LASTING_SAMPLES, 0), step + 1)
    metrics, excess = evidence.metrics, evidence.deviations.excess[steps, members]
    requests = evidence.traffic.requests[steps, metrics.volume[members]]
    weights = np.where(metrics.on_requests[members], requests, np.nan)
    weights = np.nan_to_num(weights, nan=CERTAIN_REQUESTS) * np.isfinite(excess)
    totals = weights.sum(axis=0)
    return (np.nan_to_num(excess) * weights).sum(axis=0) / np.fmax(totals, 1e-9), totals


def _standing_out(grading: Grading, members: Integers, step: int) -> list[int]:
    """Of one metric's slices. A fault of all of them shows first in the busiest."""
    excess, requests = _recent_excess(grading, members, step)
    grade, whole = grading.grades.grade[step, members], grading.evidence.metrics.whole[members[:1]]
    added, suspect = excess * requests, grade >= Grade.UNSETTLED
    if whole[0] >= 0 and grading.grades.grade[step, whole[0]] >= Grade.UNSETTLED:
        overall = np.fmax(_recent_excess(grading, whole, step)[0], 0)
        # The whole has more requests, and so may be sure before any slice is.
        suspect |= added > overall * requests.sum() / 2
    others = requests * ~suspect
    is_most = others.sum() < (1 - MOST_OF_THE_REQUESTS) * requests.sum() and suspect.sum() > 1
    if is_most or others.sum() < CERTAIN_REQUESTS:
        return []
    rest = max(float(excess @ others / others.sum()), 0)
    worst = excess[suspect].max(initial=0)
    suspect &= (excess > STANDS_OUT * rest) & ((grade >= Grade.HARM) | (2 * excess > worst))
    found = np.flatnonzero(suspect)
    return [int(one) for one in members[found[np.lexsort((-added[found], -grade[found]))]]]


def only_pod(grading: Grading, step: int, index: int) -> Slice | None:
    """The new pod that has had most of the requests behind a whole, as early in a rolling update.

    Its fault cannot yet be told from the release's.
    """
    evidence, metrics = grading.evidence, grading.evidence.metrics
    pods = np.flatnonzero((metrics.whole == index) & evidence.roles.slicing.of("pod")[metrics.row])
    served = evidence.traffic.so_far[step, metrics.volume[pods]]
    if served.max(initial=0) <= NEARLY_ALL * served.sum():
        return None
    return evidence.roles.slicing.slices[metrics.row[pods[served.argmax()]]]


def culprits_at(grading: Grading, step: int, chosen: Flags) -> list[int]:
    """The metrics of the slices in which the chosen metrics' trouble lies, worst first."""
    metrics, slicing = grading.evidence.metrics, grading.evidence.roles.slicing
    if not (chosen.any() and metrics.is_slice.any()):
        return []
    family, pattern = slicing.family[metrics.row], grading.grades.pattern[step]
    plain = chosen & metrics.is_slice & np.isin(pattern, OF_ITS_OWN)
    # Requests pile up in a part that hangs, and that may show before its silence has lasted.
    served = grading.evidence.traffic.so_far[step, metrics.volume] > 0
    stalled = (pattern == Pattern.SILENT) & (grading.grades.grade[step] == Grade.UNSETTLED)
    plain |= stalled & served & np.isin(metrics.service, metrics.service[chosen])
    # A route's trouble may lie in a pod, and a tail's in a mean, so all of that kind is looked at.
    roles = grading.evidence.roles
    kinds = np.array(
        [f"{x} {one.kind}" for x, one in zip(roles.service, roles.meanings, strict=True)]
    )
    involved = np.isin(kinds, kinds[metrics.row[chosen]])[metrics.row]
    involved &= metrics.is_slice & metrics.judged & ~metrics.crashes
    found = []
    for key, sign in sorted(set(zip(family[involved], metrics.sign[involved], strict=True))):
        members = np.flatnonzero((family == key) & (metrics.sign == sign) & metrics.judged)
        found += _standing_out(grading, members, step)
    # One bad pod spoils every route, and one bad route spoils no pod more than another.
    is_pod, grade = slicing.of("pod")[metrics.row], grading.grades.grade[step]
    found = [at for at in found if is_pod[at]] or found
    return sorted([*np.flatnonzero(plain).tolist(), *found], key=lambda at: -grade[at])
