"""More failures than the volume explains, by a test that stays valid however often one looks.

Each step multiplies a running likelihood ratio, which is mixed over sizes and over starting steps.
With nothing wrong, it ever reaches `CERTAIN` with a chance of at most one in `CERTAIN`. Beside
stable pods the question is whether the new pods' share of the failures is their share of the
requests, which holds whatever both suffer.
"""

import numpy as np

from rollwatch.core.records import Flags, Floats, Integers
from rollwatch.decision.comparison import Comparison, Past, grown
from rollwatch.decision.rules.base import Level, Rule
from rollwatch.decision.sides import PER_SHARE, Record, Records, to_scale
from rollwatch.decision.yardstick import NOISE_POINTS, RECENT, TAILS
from rollwatch.numerics.kernels import kernel

CERTAIN, LIKELY = 300.0, 20.0
# The rises that are tested for: in the share of the requests, or in times the usual count.
MORE_SHARE, MORE_TIMES = (0.001, 0.005, 0.02, 0.08, 0.3), (1.0, 3.0, 9.0, 30.0, 100.0)
LEAST_SHARE, SLACK_SHARE, SLACK, OUTAGE_SLACK = 0.003, 0.005, 0.5, 0.25
# Where failures are rare, fewer points count if they are this many times the usual.
RARE_SHARE, RARE_TIMES = 0.0005, 3.0
# With no past: for a new series, and for a new service.
NEW_SERIES_SHARE, NEW_SERVICE_SHARE, NEW_SERIES_COUNT = 0.015, 0.2, 10.0
WINDOW, TELLING_STEPS, NOT_READY_STEPS, PLAIN_SHARE = 12, 3, 2, 0.02
# In nats: a step that speaks for a rise, and one that would be enough by itself.
TELLING, PLAIN = 1.0, 6.0
PLAIN_FAILURES, OF_THE_WORST = 3, 0.2
ASSUMED_REQUESTS = 30.0

PLAN = np.dtype(
    [(name, np.float64) for name in ("rate", "bound", "spread", "per_step", "no_past")]
    + [(name, np.float64) for name in ("in_a_row", "fewest_requests")]
)
"""`no_past` is the share, or count, that is harm with nothing to compare it with. Otherwise 0."""
STEP = np.dtype(
    [("odds", np.float64, len(MORE_SHARE))]
    + [(name, np.float64) for name in ("nats", "more", "requests", "allowed", "stable")]
)


def counted_sides(now: Comparison) -> Flags:
    """The sides whose failures can be counted. Crashes have a rule of their own."""
    sides, meanings = now.sides, [now.roles.meanings[row] for row in now.sides["row"]]
    events = [
        one.kind in ("errors", "crashes") and one.form in ("count", "counter") for one in meanings
    ]
    with_volume = sides["is_share"] & (now.traffic[sides["service"]] >= 0)
    return np.asarray(with_volume | (np.array(events, bool) & (sides["sign"] > 0)))


def usual_rate(failures: Floats, requests: Floats) -> tuple[float, float, float]:
    """The usual rate less earlier incidents, its upper bound, and its spread against chance's."""
    known = np.isfinite(failures) & (requests > 0)
    failures, requests = failures[known][-NOISE_POINTS:], requests[known][-NOISE_POINTS:]
    if not len(failures):
        return np.nan, np.nan, 1.0
    block = np.arange(len(failures))[::-1] // (RECENT // 3)
    totals, volumes = np.bincount(block, failures), np.bincount(block, requests)
    expected = np.quantile(totals / volumes, 0.5, method="lower") * volumes
    calm = (totals <= 2 * expected + 3 * np.sqrt(expected) + 3)[block]
    total, volume = failures[calm].sum(), requests[calm].sum()
    expected = requests[calm] * total / volume
    spread = np.square(failures[calm] - expected).sum() / total if total else 1.0
    # Trouble that is going on as the release starts is not the release's.
    rate = max(
        total / volume,
        min(np.median(failures[-steps:] / requests[-steps:]) for steps in (5, RECENT)),
    )
    return rate, rate + (1 + 2 * np.sqrt(total)) / volume, max(spread, 1.0)


@kernel
def _nats(
    failed: float,
    requests: float,
    other: float,
    others: float,
    null: float,
    more: float,
    rate: float,
) -> float:
    """The log likelihood ratio of a rate of `null + more` to one of `null`."""
    gain = failed * np.log1p(more / null)
    if not others > 0:
        return gain - requests * more
    return gain - (failed + other) * np.log1p(requests * more / (requests * null + others * rate))


@kernel
def _counts(
    side: Record, cell: Record, load: Record, sent: Floats, per_step: float
) -> tuple[float, float, float, float, float]:
    """Failures and requests of the new pods, the same of the stable pods, and the usual rate.

    With no volume, each step is one trial.
    """
    if side.is_share:
        requests = load.requests if load.requests >= 0 else ASSUMED_REQUESTS
        failed, others = np.maximum(cell.new, 0) / PER_SHARE * requests, load.stable_volume
        other, usual = np.maximum(cell.stable, 0) / PER_SHARE * others, cell.usual / PER_SHARE
    else:
        requests, failed = 1.0, np.nan if np.isnan(cell.new) else sent[0] * per_step
        others, other, usual = 1.0, sent[1] * per_step, np.exp(cell.usual) * per_step
    return failed, requests, other, others if other >= 0 else 0.0, usual


@kernel
def _slack(side: Record, reference: float, normal: float) -> float:
    """How much more than the reference is still no fault. An outage hits pods unevenly."""
    slack = min(SLACK * reference, SLACK_SHARE) if side.is_share else SLACK * reference
    slack += OUTAGE_SLACK * np.fmax(reference - normal, 0.0)
    return float(max(slack, side.relative * reference))


@kernel
def _most_nats(usual: Record, excess: float) -> float:
    """Failures come in bursts, so a step says no more than its rarity in the history does."""
    most = -np.log(TAILS[0])
    for place, tail in enumerate(TAILS):
        if usual.rare[place] < excess:
            most = np.inf if place == len(TAILS) - 1 else -np.log(tail)
    return float(most)


@kernel
def _allowed(side: Record, plan: Record, reference: float, requests: float, least: float) -> float:
    """The extra failures in a step that are too few to matter."""
    rate = reference
    if side.is_share:
        rate = min(LEAST_SHARE, max(RARE_SHARE, RARE_TIMES * reference))
    counted = side.per_request or not side.is_share
    floor = side.floor * (plan.per_step if counted else requests * side.factor / PER_SHARE)
    return float(max(max(rate, side.relative * reference, least) * requests, floor))


@kernel
def _weigh(
    side: Record,
    usual: Record,
    plan: Record,
    cell: Record,
    load: Record,
    sent: Floats,
    steps: Records,
    step: int,
) -> None:
    """Adds one step to the running test."""
    now, before = steps[step], steps[max(step - 1, 0)]
    failed, requests, other, others, cyclic = _counts(side, cell, load, sent, plan.per_step)
    stable = now.stable = other / others if others > 0 else np.nan
    if before.stable > stable:
        # The two sets of pods are not scraped at one instant.
        stable = (stable + before.stable) / 2
    normal = np.fmax(plan.rate, cyclic) if cell.usual > usual.level else plan.rate
    reference, has_past = np.fmax(np.fmax(normal, stable), 0.0), plan.rate >= 0
    # Stable pods with few requests say little, and then the history is the better witness.
    others = 0.0 if has_past and others < requests / 2 else others
    base = max(reference, 1e-4) if others else np.fmax(reference + plan.bound - plan.rate, 1e-9)
    null = base + _slack(side, reference, normal) if others or has_past else plan.no_past / 2
    most = _most_nats(usual, cell.excess) if has_past and not others else np.inf
    judged = failed >= 0 and requests > 0
    # These add up to 1 over all steps and sizes, which is what keeps the test valid.
    fresh = np.sqrt(5) * ((step + 5) ** -0.5 - (step + 6) ** -0.5) / len(MORE_SHARE)
    now.nats = now.requests = now.more = now.allowed = 0.0
    for size in range(len(MORE_SHARE)):
        more = MORE_SHARE[size] if side.is_share else MORE_TIMES[size] * max(null, 0.02)
        nats = _nats(failed, requests, other, others, null, more, base) if judged else 0.0
        carried = (before.odds[size] if step else 0.0) + fresh
        now.odds[size] = min(carried * np.exp(min(nats / plan.spread, most, 50)), 1e12)
        now.nats = max(now.nats, nats / plan.spread)
    if judged:
        now.requests, now.more = requests, failed - reference * requests
        now.allowed = _allowed(side, plan, reference, requests, 0.0 if others else plan.no_past)
    if side.sign * (sent[0] - side.objective) <= 0:
        now.nats = 0.0


@kernel
def _lasted(steps: Records) -> tuple[int, float, float]:
    """How many steps speak for a rise that matters, their nats, and what a step must reach.

    Beside a burst, chance would soon supply the rest, so a step must be some match for the worst.
    """
    bar = TELLING
    for then in steps:
        bar = max(bar, min(OF_THE_WORST * then.nats, PLAIN))
    telling = lasted = 0
    more = allowed = nats = 0.0
    for then in steps:
        more, allowed = more + then.more, allowed + then.allowed
        if then.nats >= bar:
            telling, nats = telling + 1, nats + then.nats
            lasted = telling if more > allowed else lasted
    return lasted, nats, bar


@kernel
def _grade(steps: Records, plan: Record, is_share: bool, ample: bool, ready: bool) -> float:
    """`steps` are the newest, newest first. `ready` says that the pods are past starting."""
    lasted, nats, bar = _lasted(steps)
    plain = ready and is_share and len(steps) > 1
    for then in steps[:2]:
        plain &= then.nats >= PLAIN
        plain &= then.more >= max(PLAIN_SHARE * then.requests, PLAIN_FAILURES)
    needed = max(2 if plain else TELLING_STEPS if ample else np.inf, plan.in_a_row)
    odds, level = steps[0].odds.sum(), Level.FINE.value
    of_late = max(steps[0].nats, steps[min(1, len(steps) - 1)].nats)
    # A few of a new kind of error may be many or nothing, where there is no volume to tell.
    unsized = plan.no_past > 0 and not is_share and nats > 0
    if min(odds, np.exp(nats)) >= CERTAIN and lasted >= needed and steps[0].nats >= bar:
        level = Level.HARM.value
    elif odds >= LIKELY and ((lasted and of_late >= bar) or unsized):
        level = Level.UNSETTLED.value
    elif odds >= CERTAIN:
        level = Level.TOLERATED.value
    strength = np.log1p(odds) / np.log(CERTAIN) * (1.0 if lasted else 0.1)
    return float(level + strength / (1 + strength))


@kernel
def _test(
    cells: Records,
    loads: Records,
    sent: Floats,
    sides: Records,
    usuals: Records,
    subjects: Integers,
    plans: Records,
    since: int,
    steps: Records,
    out: Floats,
) -> None:
    for place, index in enumerate(subjects):
        side, plan, own = sides[index], plans[place], steps[:, place]
        for step in range(since, since + len(out)):
            cell, load = cells[step, index], loads[step, side.service]
            _weigh(side, usuals[index], plan, cell, load, sent[:, side.row, step], own, step)
            out[step - since, side.row] = _grade(
                own[max(step + 1 - WINDOW, 0) : step + 1][::-1],
                plan,
                side.is_share,
                load.so_far >= plan.fewest_requests or not load.requests >= 0,
                cell.age >= NOT_READY_STEPS + 2,
            )


class Errors(Rule):
    name, graded, pardonable = "errors", True, True

    def prepare(self, past: Past) -> None:
        now = self.now
        crashes = now.roles.of_kind("crashes")[now.sides["row"]]
        self.subjects = np.flatnonzero(counted_sides(now) & ~crashes)
        self._plan = np.array([self._usual(index, past) for index in self.subjects.tolist()], PLAN)
        self._steps = np.zeros((0, len(self.subjects)), STEP)

    def _usual(self, index: int, past: Past) -> tuple[float, ...]:
        now, side = self.now, self.now.sides[index]
        row, service = side["row"], side["service"]
        failures, requests = past.measured[row] * now.per_step[row], np.ones(past.measured.shape[1])
        if side["is_share"]:
            requests = past.volumes[service]
            requests = (
                requests
                if np.isfinite(requests).any()
                else np.full_like(requests, ASSUMED_REQUESTS)
            )
            shares = to_scale(past.measured, past.volumes, now.sides[[index]])[0] / PER_SHARE
            failures = np.maximum(shares, 0) * requests
        rate, bound, spread = usual_rate(failures, requests)
        least = 0.0
        published = (
            np.isfinite(past.sent[row]).any() or now.roles.meanings[row].rule.absent_means_zero
        )
        if not published or np.isnan(rate):
            known = np.isfinite(past.sent[now.roles.service == service]).any()
            least = NEW_SERIES_SHARE if known else NEW_SERVICE_SHARE
            if not side["is_share"]:
                least = NEW_SERIES_COUNT if known else np.inf
        in_a_row = min(now.roles.policies[service].steps_in_a_row, WINDOW)
        return (
            rate,
            bound,
            spread,
            now.per_step[row],
            least,
            in_a_row,
            TELLING_STEPS * now.thin_below[service],
        )

    def grade(self, since: int, out: Floats) -> None:
        now, self._steps = self.now, grown(self._steps, self.now.steps)
        counts = np.array([now.new, now.stable])
        sides, plan = self.subjects, self._plan
        _test(
            now.cells, now.loads, counts, now.sides, now.usual, sides, plan, since, self._steps, out
        )

    def describe(self, row: int, step: int, level: Level) -> str:
        place = int(np.flatnonzero(self.now.sides["row"][self.subjects] == row)[0])
        lately = self._steps[max(step + 1 - WINDOW, 0) : step + 1, place]
        telling = lately["nats"] >= TELLING
        shown, lately = step - int(telling[::-1].argmax()), lately[int(telling.argmax()) :]
        more = f"about {max(lately['more'].sum(), 0):,.0f} more failures than expected"
        if self.now.sides["is_share"][self.subjects[place]]:
            more += f" in {lately['requests'].sum():,.0f} requests"
        ending = {Level.HARM: "", Level.UNSETTLED: ", which may not last"}.get(
            level, ", which is tolerated"
        )
        return f"{self.contrast(row, shown)}: {more}{ending}"
